import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cmc_spark.core.completion.models import LowRank
from cmc_spark.core.completion.units import OwnUnits, SharedUnits
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.scales import Constant
from cmc_spark.core.conformal.scores import Absolute
from cmc_spark.core.matrix.cells import Grid, select
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.propensity.models import Uniform
from cmc_spark.core.ranking.ranking import Ranker, positions
from cmc_spark.core.ranking.screening import Matches
from cmc_spark.core.settings import Settings


def side(rng, size):
    """A long tail: most ids are shrunk nearly to zero."""
    reach = rng.lognormal(-1, 1.5, size)
    parameters = {name: reach * rng.normal(size=size) for name in ("bias", "centre")}
    factors = reach[:, None] * rng.normal(size=(size, 3))
    return parameters | {
        "count": np.ones(size),
        "factors": factors,
        "log_spread": 0.3 * rng.normal(size=size),
    }


@given(
    st.sampled_from([1, 3, 80]),
    st.sampled_from([2, 300, 2_500]),
    st.sampled_from([SharedUnits(), OwnUnits(2.0, 3.0)]),
    st.booleans(),
    st.integers(0, 99),
)
def test_pruned_lists_equal_sorting_every_cell(k, n_candidates, units, queries_are_rows, seed):
    rng = np.random.default_rng(seed)
    predictor = Predictor(LowRank(0.5), Constant(), Uniform(1.0), Absolute(), units=units)
    queries, candidates = side(rng, 40), side(rng, n_candidates)
    relevance = predictor.forecast(Grid(queries, candidates)).estimate
    is_seen = rng.random(relevance.shape) < rng.random((40, 1))
    relevance[is_seen] = -np.inf
    seen = Matches(*np.nonzero(is_seen))
    ranker = Ranker(predictor, Settings(), k, "prediction", Orientation(queries_are_rows))
    found, floor = ranker.best(queries, candidates, seen)

    expected = np.argsort(-relevance, axis=1)[:, :k]
    is_missing = np.isfinite(np.take_along_axis(relevance, expected, axis=1))
    np.testing.assert_array_equal(found.candidate, expected[is_missing])
    np.testing.assert_array_equal(positions(found), np.nonzero(is_missing)[1] + 1)
    kth = -np.sort(-np.pad(relevance, ((0, 0), (0, k)), constant_values=-np.inf))[:, k - 1]
    np.testing.assert_allclose(floor, kth)
    enough = rng.normal(3, 3, 40)
    np.testing.assert_array_equal(
        ranker.best(queries, candidates, seen, enough)[1] < enough, kth < enough
    )


def test_equal_candidates_are_listed_in_their_own_order():
    rng = np.random.default_rng(0)
    predictor = Predictor(LowRank(0.5), Constant(), Uniform(1.0), Absolute(), units=SharedUnits())
    # Whole numbers, so that copies tie exactly however a product is summed.
    queries, kinds = ({k: v.round() for k, v in side(rng, size).items()} for size in (40, 30))
    candidates = select(kinds, rng.integers(30, size=200))
    unseen = Matches(np.zeros(0, int), np.zeros(0, int))
    found = Ranker(predictor, Settings(), 12, "prediction", Orientation()).best(
        queries, candidates, unseen
    )[0]
    expected = np.argsort(
        -predictor.forecast(Grid(queries, candidates)).estimate, axis=1, kind="stable"
    )
    np.testing.assert_array_equal(found.candidate, expected[:, :12].ravel())


@given(st.sampled_from([1e-60, 1.0, 1e60]), st.sampled_from([0.0, 1e9]), st.integers(0, 99))
def test_relevances_that_single_precision_cannot_tell_apart_are_ranked_exactly(size, offset, seed):
    rng = np.random.default_rng(seed)
    predictor = Predictor(
        LowRank(offset * size), Constant(), Uniform(1.0), Absolute(), units=SharedUnits()
    )
    queries = {"count": np.ones(20), "bias": np.zeros(20), "factors": rng.normal(size=(20, 3))}
    apart = 1e3 if offset else 1e-7
    factors = size * (rng.normal(size=3) + apart * rng.normal(size=(1_000, 3)))
    candidates = {"count": np.ones(1_000), "bias": np.zeros(1_000), "factors": factors}
    unseen = Matches(np.zeros(0, int), np.zeros(0, int))
    found = Ranker(predictor, Settings(), 5, "prediction", Orientation()).best(
        queries, candidates, unseen
    )[0]
    expected = np.argsort(-predictor.forecast(Grid(queries, candidates)).estimate, axis=1)
    np.testing.assert_array_equal(found.candidate, expected[:, :5].ravel())

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmc_spark.conformal.curve import Curve
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.scales import Constant
from cmc_spark.conformal.scores import Absolute
from cmc_spark.local.lists.ranking import best, count_ahead, positions
from cmc_spark.local.lists.relevance import Contest, Criterion
from cmc_spark.local.lists.screening import Matches, Ranked
from cmc_spark.matrix.cells import Grid, select
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import Uniform
from cmc_spark.solvers.models import LowRank
from cmc_spark.solvers.units import OwnUnits, SharedUnits


@pytest.fixture(scope="module", autouse=True)
def small_tiles():
    """A few queries then span several tiles."""
    with pytest.MonkeyPatch.context() as patch:
        for module in ("ranking", "screening"):
            patch.setattr(f"cmc_spark.local.lists.{module}.TILE_CELLS", 10_000)
        yield


def contest_of(predictor, queries, candidates, for_users=True, rank_by="prediction"):
    criterion = Criterion(predictor, Settings(), rank_by, "user" if for_users else "item")
    return Contest(criterion, queries, candidates)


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
def test_pruned_lists_equal_sorting_every_cell(k, n_candidates, units, for_users, seed):
    rng = np.random.default_rng(seed)
    predictor = Predictor(LowRank(0.5), Constant(), Uniform(1.0), Absolute(), units=units)
    queries, candidates = side(rng, 40), side(rng, n_candidates)
    relevance = predictor.forecast(Grid(queries, candidates)).estimate
    is_seen = rng.random(relevance.shape) < rng.random((40, 1))
    relevance[is_seen] = -np.inf
    seen = Matches(*np.nonzero(is_seen))
    found, floor = best(contest_of(predictor, queries, candidates, for_users), seen, k)

    expected = np.argsort(-relevance, axis=1)[:, :k]
    is_missing = np.isfinite(np.take_along_axis(relevance, expected, axis=1))
    np.testing.assert_array_equal(found.candidate, expected[is_missing])
    np.testing.assert_array_equal(positions(found), np.nonzero(is_missing)[1] + 1)
    kth = -np.sort(-np.pad(relevance, ((0, 0), (0, k)), constant_values=-np.inf))[:, k - 1]
    np.testing.assert_allclose(floor, kth)


def test_equal_candidates_are_listed_in_their_own_order():
    rng = np.random.default_rng(0)
    predictor = Predictor(LowRank(0.5), Constant(), Uniform(1.0), Absolute(), units=SharedUnits())
    # Whole numbers, so that copies tie exactly however a product is summed.
    queries, kinds = ({k: v.round() for k, v in side(rng, size).items()} for size in (40, 30))
    candidates = select(kinds, rng.integers(30, size=2_000))
    unseen = Matches(np.zeros(0, int), np.zeros(0, int))
    found = best(contest_of(predictor, queries, candidates), unseen, 12)[0]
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
    found = best(contest_of(predictor, queries, candidates), unseen, 5)[0]
    expected = np.argsort(-predictor.forecast(Grid(queries, candidates)).estimate, axis=1)
    np.testing.assert_array_equal(found.candidate, expected[:, :5].ravel())


@given(
    st.sampled_from([3, 40, 900]),
    st.sampled_from(["prediction", "lower"]),
    st.booleans(),
    st.integers(0, 99),
)
def test_a_held_out_cell_has_the_place_that_its_list_would_give_it(
    n_kinds, rank_by, for_users, seed
):
    rng = np.random.default_rng(seed)
    curves = {0: Curve.from_scores(rng.random(50), np.ones(50))}
    predictor = Predictor(LowRank(0.3), Constant(), Uniform(1.0), Absolute(), curves=curves)
    queries, candidates = side(rng, 6), select(side(rng, n_kinds), rng.integers(n_kinds, size=700))
    contest = contest_of(predictor, queries, candidates, for_users, rank_by)
    is_seen, held = rng.random((6, 700)) < 0.2, (np.arange(6), rng.integers(700, size=6))
    is_seen[held] = False
    lists = best(contest, Matches(*np.nonzero(is_seen)), 700)[0]
    expected = positions(lists)[lists.candidate == held[1][lists.query]] - 1

    is_seen[held] = True
    # As when it is read from a stored forecast, the relevance is off in its last digits.
    cells = Ranked(*held, contest.exact(*held) * (1 + 4e-16 * rng.normal(size=6)))
    found = count_ahead(contest, Matches(*np.nonzero(is_seen)), cells, limit=300)
    np.testing.assert_array_equal(np.minimum(found, 300), np.minimum(expected, 300))

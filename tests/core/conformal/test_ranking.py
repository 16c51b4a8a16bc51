import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cmc_spark.core.completion.models import LowRank
from cmc_spark.core.completion.units import OwnUnits, SharedUnits
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.ranking import Ranker
from cmc_spark.core.conformal.scales import Constant
from cmc_spark.core.conformal.scores import Absolute
from cmc_spark.core.matrix.cells import Grid, select
from cmc_spark.core.propensity.models import Uniform
from cmc_spark.core.settings import Settings


def side(rng, size):
    """A long tail: most ids are shrunk nearly to zero."""
    reach = rng.lognormal(-1, 1.5, size)
    terms = {name: reach * rng.normal(size=size) for name in ("bias", "centre")}
    factors = reach[:, None] * rng.normal(size=(size, 3))
    return terms | {"factors": factors, "log_spread": 0.3 * rng.normal(size=size)}


@given(
    st.sampled_from([1, 3, 80]),
    st.sampled_from([2, 300, 2_500]),
    st.sampled_from([SharedUnits(), OwnUnits(2.0, 3.0)]),
    st.booleans(),
    st.integers(0, 99),
)
def test_pruned_lists_equal_sorting_every_cell(k, n_offers, units, owners_are_rows, seed):
    rng = np.random.default_rng(seed)
    predictor = Predictor(LowRank(0.5), Constant(), Uniform(1.0), Absolute(), units=units)
    owners, offers = side(rng, 40), side(rng, n_offers)
    merit = predictor.estimate(Grid(owners, offers))
    is_seen = rng.random(merit.shape) < rng.random((40, 1))
    merit[is_seen] = -np.inf
    seen = dict(zip(("owner", "offer"), np.nonzero(is_seen), strict=True))
    ranker = Ranker(predictor, Settings(), k, "prediction", owners_are_rows)
    found, floor = ranker.best(owners, offers, seen)

    expected = np.argsort(-merit, axis=1)[:, :k]
    is_missing = np.isfinite(np.take_along_axis(merit, expected, axis=1))
    np.testing.assert_array_equal(found["offer"], expected[is_missing])
    np.testing.assert_array_equal(found["position"], np.nonzero(is_missing)[1] + 1)
    kth = -np.sort(-np.pad(merit, ((0, 0), (0, k)), constant_values=-np.inf))[:, k - 1]
    np.testing.assert_allclose(floor, kth)
    enough = rng.normal(3, 3, 40)
    np.testing.assert_array_equal(
        ranker.best(owners, offers, seen, enough)[1] < enough, kth < enough
    )


def test_equal_offers_are_listed_in_their_own_order():
    rng = np.random.default_rng(0)
    predictor = Predictor(LowRank(0.5), Constant(), Uniform(1.0), Absolute(), units=SharedUnits())
    # Whole numbers, so that copies tie exactly however a product is summed.
    owners, kinds = ({k: v.round() for k, v in side(rng, size).items()} for size in (40, 30))
    offers = select(kinds, rng.integers(30, size=200))
    unseen = {"owner": np.zeros(0, int), "offer": np.zeros(0, int)}
    found = Ranker(predictor, Settings(), 12, "prediction", True).best(owners, offers, unseen)[0]
    expected = np.argsort(-predictor.estimate(Grid(owners, offers)), axis=1, kind="stable")
    np.testing.assert_array_equal(found["offer"], expected[:, :12].ravel())


@given(st.sampled_from([1e-60, 1.0, 1e60]), st.sampled_from([0.0, 1e9]), st.integers(0, 99))
def test_merits_that_single_precision_cannot_tell_apart_are_ranked_exactly(size, offset, seed):
    rng = np.random.default_rng(seed)
    predictor = Predictor(
        LowRank(offset * size), Constant(), Uniform(1.0), Absolute(), units=SharedUnits()
    )
    owners = {"bias": np.zeros(20), "factors": rng.normal(size=(20, 3))}
    apart = 1e3 if offset else 1e-7
    factors = size * (rng.normal(size=3) + apart * rng.normal(size=(1_000, 3)))
    offers = {"bias": np.zeros(1_000), "factors": factors}
    unseen = {"owner": np.zeros(0, int), "offer": np.zeros(0, int)}
    found = Ranker(predictor, Settings(), 5, "prediction", True).best(owners, offers, unseen)[0]
    expected = np.argsort(-predictor.estimate(Grid(owners, offers)), axis=1)
    np.testing.assert_array_equal(found["offer"], expected[:, :5].ravel())

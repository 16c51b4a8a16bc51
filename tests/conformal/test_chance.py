"""One-sided bounds, and the chance of a good rating."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matrices import low_rank
from scipy.special import expit

from cmc_spark import complete
from cmc_spark.conformal.adapting import adapted
from cmc_spark.conformal.audit import AuditCells
from cmc_spark.conformal.chance import isotonic
from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.scales import Constant
from cmc_spark.conformal.scores import Absolute
from cmc_spark.fitting.calibration import Evidence
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import Uniform
from cmc_spark.solvers.models import LowRank


@given(st.lists(st.tuples(st.booleans(), st.integers(1, 5)), min_size=2, max_size=12))
def test_isotonic_shares_equal_the_max_min_formula(points):
    is_good, weight = np.array(points, float).T
    size = len(weight)

    def share(first, last):
        return np.average(is_good[first : last + 1], weights=weight[first : last + 1])

    exact = [
        max(min(share(a, b) for b in range(n, size)) for a in range(n + 1)) for n in range(size)
    ]
    # With each point many times over, the half ratings at the ends vanish.
    shares = isotonic(*(np.repeat(one, 2_000) for one in (np.arange(size), is_good, weight)))[1]
    np.testing.assert_allclose(shares, np.unique(np.round(exact, 12)), atol=2e-3)


@pytest.fixture(scope="module")
def world():
    """Skewed noise, which is largest where cells are rarest."""
    rng = np.random.default_rng(0)
    probability = expit(np.linspace(-3, 1, 300)) * np.ones((400, 1))
    matrix = low_rank(rng, (400, 300), noise=0) + (1.2 - probability) * rng.exponential(
        size=(400, 300)
    )
    return matrix, rng.random(matrix.shape) < probability


@pytest.mark.parametrize(
    "options", [{}, {"logValues": "on"}, {"groupBy": "item-popularity"}], ids=str
)
@pytest.mark.parametrize("bounds", ["lower", "upper"])
def test_one_bound_covers_and_the_chance_is_calibrated(world, bounds, options):
    matrix, mask = world
    result = complete(
        np.where(mask, matrix, np.nan),
        rank=3,
        regParam=0.05,
        scale="constant",
        ratingRange="none",
        bounds=bounds,
        atLeast=4,
        **options,
    )
    assert np.isinf(result.upper if bounds == "lower" else result.lower).all()
    assert 0.88 < ((result.lower <= matrix) & (matrix <= result.upper))[~mask].mean() < 0.92
    tenths = np.array_split(np.argsort(result.chance[~mask]), 10)
    errors = [(result.chance - (matrix >= 4))[~mask][part].mean() for part in tenths]
    assert np.abs(errors).mean() < 0.02


def test_an_audit_sample_sets_the_bound_and_the_chance():
    rng, size = np.random.default_rng(0), 20_000
    cells = np.zeros(size), np.ones(size), np.ones(size), np.zeros(size, int)
    audit = AuditCells(*cells, rng.uniform(0, 10, size), rng.random(size))
    sample = RatedForecast(*cells, rng.normal(size=size))
    settings = Settings(bounds="lower", at_least=7, audit_correction="off")
    plain = Predictor(LowRank(0.0), Constant(), Uniform(1.0), Absolute())
    outputs = adapted(plain, Evidence(sample, None, {}, audit), settings).outputs(
        audit[:1], settings
    )
    assert (outputs.regions[0].lower[0], outputs.chance[0]) == pytest.approx((1, 0.3), rel=0.05)


def test_a_sensitivity_divides_the_chances_odds(world):
    gaps = np.where(world[1], world[0], np.nan)
    plain, guarded = (
        complete(gaps, rank=1, regParam=0.1, atLeast=4, sensitivity=one).chance for one in (1, 3)
    )
    np.testing.assert_allclose(3 * guarded / (1 - guarded), plain / (1 - plain))

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from matrices import brute_quantile

from cmc_spark.core.completion.models import LowRank
from cmc_spark.core.conformal.forecast import RatedForecast
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.scales import Constant
from cmc_spark.core.conformal.scores import Absolute
from cmc_spark.core.diagnostics.metrics import effective_size
from cmc_spark.core.propensity.models import Uniform
from cmc_spark.core.ranking.selection import shortest_ample_list
from cmc_spark.core.settings import Settings


def test_the_selected_entries_keep_their_odds_as_weights():
    rng, settings = np.random.default_rng(0), Settings(confidence=(0.8,))
    odds = rng.lognormal(0, 1, 200)
    value = odds * rng.normal(size=200)
    entries = RatedForecast(np.zeros(200), np.ones(200), odds, np.zeros(200, int), value)
    ordinary = Predictor(LowRank(0.0), Constant(), Uniform(1.0), Absolute())
    outputs = ordinary.calibrated_on(entries).outputs(entries[:5], settings)
    expected = [brute_quantile(np.abs(value), odds, one, 0.8) for one in odds[:5]]
    np.testing.assert_allclose(outputs.regions[0].upper, expected)


@given(st.integers(0, 600), st.integers(1, 30), st.integers(0, 99))
def test_the_list_is_the_shortest_one_that_is_worth_100_ratings(size, k, seed):
    rng = np.random.default_rng(seed)
    ahead, odds = rng.integers(60, size=size), rng.lognormal(0, 0.7, size)
    ample = [n for n in range(k, 61) if effective_size(odds[ahead < n]) >= 100]
    assert shortest_ample_list(ahead, odds, k) == min(ample, default=None)


def test_a_lengthened_list_outweighs_the_rare_cells_that_it_holds():
    ahead, odds = np.arange(2_000), np.ones(2_000)
    odds[-1] = 100  # a twentieth of the cells
    assert shortest_ample_list(ahead, odds, 10) == 100
    odds[-5:] = 100  # a fifth
    assert shortest_ample_list(ahead, odds, 10) == 900
    assert shortest_ample_list(ahead, odds, 100) == 100

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matrices import brute_quantile

from cmc_spark.conformal.curve import effective_size
from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.scales import Constant
from cmc_spark.conformal.scores import Absolute
from cmc_spark.local.lists.bands import Bands
from cmc_spark.local.lists.selection import shortest_ample_list
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import Uniform
from cmc_spark.solvers.models import LowRank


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
    assert shortest_ample_list(ahead, odds, k, np.ones(9)) == min(ample, default=None)


def test_the_entries_outweigh_nearly_every_cell_that_is_shown():
    ahead, odds, shown = np.arange(2_000), np.ones(2_000), np.ones(1_000)
    shown[:4] = 100
    assert shortest_ample_list(ahead, odds, 10, shown) == 100
    shown[:10] = 100
    assert (
        shortest_ample_list(ahead, odds, 10, shown)
        == shortest_ample_list(ahead, odds, 200, shown)
        == 900
    )


def test_each_band_has_its_own_quantile_and_bands_are_fewer_where_they_would_be_thin():
    rng, settings = np.random.default_rng(0), Settings(confidence=(0.8,))
    estimate, odds = rng.random(2_000), rng.lognormal(0, 0.5, 2_000)
    errors = estimate * rng.normal(size=2_000)
    entries = RatedForecast(estimate, np.ones(2_000), odds, np.zeros(2_000, int), estimate + errors)
    pooled = Predictor(LowRank(0.0), Constant(), Uniform(1.0), Absolute())
    bands = Bands.of(pooled, entries, 0.8, 1.0)
    band = (estimate[:, None] > bands.edges).sum(axis=1)
    expected = [
        brute_quantile(np.abs(errors[band == n]), odds[band == n], own, 0.8)
        for n, own in zip(band[:9], odds, strict=False)
    ]
    np.testing.assert_allclose(bands.region(entries[:9], 0.8, settings).size / 2, expected)
    assert np.bincount(band, odds) / odds.sum() == pytest.approx([0.25] * 4, abs=0.005)
    assert len(Bands.of(pooled, entries, 0.8, odds.sum() / 10).edges) == 1
    assert Bands.of(pooled, entries[:200], 0.8, 1.0) is None

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matrices import brute_quantile, fit_masked, low_rank, skewed_probabilities

from cmc_spark.conformal.curve import Curve, guarded_level, round_up, worst_coverage

weights = st.sampled_from([2.0**-12, 0.5, 1.0, 3.0, 2.0**12])
points = st.lists(st.tuples(st.integers(0, 6), weights), max_size=30)
levels = st.sampled_from(["0.5", "0.8", "0.9", "0.95"])


@given(points, st.lists(weights, min_size=1, max_size=4), levels, st.sampled_from([1, 2, 3]))
def test_threshold_equals_exact_arithmetic(points, test_odds, level, sensitivity):
    scores, odds = np.array(points, float).reshape(-1, 2).T
    guarded = guarded_level(float(level), sensitivity)
    found = Curve.from_scores(scores, odds).threshold(guarded, np.array(test_odds))
    exact = [Fraction(weight) for weight in odds]
    assert found.tolist() == [
        brute_quantile(scores, exact, Fraction(one), Fraction(level), sensitivity)
        for one in test_odds
    ]


@pytest.mark.parametrize(("size", "expected"), [(8, np.inf), (9, 9), (19, 18), (20, 19)])
def test_equal_weights_give_the_textbook_rank(size, expected):
    curve = Curve.from_scores(np.arange(1.0, size + 1), np.ones(size))
    assert curve.threshold(0.9, np.array(1.0)) == expected


@given(st.lists(st.floats(1e-30, 1e30), min_size=1, max_size=20))
def test_thinning_only_rounds_up(scores):
    ratio = round_up(np.array(scores), 12) / scores
    assert ((ratio >= 1) & (ratio <= 1 + 2**-11)).all()


@given(st.floats(0.5, 0.99), st.floats(1, 10))
def test_guarded_level_keeps_the_confidence_in_the_worst_case(level, sensitivity):
    assert worst_coverage(guarded_level(level, sensitivity), sensitivity) == pytest.approx(level)


@pytest.mark.parametrize("quantile", ["exact", "one-shot"])
def test_fitted_thresholds_equal_brute_force(quantile):
    rng = np.random.default_rng(1)
    matrix, probability = low_rank(rng, (30, 20)), skewed_probabilities(rng, (30, 20))
    mask = rng.random(matrix.shape) < probability
    model, settings = fit_masked(matrix, mask, probability, propensity="known", quantile=quantile)
    forecast, held = model.forecast_all(probability), model.evidence.sample
    odds = (1 - probability) / probability
    tests = odds[~mask] if quantile == "exact" else np.full((~mask).sum(), odds.max())
    found = np.broadcast_to(model.predictor.threshold(forecast, 0.8, settings), mask.shape)[~mask]
    assert found[:40].tolist() == [
        brute_quantile(held.score, held.odds, one, 0.8) for one in tests[:40]
    ]


def test_many_cells_at_once_get_the_thresholds_of_each_alone():
    rng = np.random.default_rng(0)
    curve = Curve.from_scores(rng.random(500), rng.lognormal(size=500))
    odds = rng.lognormal(0, 2.5, (40, 50)).T
    expected = [[curve.threshold(0.9, np.array(one)) for one in row] for row in odds]
    np.testing.assert_array_equal(curve.threshold(0.9, odds), expected)

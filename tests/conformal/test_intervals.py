"""What the scale, the groups and the range do for the intervals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matrices import brute_quantile, low_rank

from cmc_spark import complete
from cmc_spark.conformal.curve import Curve

PLAIN_ALS = {"rank": 3, "regParam": 0.05}


def hits(result, matrix):
    return (result.lower <= matrix) & (matrix <= result.upper)


@pytest.mark.parametrize("options", [{}, PLAIN_ALS], ids=["Bayesian", "plain ALS"])
def test_adaptive_widths_follow_each_users_noise(options):
    rng = np.random.default_rng(0)
    is_noisy = np.arange(200) % 2 == 1
    matrix = low_rank(rng, (200, 150), noise=np.where(is_noisy, 0.8, 0.2)[:, None])
    mask = rng.random(matrix.shape) < 0.5
    result = complete(np.where(mask, matrix, np.nan), **options)
    width = result.upper - result.lower
    assert 2.5 < width[is_noisy].mean() / width[~is_noisy].mean() < 4.5
    for users in (is_noisy, ~is_noisy):
        assert hits(result, matrix)[users][~mask[users]].mean() == pytest.approx(0.9, abs=0.04)


def test_adaptive_widths_grow_where_ratings_are_few():
    rng = np.random.default_rng(0)
    matrix, is_thin = low_rank(rng, (300, 150)), np.arange(300) < 100
    mask = rng.random(matrix.shape) < np.where(is_thin, 0.02, 0.5)[:, None]
    result = complete(np.where(mask, matrix, np.nan))
    width = result.upper - result.lower
    assert width[is_thin].mean() > 1.7 * width[~is_thin].mean()


def test_groups_are_covered_one_by_one():
    rng = np.random.default_rng(0)
    activity = np.linspace(0.2, 0.7, 400)[:, None]
    matrix = low_rank(rng, (400, 200), noise=0.04 / activity**2)
    mask = rng.random(matrix.shape) < activity

    def by_quartile(**options):
        result = complete(np.where(mask, matrix, np.nan), scale="constant", **PLAIN_ALS, **options)
        return np.ma.array(hits(result, matrix), mask=mask).reshape(4, -1).mean(axis=1)

    assert np.ptp(by_quartile()) > 0.2
    np.testing.assert_allclose(by_quartile(groupBy="user-activity"), 0.9, atol=0.035)


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(1, 4), st.booleans()), max_size=30))
def test_entries_outside_the_range_score_infinity(points):
    scores, weights, inside = np.array(points, float).reshape(-1, 3).T
    found = Curve.from_scores(scores, weights, inside).threshold(0.5, np.array(1.0), True)
    assert found == brute_quantile(np.where(inside, scores, np.inf), weights, 1, 0.5)


def test_bounds_stay_in_the_training_range_unless_told_otherwise():
    rng = np.random.default_rng(0)
    stars = low_rank(rng, noise=1).round().clip(1, 5)
    gaps = np.where(rng.random(stars.shape) < 0.5, stars, np.nan)
    kept, free = complete(gaps, **PLAIN_ALS), complete(gaps, ratingRange="none", **PLAIN_ALS)
    assert free.lower.min() < 1 and free.upper.max() > 5
    np.testing.assert_allclose(kept.lower, free.lower.clip(1, 5))
    np.testing.assert_allclose(kept.upper, free.upper.clip(1, 5))


def test_clipping_keeps_the_guarantee_where_the_training_range_is_too_short():
    """Of values like 8 training ones, 2 in 9 lie outside their range."""
    coverages = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        matrix, mask = rng.random((20, 10)), rng.random((20, 10)) < 0.4
        options = {"trainFraction": 0.1, "confidence": 0.8, "propensity": "uniform", "seed": seed}
        gaps = np.where(mask, matrix, np.nan)
        result = complete(gaps, rank=1, regParam=9, maxIter=1, scale="constant", **options)
        coverages.append(hits(result, matrix)[~mask].mean())
    assert np.mean(coverages) > 0.8

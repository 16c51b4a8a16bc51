"""The mathematics of a model that follows its arrivals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.conformal.tracking import FULL_PERIOD, STEP, UNMOVED
from cmc_spark.diagnostics.record import pooled
from cmc_spark.local.times import last_plausible
from cmc_spark.solvers.interest.trend import FADED, RATED_AT, with_arrivals


def tracked_misses(tracker, scores, quantile):
    return np.array(
        [np.sum(scores > tracker.threshold(level, quantile)) for level in tracker.stated]
    )


@given(st.lists(st.tuples(st.floats(0, 1), st.integers(1, 3_000)), min_size=1, max_size=150))
def test_whatever_the_periods_are_the_excess_misses_stay_within_their_bound(periods):
    tracker, excess, largest, most = UNMOVED, 0.0, FULL_PERIOD, 20
    for share, size in periods:
        scores = np.where(np.arange(size) < share * size, most, 0)
        misses = tracked_misses(tracker, scores, lambda level: np.array(1.0))
        tracker, largest = tracker.moved(misses, size), max(largest, size)
        excess += misses[tracker.stated.index(0.9)] - 0.1 * size
        assert excess <= largest * (np.log(most) / STEP + 1)
        thresholds = [
            tracker.threshold(level, lambda own: np.array(own)) for level in tracker.stated
        ]
        assert np.isfinite(thresholds).all() and (np.diff(thresholds) >= 0).all()


def test_the_multiplier_settles_where_the_stated_share_is_covered():
    tracker, scores = UNMOVED.following([0.85]), np.linspace(0, 1.5, 1_000)
    for _ in range(200):
        tracker = tracker.moved(tracked_misses(tracker, scores, np.array), len(scores))
    assert tracker.multiplier(0.85) == pytest.approx(1.5, rel=0.01)


@pytest.mark.parametrize(
    ("later", "last"), [([190], 100), ([150, 190, 190], 100), ([102], 102), ([190] * 200, 190)]
)
def test_only_a_few_times_far_beyond_the_rest_are_passed_over(later, last):
    time = np.append(np.linspace(99, 100, 600), later)
    assert last_plausible(time, np.ones(len(time)), 1, None) == last


@given(st.integers(0, 99), st.integers(1, 5))
def test_faded_counts_equal_a_sum_over_all_ratings_in_any_order_of_arrival(seed, n_parts):
    rng = np.random.default_rng(seed)
    item, time = rng.integers(6, size=60), rng.uniform(0, 20, 60)
    items, timeline = {name: np.zeros(7) for name in (*FADED, RATED_AT)}, Timeline(2, 0, [0] * 4)
    for part in np.array_split(np.arange(60), n_parts):
        items = with_arrivals(items, item[part], time[part], 2)
        timeline = timeline.with_events(time[part], np.ones(len(part), bool), len(part))
    for fading in timeline.fadings:
        faded = np.bincount(item, 0.5 ** ((time.max() - time) / fading.half_life), 7)
        assert fading.counts(items.__getitem__) == pytest.approx(60 * faded / faded.sum())


def test_pooled_periods_have_the_figures_of_all_their_ratings():
    errors = np.random.default_rng(0).normal(size=30)

    def line(part, users, ndcg):
        figures = {"rmse": np.sqrt(np.mean(part**2)), "coverage": np.mean(np.abs(part) < 1)}
        return {"end": None, "ratings": len(part), "users": users, "ndcg": ndcg} | figures

    lines = [line(errors[:4], 3, 0.5), line(errors[4:9], 1, 0.1), line(errors[9:], 0, None)]
    assert pooled(lines) == pytest.approx(line(errors, 4, 0.4))

"""The mathematics of totals, picks, p-values and runs, against brute force."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmc_spark.conformal.decisions.left_out import Noise, left_out
from cmc_spark.conformal.decisions.outliers import Tails, is_gross, tail_power
from cmc_spark.conformal.decisions.picks import Shortfalls
from cmc_spark.conformal.decisions.totals import OwnErrors, RatedGroups, TotalCalibration
from cmc_spark.conformal.forecast import Forecast
from cmc_spark.local.calendar.runs import run_lengths
from cmc_spark.matrix.discoveries import discovery_limit

SEEDS = st.integers(0, 2**32)


def accepted(p_values, rate):
    """Benjamini and Hochberg's rule, as it is defined."""
    size = len(p_values)
    most = max(k for k in range(size + 1) if np.sum(p_values <= rate * k / size) >= k)
    return p_values <= rate * most / size


def summed(errors, scales, odds, shared=0.0):
    """The sums of groups whose cells are all predicted to be 0, and lie in one row."""
    terms = [
        {"cells": len(z), "prediction": 0, "scale": s.sum(), "squared_scale": s @ s}
        | {"odds": len(z) * w, "of_user": len(z) * shared, "of_item": 0, "value": s @ z}
        | {"error": z.sum(), "squared_error": z @ z, "weighted_miss": 0, "weighted_scale": 0}
        | {"is_one_user": 1, "is_one_item": 0, "filled_scale": 0}
        for z, s, w in zip(errors, scales, odds, strict=True)
    ]
    return RatedGroups(**{name: np.array([one[name] for one in terms]) for name in terms[0]})


@given(SEEDS)
def test_a_totals_correlation_and_scale_are_those_of_its_pairs(seed):
    rng = np.random.default_rng(seed)
    errors = [rng.normal(rng.normal(), 1, size) for size in rng.integers(2, 6, 8)]
    scales, odds = [rng.uniform(1, 3, len(one)) for one in errors], rng.uniform(1, 3, 8)
    groups = summed(errors, scales, odds, shared=0.1)
    pairs = [
        (w * a * b, w * a * a)
        for z, w in zip(errors, odds, strict=True)
        for a, b in permutations(z, 2)
    ]
    r = np.divide(*np.sum(pairs, axis=0))
    variances = [s @ np.where(np.eye(len(s)), 1, 0.3) @ s for s in scales]
    assert groups.further_correlation()[0] == pytest.approx(r - 0.1)
    assert groups.spread(0.2) ** 2 == pytest.approx(variances)


@pytest.mark.parametrize("bounds", ["both", "lower", "upper"])
def test_totals_of_correlated_errors_are_covered_though_the_groups_are_larger(bounds):
    rng = np.random.default_rng(0)

    def groups(size):
        errors = rng.normal(0, 0.6, (20_000, 1)) + rng.normal(0, 1, (20_000, size))
        return summed(errors, rng.uniform(1, 3, errors.shape), np.ones(20_000))

    calibration, missing = TotalCalibration.of(groups(4), bounds), groups(20)
    none = OwnErrors(*np.zeros((9, 20_000)))
    covered = [
        calibration.interval(missing, none, 0.9, one, None).covers(missing.value).mean()
        for one in (1, 3)
    ]
    assert covered == pytest.approx([0.9, 0.964], abs=0.012)


@pytest.mark.parametrize("bounds", ["both", "lower", "upper"])
def test_a_lone_groups_total_is_covered_by_its_own_weighted_errors(bounds):
    rng = np.random.default_rng(0)
    odds, scale = rng.uniform(1, 8, (2, 1_500))
    # The predictions are biased, and most where cells are seldom observed.
    miss = scale * rng.normal(0.1 * odds, 1)
    is_held = rng.random((3_000, 1_500)) < 1 / (1 + odds)
    m, s = odds * miss, odds * scale
    own = OwnErrors(
        *(is_held @ one for one in (odds**0, m, s, odds, m * m, m * s, s * s, odds**2, m**3))
    )
    missing = summed(
        *([one[~held] for held in is_held] for one in (miss / scale, scale)), [1] * 3_000
    )
    calibration = TotalCalibration.of(missing[:1], bounds)
    found = calibration.interval(missing, own, 0.9, 1, None)
    far_end = found.upper >= missing.value if bounds != "lower" else found.lower <= missing.value
    # The prediction lies far below, and the interval reaches down to it.
    assert far_end.mean() == pytest.approx(
        {"both": 0.95, "upper": 0.9, "lower": 1}[bounds], abs=0.02
    )


@given(SEEDS)
def test_a_picks_p_value_is_the_weight_that_falls_short_with_as_large_a_lead(seed):
    rng = np.random.default_rng(seed)
    z_score, asked = rng.integers(-6, 7, 60), rng.integers(-6, 7, 25)
    is_short = z_score + rng.normal(0, 2, 60) < 0
    (odds, own) = np.split(rng.lognormal(size=85), [60])
    above = np.array([odds[is_short & (z_score >= one)].sum() for one in asked])
    counted = np.maximum(own, np.average(odds, weights=odds))
    found = Shortfalls.of(z_score, is_short, odds).p_values(asked, own)
    assert found == pytest.approx((above + counted) / (odds.sum() + counted), rel=1e-3)


def test_picks_keep_their_false_share_where_the_weights_matter():
    rng, shares = np.random.default_rng(0), []
    for _ in range(200):
        z_score, odds = rng.normal(size=3_000), rng.choice([0.3, 6], 3_000)
        is_short = z_score + rng.normal(0, odds**0.3) < 0
        is_held = rng.random(3_000) < 1 / (1 + odds)
        shortfalls = Shortfalls.of(z_score[is_held], is_short[is_held], odds[is_held])
        is_picked = (
            found := shortfalls.p_values(z_score[~is_held], odds[~is_held])
        ) <= discovery_limit(found, np.ones(len(found)), 0.2)
        shares.append(is_short[~is_held][is_picked].sum() / max(is_picked.sum(), 1))
    assert 0.16 < np.mean(shares) < 0.205


@given(SEEDS)
def test_a_p_value_is_the_weight_of_the_groups_scores_that_reach_it(seed):
    rng = np.random.default_rng(seed)
    scores, odds, group = rng.integers(1, 9, 50), rng.lognormal(size=50), rng.integers(2, size=50)
    scores[0] = 8
    asked, own, among = rng.integers(0, 11, 9), rng.lognormal(size=9), rng.integers(3, size=9)
    expected = [
        (odds[(group == g) & (scores >= s)].sum() + w)
        / (odds[group == g].sum() + w)
        * (8 / max(s, 8)) ** tail_power(scores)
        for s, w, g in zip(asked, own, among, strict=True)
    ]
    found = Tails.of(scores, odds, group).p_values(asked, own, among)
    assert (
        found == pytest.approx(expected, rel=1e-3) and (found >= np.subtract(expected, 1e-12)).all()
    )


@given(SEEDS, st.floats(0.01, 0.5))
def test_the_discovery_limit_of_counted_values_is_that_of_all(seed, rate):
    rng = np.random.default_rng(seed)
    p_values = rng.choice(rng.random(12) ** 3, 40)
    limit = discovery_limit(*np.unique(p_values, return_counts=True), rate)
    assert ((p_values <= limit) == accepted(p_values, rate)).all()


def test_typos_are_set_aside_but_a_heavy_tail_is_not():
    rng = np.random.default_rng(0)
    sound = np.abs(rng.standard_t(2, 20_000))
    stars = np.repeat([0.3, 0.7, 1.3, 1.7, 2.7], [700, 600, 300, 350, 50]) + rng.random(2_000) / 50
    assert not is_gross(sound).any() and not is_gross(stars).any()
    for n_typos in (200, 2_000):
        spoiled = np.append(np.abs(rng.normal(size=20_000)), rng.uniform(15, 30, n_typos))
        is_marked = is_gross(spoiled)
        assert is_marked[20_000:].all() and is_marked[:20_000].sum() <= n_typos // 1_000


def test_a_left_out_score_is_that_of_a_refit_without_the_rating():
    rng = np.random.default_rng(0)
    design, value = rng.normal(size=(20, 3)), rng.normal(size=20)

    def first_score(used):
        covariance = np.linalg.inv(design[used].T @ design[used] + np.eye(3))
        variance = design[0] @ covariance @ design[0]
        error = value[0] - design[0] @ covariance @ design[used].T @ value[used]
        return abs(error) / np.sqrt(1 + variance), variance

    fit, cells = Noise(np.inf, np.inf, np.inf), Forecast(*[value] * 4)
    assert left_out(fit, *first_score(slice(None)), cells) == pytest.approx(
        first_score(slice(1, None))[0]
    )


@pytest.mark.parametrize("seed", range(5))
def test_runs_are_told_from_cells_that_go_missing_at_uneven_rates(seed):
    rng, day = np.random.default_rng(seed), np.arange(365)
    is_seen = rng.logistic(size=(300, 365)) < rng.normal(-1, 1.5, (300, 1)) + np.cos(day / 58)
    assert run_lengths(*np.nonzero(is_seen), np.full(300, 365)) == []
    since = day - rng.integers(5, 330, (300, 1))
    is_seen = ((since < 0) | (since >= 30)) & (rng.random(since.shape) < 0.97)
    lengths = run_lengths(*np.nonzero(is_seen), np.full(300, 365))
    assert lengths[:2] == [1, 1] and set(lengths[2:]) <= {30, 31}

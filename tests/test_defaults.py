"""The defaults on awkward matrices, through `complete`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from make_case import stars
from matrices import low_rank
from scipy.special import expit

from cmc_spark import InputError, complete


def completed(matrix, is_missing, **options):
    return complete(np.where(is_missing, np.nan, matrix), **options)


def is_covered(result, matrix):
    return (result.lower <= matrix) & (matrix <= result.upper)


def rmse(prediction, truth):
    return np.sqrt(np.mean((prediction - truth) ** 2))


@pytest.mark.parametrize("seed", range(6))
def test_one_thin_row_does_not_set_everyones_width(seed):
    rng = np.random.default_rng(seed)
    matrix, is_missing = rng.normal(size=(150, 80)), rng.random((150, 80)) < 0.2
    is_missing[0] = np.arange(80) >= 2
    result = completed(matrix, is_missing, seed=seed)
    assert 0.87 < is_covered(result, matrix)[is_missing].mean() < 0.93
    assert np.isfinite(result.upper[is_missing]).all()
    # Only the thin row's cells may have their odds capped.
    assert result.summary["diagnostics"]["capped_weight_share"] <= 78 / is_missing.sum() + 1e-9


@st.composite
def awkward_rates(draw):
    """A matrix's probabilities of being observed, which the logistic model can hold."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    sides = []
    for size in (160, 90):
        logits = draw(st.sampled_from([0, 0.5, 1.5])) * rng.normal(size=size)
        place, thinning = np.arange(size), draw(st.sampled_from([2, 4, 30]))
        is_thin = {
            "none": place < 0,
            "one": place < 1,
            "a few": place < 5,
            "a block": place < size // 3,
            "stripes": place % 7 == 0,
        }[draw(st.sampled_from(["none", "one", "a few", "a block", "stripes"]))]
        sides.append(logits - thinning * is_thin)
    return rng, expit(draw(st.sampled_from([-0.5, 1.5])) + sides[0][:, None] + sides[1])


@settings(max_examples=30)
@given(awkward_rates())
def test_no_mask_that_the_propensities_can_hold_makes_coverage_collapse(drawn):
    rng, probability = drawn
    matrix = low_rank(rng, probability.shape)
    is_missing = rng.random(probability.shape) > probability
    result = completed(matrix, is_missing)
    size = result.summary["diagnostics"]["effective_sample_size"]
    chance = 4 * np.sqrt(0.9 * 0.1 * (1 / size + 1 / is_missing.sum()))
    assert is_covered(result, matrix)[is_missing].mean() > max(0.9 - chance, 0.75)
    assert np.isfinite(result.upper[is_missing]).mean() > 0.99


@pytest.mark.parametrize("is_turned", [False, True])
@pytest.mark.parametrize("units", ["auto", "per-item", "per-user"])
def test_a_day_that_every_station_lacks_is_like_any_day(units, is_turned):
    rng, day = np.random.default_rng(0), np.arange(365)
    season = rng.uniform(10, 25, (100, 1)) * -np.cos(2 * np.pi * day / 365)
    matrix = rng.normal(50, 8, (100, 1)) + season + rng.normal(0, 2, season.shape)
    since = day[:, None] - rng.integers(335, size=(100, 1, 2))
    is_missing, is_lost = ((since >= 0) & (since < 30)).any(axis=2), day % 45 == 20
    is_missing[:, is_lost] = True
    turn = np.transpose if is_turned else np.asarray
    result = completed(turn(matrix), turn(is_missing), units=units)
    means = np.ma.array(matrix, mask=is_missing).mean(axis=1, keepdims=True)
    truth, spread = matrix[:, is_lost], matrix.mean(axis=0).std()
    assert rmse(turn(result.prediction)[:, is_lost], truth) < 1.15 * rmse(means, truth)
    assert turn(is_covered(result, turn(matrix)))[:, is_lost].mean() > 0.85
    assert 2 * spread < turn(result.upper - result.lower)[:, is_lost].mean() < 6 * spread


def star_matrix(rng, shape=(400, 120)):
    return stars(rng, *shape)(*np.indices(shape).reshape(2, -1)).reshape(shape)


@pytest.mark.parametrize(("code", "share"), [(-999, 0.2), (0, 0.5)])
def test_a_code_for_unrated_is_refused_until_it_is_named_or_kept(code, share):
    rng = np.random.default_rng(0)
    matrix = star_matrix(rng)
    is_missing, is_coded = rng.random((2, *matrix.shape)) < [[[0.3]], [[share]]]
    coded = np.where(is_coded, code, matrix)
    with pytest.raises(InputError, match=f"missingValues={code}.*missingValues='none'"):
        completed(coded, is_missing)
    named = completed(coded, is_missing, missingValues=code)
    clean = completed(matrix, is_missing | is_coded)
    np.testing.assert_array_equal(named.prediction, clean.prediction)
    assert completed(coded, is_missing, missingValues="none").summary["training_range"][0] == code


def test_a_code_at_each_end_hides_neither():
    matrix = low_rank(np.random.default_rng(0))
    matrix[::5, ::3], matrix[1::5, ::3], matrix[2::5, ::2] = -999, 999, np.nan
    with pytest.raises(InputError, match="missingValues=999"):
        complete(matrix)


@pytest.mark.parametrize("kind", ["readings", "stars"])
def test_one_typo_in_twenty_hardly_moves_the_predictions(kind):
    rng = np.random.default_rng(0)
    matrix = star_matrix(rng) if kind == "stars" else 7 + low_rank(rng, (300, 100))
    is_missing, is_typo = rng.random((2, *matrix.shape)) < [[[0.5]], [[0.05]]]
    clean, spoiled = (completed(one, is_missing) for one in (matrix, matrix * 10.0**is_typo))
    errors = [rmse(one.prediction[is_missing], matrix[is_missing]) for one in (clean, spoiled)]
    assert errors[1] < 1.1 * errors[0]


def test_a_pile_of_dry_days_does_not_make_the_rain_a_typo():
    rng = np.random.default_rng(0)
    is_wet = rng.random((300, 100)) < expit(-2.5 + rng.normal(size=100))
    matrix, is_missing = is_wet * rng.gamma(2, 3, is_wet.shape), rng.random(is_wet.shape) < 0.3
    result = completed(matrix, is_missing)
    assert result.summary["fit"]["chosen"]["loss"] == "squared"
    assert np.corrcoef(result.prediction.mean(axis=0), matrix.mean(axis=0))[0, 1] > 0.8


def test_alpha_is_not_taken_for_the_level():
    with pytest.raises(InputError, match="confidence"):
        complete(low_rank(np.random.default_rng(0)), alpha=0.05)


def test_the_solver_is_named_for_what_ran():
    matrix = np.where(np.eye(120, 60), np.nan, low_rank(np.random.default_rng(0)))
    assert complete(matrix).summary["settings"]["solver"] == "bayes"
    assert complete(matrix, regParam=0.1).summary["settings"]["solver"] == "native"
    with pytest.raises(InputError, match="learns its own shrinkage"):
        complete(matrix, solver="bayes", regParam=0.1)


def test_ids_that_are_never_observed_leave_the_bounds_finite():
    matrix = low_rank(rng := np.random.default_rng(0), (160, 90))
    is_missing = rng.random(matrix.shape) > 0.38
    is_missing[:53] = is_missing[:, :30] = True
    result = completed(matrix, is_missing)
    assert np.isfinite(result.upper).all() and is_covered(result, matrix)[is_missing].mean() > 0.85
    assert "capped-odds" in {warning["code"] for warning in result.summary["warnings"]}

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matrices import low_rank, sequels
from scipy import sparse
from scipy.special import expit

from cmc_spark import ConformalMatrixCompletion, InputError, complete

QUICK = {"rank": 3, "regParam": 0.05}


def with_gaps(seed=0, shape=(120, 60), probability=0.5):
    rng = np.random.default_rng(seed)
    matrix = low_rank(rng, shape)
    return matrix, np.where(rng.random(shape) < probability, matrix, np.nan)


def codes(result):
    return {warning["code"] for warning in result.summary["warnings"]}


@pytest.mark.parametrize("shape", [(120, 60), (60, 120)])
def test_arrays_frames_and_sparse_matrices_agree(shape):
    _, gaps = with_gaps(shape=shape)
    frame = pd.DataFrame(gaps, [f"u{n}" for n in range(shape[0])], np.arange(shape[1]) + 100)
    plain, labelled = complete(gaps, **QUICK), complete(frame, **QUICK)
    pd.testing.assert_frame_equal(
        labelled.lower, pd.DataFrame(plain.lower, frame.index, frame.columns)
    )
    stored = sparse.csr_array(np.nan_to_num(gaps))
    np.testing.assert_allclose(complete(stored, **QUICK).upper, plain.upper)


def test_needs_no_spark():
    code = (
        "import sys, numpy, cmc_spark; cmc_spark.complete(numpy.eye(9));"
        "assert 'pyspark' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_too_little_calibration_data_gives_infinite_bounds_and_the_reason():
    result = complete(with_gaps(shape=(5, 5))[1], propensity="uniform")
    assert np.isinf(result.upper).all() and np.isfinite(result.prediction).all()
    assert "unbounded" in codes(result)


def test_a_constant_matrix_and_empty_rows_are_served():
    gaps = with_gaps()[1] * 0 + 4
    gaps[0] = np.nan
    result = complete(gaps)
    np.testing.assert_allclose(result.prediction, 4)
    assert result.cold[0].all() and not result.cold[1:].any()


def test_sensitivity_restores_coverage_when_people_rate_what_they_like():
    rng = np.random.default_rng(0)
    matrix = low_rank(rng, (300, 200), noise=1, rank=1)
    mask = rng.random(matrix.shape) < np.where(matrix > 3, 0.4, 0.4 / 4)

    def coverage(sensitivity):
        result = complete(np.where(mask, matrix, np.nan), sensitivity=sensitivity, **QUICK)
        return ((result.lower <= matrix) & (matrix <= result.upper))[~mask].mean()

    assert coverage(1) < 0.87 < 0.9 < coverage(6)


def test_warns_only_where_uniform_sampling_is_wrong():
    skewed = expit(np.linspace(-3, 1, 300))[:, None]
    for probability, expected in ((0.4, set()), (skewed, {"not-uniform"})):
        gaps = with_gaps(shape=(300, 200), probability=probability)[1]
        assert codes(complete(gaps, propensity="uniform", **QUICK)) == expected


def test_estimates_match_the_hidden_entries():
    matrix, gaps = with_gaps(shape=(300, 200))
    result, hidden = complete(gaps, **QUICK), np.isnan(gaps)
    estimate = result.summary["estimate"]
    assert estimate["mean_length"] == pytest.approx(
        (result.upper - result.lower)[hidden].mean(), 0.01
    )
    covered = (result.lower <= matrix) & (matrix <= result.upper)
    assert estimate["coverage"] == pytest.approx(covered[hidden].mean(), abs=0.015)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.full((3, 3), np.nan), {}, "no observed value"),
        (np.array([[1, np.inf]]), {}, r"infinite.*row=0, column=1"),
        (np.ones(3), {}, "two dimensions"),
        (np.eye(3), {"confidense": 0.9}, "Did you mean 'confidence'"),
        (np.eye(3), {"confidence": 90}, "below 1"),
        (np.eye(3), {"rank": 10_000}, "from 0 to 512"),
        (np.eye(3), {"ratingStep": 0.5}, "ratingRange"),
    ],
)
def test_bad_input_is_named(matrix, options, message):
    with pytest.raises(InputError, match=message):
        complete(matrix, **options)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table: table.assign(day=pd.Timestamp("2024-01-01")), "Column 'day' holds datetime"),
        (lambda table: table.stack().dropna().reset_index(), "a row per rating"),
        (lambda table: table.stack().dropna().reset_index().to_numpy(), "a row per rating"),
        (lambda table: table * 1e200, "beyond 1e"),
    ],
)
def test_what_is_no_matrix_of_ratings_is_refused(change, cause):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(low_rank(rng)).where(rng.random((120, 60)) < 0.5)
    with pytest.raises(InputError, match=cause):
        complete(change(table))


def test_pandas_na_is_missing_in_any_column():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(low_rank(rng)).where(rng.random((120, 60)) < 0.5)
    found, expected = (
        complete(one, rank=1, regParam=0.1)
        for one in (table.astype(object).where(table.notna(), pd.NA), table)
    )
    pd.testing.assert_frame_equal(found.upper, expected.upper)


@pytest.mark.parametrize(
    ("shape", "gap"), [((1_000, 140), np.s_[30:, ::7]), ((300, 100), np.s_[150:, 50:])], ids=str
)
def test_a_panel_is_fitted_and_warned_of(shape, gap):
    matrix, gaps = with_gaps(shape=shape, probability=1)
    gaps[gap] = np.nan
    result = complete(gaps)
    assert json.dumps(result.summary, allow_nan=False) and "propensity-misfit" in codes(result)
    assert ((result.lower <= matrix) & (matrix <= result.upper))[gap].mean() > 0.88
    assert np.std((result.prediction - matrix)[gap]) < 0.35


def test_ratings_that_are_all_one_point_to_implicit_feedback():
    (warning,) = complete(with_gaps()[1] * 0 + 1).summary["warnings"]
    assert "implicitPrefs" in warning["message"]


def test_implicit_feedback_with_more_columns_than_rows_uses_its_neighbours():
    plays = sequels(300, 800).assign(rating=1).pivot(index="user", columns="item", values="rating")
    result = complete(plays, implicitPrefs=True, rank=2)
    assert result.summary["fit"]["interest"]["neighbours"]
    assert np.isfinite(result.prediction).all(axis=None)


def test_filled_changes_only_the_missing_cells():
    full = low_rank(rng := np.random.default_rng(0))
    gaps = pd.DataFrame(np.where(rng.random(full.shape) < 0.5, full, np.nan))
    result = complete(gaps)
    pd.testing.assert_frame_equal(result.filled, gaps.fillna(result.prediction))


def test_the_papers_method_is_one_call(ratings, hidden):
    full = low_rank(rng := np.random.default_rng(0), (200, 150)) - 3
    is_missing = rng.random(full.shape) < 0.5
    gaps = np.where(is_missing, np.nan, full)
    result = complete(gaps, method="paper", rank=3)
    assert 0.88 < ((result.lower <= full) & (full <= result.upper))[is_missing].mean() < 0.92
    assert np.linalg.matrix_rank(result.prediction, 1e-6) == 3 + 1  # and the mean
    model = ConformalMatrixCompletion(method="paper", rank=4).fit(ratings)
    assert model.evaluate(hidden)["coverage"] > 0.88
    for summary in (result.summary, model.summary):
        used = [summary["settings"][name] for name in ("scale", "quantile", "reg_param")]
        assert used == ["leverage", "one-shot", 0] and summary["pull"] is None

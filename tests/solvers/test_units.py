import logging

import numpy as np
import pytest
from matrices import low_rank

from cmc_spark import InputError, complete


def table(kind, seed=0):
    rng = np.random.default_rng(seed)
    matrix = low_rank(rng, (200, 20))
    if kind == "per-item":
        matrix = matrix * 10 ** rng.uniform(-2, 3, 20)
    if kind == "per-user":
        matrix = (matrix - 3) * 10 ** rng.uniform(-2, 3, (200, 1))
    if kind == "logarithms":
        matrix = np.exp(2 * matrix)
    return matrix, rng.random(matrix.shape) < 0.8


def covered(result, matrix):
    return (result.lower <= matrix) & (matrix <= result.upper)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("plain", ("shared", False)),
        ("per-item", ("per-item", False)),
        ("per-user", ("per-user", False)),
        ("logarithms", ("shared", True)),
    ],
)
def test_the_units_are_found_and_logged(kind, expected, caplog):
    matrix, mask = table(kind)
    with caplog.at_level(logging.INFO, "cmc_spark"):
        result = complete(np.where(mask, matrix, np.nan))
    fit = result.summary["fit"]
    assert (fit["chosen"]["units"], fit["chosen"]["log_values"]) == expected
    assert expected in [(one["units"], one["log_values"]) for one in fit["tried"]]
    assert f"units: {expected[0]}" in caplog.text
    assert 0.85 < covered(result, matrix)[~mask].mean() < 0.95


def test_own_units_cover_every_column_whichever_side_is_longer():
    def worst_columns(seed):
        matrix, mask = table("per-item", seed)
        gaps = np.where(mask, matrix, np.nan)
        upright, turned = complete(gaps, units="per-item"), complete(gaps.T, units="per-user")
        hits = covered(upright, matrix), covered(turned, matrix.T).T
        return [np.ma.array(one, mask=mask).mean(axis=0).min() for one in hits]

    # A column has about 40 hidden cells. Shared units would leave some far below this.
    assert (np.mean([worst_columns(seed) for seed in range(6)], axis=0) > 0.7).all()


@pytest.mark.parametrize("units", ["shared", "per-item", "per-user"])
@pytest.mark.parametrize("log_values", ["on", "off"])
def test_zeros_negatives_constants_and_single_ratings_are_safe(units, log_values):
    matrix, mask = table("plain")
    matrix -= 3
    matrix[:, 0], matrix[:, 1], matrix[5] = 0, 7, 0
    mask[:3], mask[1:, 2], mask[0, 2], mask[1, 4] = False, False, True, True
    result = complete(np.where(mask, matrix, np.nan), units=units, logValues=log_values)
    assert np.isfinite(result.prediction).all()
    assert ((result.lower <= result.prediction) & (result.prediction <= result.upper)).all()
    assert np.isfinite(result.upper).all()
    # A fifth of the missing cells hang on one column's single rating, and have no promise.
    assert "capped-odds" in [warning["code"] for warning in result.summary["warnings"]]
    assert np.delete(covered(result, matrix), 2, 1)[~np.delete(mask, 2, 1)].mean() > 0.85


def test_counts_keep_their_units():
    with pytest.raises(InputError, match="Leave out units"):
        complete(np.eye(4), score="poisson", units="per-item")

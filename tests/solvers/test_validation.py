"""Lopsided matrices, on which the model's own likelihood would mislead it."""

from dataclasses import replace

import numpy as np
import pytest
from make_case import CASES
from matrices import low_rank

from cmc_spark import complete
from cmc_spark.matrix.block import pack
from cmc_spark.matrix.collection import LocalBlocks
from cmc_spark.matrix.records import Entries
from cmc_spark.matrix.statistics import local_statistics
from cmc_spark.matrix.validation import ValidationSet
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.bayes.fit import fit_bayes
from cmc_spark.solvers.bayes.start import NoiseLaw
from cmc_spark.solvers.bayes.sweep import sweep


def completed(case, **options):
    """Return what was chosen, and the RMSE and mean length on the truth."""
    (user, item, rating), (*cells, truth) = CASES[case](np.random.default_rng(0))
    matrix = np.full((cells[0].max() + 1, cells[1].max() + 1), np.nan)
    matrix[user, item] = rating
    result = complete(matrix, **options)
    rmse = np.sqrt(np.mean((result.prediction[*cells] - truth) ** 2))
    return result.summary["fit"]["chosen"], rmse, (result.upper - result.lower)[*cells].mean()


@pytest.mark.parametrize("case", ["likes", "five_stars"])
def test_a_pile_is_predicted_as_well_as_by_plain_biases(case):
    biases = completed(case, rank=0, regParam=1.0)[1]
    assert completed(case)[1] < 1.015 * biases


def test_a_pile_in_the_middle_is_not_taken_for_exact_values_with_outliers():
    chosen, rmses, _ = zip(*(completed("threes", seed=seed) for seed in range(3)), strict=True)
    assert {one["loss"] for one in chosen} == {"squared"} and np.mean(rmses) < 0.36


@pytest.mark.parametrize(("case", "longest"), [("typos", 1.2), ("large_biases", 0.4)])
def test_a_few_typos_or_large_biases_leave_the_factors_whole(case, longest):
    chosen, _, length = completed(case)
    assert chosen["rank"] == 3 and length < longest


@pytest.mark.parametrize("max_rank", [None, 8])
def test_faint_factors_of_thin_rows_are_given_time_to_emerge(max_rank):
    chosen, rmse, _ = completed("fans", maxRank=max_rank)
    assert chosen["rank"] >= 3 and rmse < 0.985 * completed("fans", rank=0)[1]


def test_the_hidden_inner_part_moves_no_posterior():
    rng = np.random.default_rng(0)
    row, column = np.nonzero(rng.random((60, 40)) < 0.5)
    entries = Entries(row, column, low_rank(rng, (60, 40))[row, column], rng.random(len(row)))
    block, validation = pack(entries, {"id": np.arange(60)}, 40), ValidationSet.of(len(row), 1.0)
    fit = fit_bayes(LocalBlocks([block]), local_statistics(block), Settings(rank=2), NoiseLaw())[0]
    value = block.value.copy()
    value[validation.positions(block)] += 50
    hiding = replace(fit, validation=validation)
    first, second = (
        sweep(LocalBlocks([one]), hiding) for one in (block, replace(block, value=value))
    )
    np.testing.assert_allclose(first.fit.columns.mean, second.fit.columns.mean, atol=1e-6)
    assert first.precision == pytest.approx(second.precision, rel=1e-5)

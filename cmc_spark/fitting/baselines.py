"""Baselines for the summary: the simplest predictions that a user could make instead."""

from dataclasses import replace

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import NO_COLUMNS, Columns
from cmc_spark.matrix.records import Array, Entries
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.solvers.als import Recipe, blank_fit
from cmc_spark.solvers.factorization.model import Factorization, blank_columns
from cmc_spark.solvers.factorization.sweep import sweep

# Each sweep of a large matrix is a job, so there one must do.
SWEEPS = 4


def fit_plain_biases(blocks: Blocks[Block], stats: Statistics) -> tuple[Factorization, Columns]:
    """Return the fit, and the columns with its biases under a name that no other fit uses."""
    fit = blank_fit(stats, Recipe(0, 0.0))
    for _ in range(1 if stats.is_large else SWEEPS):
        fit = sweep(blocks, fit).fit
    columns = fit.columns.map(lambda part: {"_plain_bias": part["_bias"]})
    return replace(fit, columns=NO_COLUMNS), columns


def squared_errors(
    biases: Factorization,
    stats: Statistics,
    block: Block,
    columns: Parameters,
    held: Entries,
    prediction: Array,
) -> Array:
    """Return the entries' number, and the squared errors of ours, the mean and the biases."""
    own = blank_columns(columns) | {"_bias": columns["_plain_bias"]}
    fitted = (
        biases.offset + biases.at(own).fit_rows(block).bias[held.row] + own["_bias"][held.column]
    )
    guesses = (
        prediction,
        stats.mean,
        (biases.centre + biases.spread * fitted).clip(*stats.value_range),
    )
    return np.array([len(held.value), *(np.square(held.value - guess).sum() for guess in guesses)])

"""One iteration: tasks infer their rows and sum each column's moments, which give the columns."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cmc_spark.matrix.block import Block, generator
from cmc_spark.matrix.cells import Parameters, select
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import ColumnSums, Exchange
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.bayes import noise
from cmc_spark.solvers.bayes.inference import infer
from cmc_spark.solvers.bayes.model import POSTERIOR, Bayes, InferredRows
from cmc_spark.solvers.bayes.moments import ids_per_run, moments
from cmc_spark.solvers.bayes.posterior import (
    Posterior,
    predict,
)
from cmc_spark.solvers.bayes.priors import population

RESIDUALS_PER_BLOCK, SKETCHED_PER_BLOCK = 30_000, 5_000
SKETCH_SIZE = 1_024
# Keeps an exact fit solvable, in units of the values' spread.
MAX_PRECISION = 1e9


@dataclass(frozen=True)
class BayesSweep:
    """The fit with new columns, and what the sweep found for its noise and priors."""

    fit: Bayes
    precision: float
    shapes: tuple[float, float]  # of rows and columns
    populations: tuple[Array, Array, Array]  # of rows, columns, and the entries' columns
    sketch: Array  # of some entries' predictions; its squared change is their mean squared change
    # Of the validation set's residuals from the biases on what the factors add.
    factor_slope: float


class _RowSums(NamedTuple):
    population: Array
    shape_evidence: Array
    precision: float
    weight: float
    slope_sums: Array
    residual_sizes: Array | None
    sketch: Array
    sketched: int


class _ColumnSums(NamedTuple):
    population: Array
    shape_evidence: Array
    precision: float
    entry_moments: Array
    squares: float


def _column_moments(fit: Bayes, block: Block, rows: InferredRows) -> ColumnSums:
    # Single precision halves what the scattered reads must fetch.
    value: Array = fit.standardise(block.value).astype(fit.dtype, copy=False).take(block.by_column)
    weight = None if rows.weight is None else rows.weight.take(block.by_column)
    return moments(block.column_segments(), fit.message(rows.posterior), value, weight, fit.dtype)


def _sampled_residuals(
    fit: Bayes, block: Block, rows: Posterior
) -> tuple[Array | None, Array, int]:
    """Return a histogram of some residuals if it is needed, a sketch of their fit, and its size."""
    stride = len(block.value) // (RESIDUALS_PER_BLOCK if fit.is_robust else SKETCHED_PER_BLOCK) + 1
    row, column = block.row()[::stride], block.column[::stride]
    cell, sizes = np.arange(len(row)), None
    mean, variance = predict(rows[row], fit.columns[column], cell, cell)
    if fit.is_robust:
        # With the posterior variance, the residuals of thin ids do not pass for a peak at zero.
        squares = (fit.standardise(block.value[::stride]) - mean) ** 2 + variance
        precision = fit.noise_precision(rows, row, column)
        if block.weight is not None:
            precision *= block.weight[::stride] / fit.mean_weight
        is_heard = block.draw[::stride] >= (fit.validation.limit if fit.validation else 0)
        sizes = stride * noise.size_histogram(np.sqrt(squares * precision)[is_heard])
    signs = generator(0, "sketch", block.number).choice([-1.0, 1.0], len(mean))
    return sizes, np.bincount(cell % SKETCH_SIZE, signs * mean, SKETCH_SIZE), len(mean)


def _slope_sums(fit: Bayes, block: Block, rows: Posterior) -> Array:
    if fit.validation is None:
        return np.zeros(2)
    validation = fit.validation.positions(block)
    row = block.row()[validation]
    column = block.column[validation]
    cell = np.arange(len(validation))
    mean, variance = predict(rows[row], fit.columns[column], cell, cell)
    added = mean - rows.mean[row, -1] - fit.columns.mean[column, -1]
    residual = fit.standardise(block.value[validation]) - mean
    weight = np.ones(len(validation)) if block.weight is None else block.weight[validation]
    # Under a Student law, an outlier says as little of the factors as it does in the fit.
    variance += 1 / fit.noise_precision(rows, row, column)
    weight = weight / (1 + residual**2 / (variance * fit.freedom))
    return np.array([residual + added, added]) @ (weight * added)


def _block_sums(fit: Bayes, block: Block, columns: Parameters) -> tuple[ColumnSums, _RowSums]:
    fit = fit.at(columns)
    rows, counts = fit.fit_rows(block), block.rows["count"]
    return _column_moments(fit, block, rows), _RowSums(
        population(rows.posterior.mean, rows.covariance, block.rows),
        noise.shape_evidence(rows.counts, fit.precision * rows.squares),
        rows.posterior.precision[counts > 0].sum(),
        # Student weights average 1 at the optimum, which their sum reaches sooner than the count.
        len(block.value) if rows.weight is None else rows.weight.sum(),
        _slope_sums(fit, block, rows.posterior),
        *_sampled_residuals(fit, block, rows.posterior),
    )


def _infer_columns(fit: Bayes, columns: Parameters, sums: Array) -> tuple[Parameters, _ColumnSums]:
    prior, counts = fit.column_prior, columns["count"]
    heard = counts * (1 - fit.validation.share) if fit.validation else counts
    mean, variance = (np.empty((len(counts), fit.rank + 1)) for _ in range(2))
    squares, total = np.empty(len(counts)), np.zeros(prior.covariance.shape)
    precision = fit.precision * fit.weight_of(columns["_precision"])
    step = ids_per_run(fit.rank + 2)
    for start in range(0, len(counts), step):
        run = slice(start, start + step)
        found = infer(sums[run], select(columns, run), prior, precision[run])
        mean[run], variance[run], squares[run] = found.mean, found.variance, found.squares
        total += found.covariance @ (counts[run] > 0)
    if fit.relaxation > 1:
        mean += (fit.relaxation - 1) * (mean - columns["_mean"]) * (counts > 0)[:, None]
    own = prior.precision(heard, fit.precision * squares)
    affine = np.column_stack([mean, np.ones(len(mean))])
    return {"_mean": mean, "_variance": variance, "_precision": own}, _ColumnSums(
        population(mean, total, columns),
        noise.shape_evidence(heard, fit.precision * squares),
        own[counts > 0].sum(),
        (affine.T * counts) @ affine,
        float(fit.weight_of(own) @ squares),
    )


def sweep(blocks: Blocks[Block], fit: Bayes) -> BayesSweep:
    width = (fit.rank + 2) * (fit.rank + 3) // 2
    send, receive = partial(_block_sums, fit), partial(_infer_columns, fit)
    step = Exchange(send, receive, width, POSTERIOR, fit.dtype)
    table, rows, columns = fit.table.exchange(blocks, step)
    # The ids' own precisions average 1, so their means move into the shared one.
    row_level, column_level = (side.precision / side.population[0, 0] for side in (rows, columns))
    precision = rows.weight / (columns.squares + 1e-300)
    precision *= row_level * column_level if fit.weighs_ids else 1
    table = table.map(lambda new: {"_precision": new["_precision"] / column_level})
    shapes = [noise.likeliest_shape(side.shape_evidence) for side in (rows, columns)]
    freedom = np.inf if rows.residual_sizes is None else noise.fit_student(rows.residual_sizes)[0]
    crossed, squares = rows.slope_sums
    return BayesSweep(
        fit=replace(fit, table=table, freedom=freedom),
        precision=float(min(precision, MAX_PRECISION)),
        shapes=(shapes[0], shapes[1]),
        populations=(rows.population, columns.population, columns.entry_moments),
        sketch=rows.sketch / np.sqrt(rows.sketched),
        factor_slope=float(crossed / (squares + 1e-300)),
    )

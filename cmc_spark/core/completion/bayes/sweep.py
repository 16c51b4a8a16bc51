"""One iteration: tasks infer their rows and sum each column's moments, which give the columns."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cmc_spark.core.completion.bayes import noise
from cmc_spark.core.completion.bayes.inference import infer
from cmc_spark.core.completion.bayes.model import POSTERIOR, Bayes, Rows
from cmc_spark.core.completion.bayes.moments import moments, owners_per_run
from cmc_spark.core.completion.bayes.posterior import (
    Posterior,
    predict,
)
from cmc_spark.core.completion.bayes.priors import population
from cmc_spark.core.matrix.block import Block, generator
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.collection import Blocks, Sums
from cmc_spark.core.matrix.columns import Exchange, Pieces

RESIDUALS_PER_BLOCK = 30_000
SKETCH_SIZE = 1_024
# Keeps an exact fit solvable, in units of the values' spread.
MAX_PRECISION = 1e9


@dataclass(frozen=True)
class Swept:
    """The fit with new columns, and what the sweep found for its noise and priors."""

    fit: Bayes
    precision: float
    freedom: float
    shapes: tuple[float, float]  # of rows and columns
    populations: tuple[Array, Array, Array]  # of rows, columns, and the entries' columns
    sketch: Array  # of some entries' predictions; its squared change is their mean squared change


def _column_moments(fit: Bayes, block: Block, rows: Rows) -> Pieces:
    value = fit.standardise(block.value.take(block.by_column))
    weight = None if rows.weight is None else rows.weight.take(block.by_column)
    return moments(block.column_segments(), fit.message(rows.posterior), value, weight, fit.dtype)


def _sampled_residuals(fit: Bayes, block: Block, rows: Posterior) -> Sums:
    stride = len(block.value) // RESIDUALS_PER_BLOCK + 1
    row, column = block.row()[::stride], block.column[::stride]
    cell = np.arange(len(row))
    mean, variance = predict(rows[row], fit.columns[column], cell, cell)
    # With the posterior variance, the residuals of thin ids do not pass for a peak at zero.
    squares = (fit.standardise(block.value[::stride]) - mean) ** 2 + variance
    precision = fit.noise_precision(rows, row, column)
    if block.weight is not None:
        precision *= block.weight[::stride] / fit.mean_weight
    signs = generator(0, "sketch", block.number).choice([-1.0, 1.0], len(mean))
    return {
        "sizes": stride * noise.size_histogram(np.sqrt(squares * precision)),
        "sketch": np.bincount(cell % SKETCH_SIZE, signs * mean, SKETCH_SIZE),
        "sketched": len(mean),
    }


def _block_sums(fit: Bayes, block: Block, columns: Terms) -> tuple[Pieces, Sums]:
    fit = fit.at(columns)
    rows, counts = fit.fit_rows(block), block.rows["count"]
    return _column_moments(fit, block, rows), {
        "rows": population(rows.posterior.mean, rows.covariance, counts),
        "row_shapes": noise.shape_evidence(counts, fit.precision * rows.squares),
        **_sampled_residuals(fit, block, rows.posterior),
        "row_precision": rows.posterior.precision[counts > 0].sum(),
        # Student weights average 1 at the optimum, which their sum reaches sooner than the count.
        "weight": len(block.value) if rows.weight is None else rows.weight.sum(),
    }


def _infer_columns(fit: Bayes, columns: Terms, sums: Array) -> tuple[Terms, Sums]:
    prior, counts = fit.column_prior, columns["count"]
    mean, variance = (np.empty((len(counts), fit.rank + 1)) for _ in range(2))
    squares, total = np.empty(len(counts)), np.zeros(prior.covariance.shape)
    precision = fit.precision * fit.weight_of(columns["_precision"])
    step = owners_per_run(fit.rank + 2)
    for start in range(0, len(counts), step):
        run = slice(start, start + step)
        found = infer(sums[run], counts[run], prior, precision[run])
        mean[run], variance[run], squares[run] = found.mean, found.variance, found.squares
        total += found.covariance @ (counts[run] > 0)
    own = prior.precision(counts, fit.precision * squares)
    affine = np.column_stack([mean, np.ones(len(mean))])
    return {"_mean": mean, "_variance": variance, "_precision": own}, {
        "columns": population(mean, total, counts),
        "entries": (affine.T * counts) @ affine,
        "column_shapes": noise.shape_evidence(counts, fit.precision * squares),
        "column_precision": own[counts > 0].sum(),
        "squares": fit.weight_of(own) @ squares,
    }


def sweep(blocks: Blocks[Block], fit: Bayes) -> Swept:
    width = (fit.rank + 2) * (fit.rank + 3) // 2
    send, receive = partial(_block_sums, fit), partial(_infer_columns, fit)
    table, sums = fit.table.exchange(blocks, Exchange(send, receive, width, POSTERIOR, fit.dtype))
    # The ids' own precisions average 1, so their means move into the shared one.
    row_level = sums["row_precision"] / sums["rows"][0, 0]
    column_level = sums["column_precision"] / sums["columns"][0, 0]
    precision = sums["weight"] / (sums["squares"] + 1e-300)
    precision *= row_level * column_level if fit.weighs_ids else 1
    table = table.map(lambda new: {"_precision": new["_precision"] / column_level})
    shapes = [noise.likeliest_shape(sums[name]) for name in ("row_shapes", "column_shapes")]
    return Swept(
        fit=replace(fit, table=table),
        precision=float(min(precision, MAX_PRECISION)),
        freedom=noise.fit_student(sums["sizes"])[0],
        shapes=(shapes[0], shapes[1]),
        populations=(sums["rows"], sums["columns"], sums["entries"]),
        sketch=sums["sketch"] / np.sqrt(sums["sketched"]),
    )

"""One iteration: tasks infer their rows and sum each column's moments; the driver does the rest."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cmc_spark.core.completion.bayes import noise
from cmc_spark.core.completion.bayes.model import Bayes, Rows
from cmc_spark.core.completion.bayes.posterior import (
    Posterior,
    infer,
    moments,
    owners_per_run,
    predict,
)
from cmc_spark.core.completion.bayes.priors import population
from cmc_spark.core.factorization.sweep import MAX_EQUATION_BYTES
from cmc_spark.core.matrix.block import Block, Segments, generator
from cmc_spark.core.matrix.cells import Array
from cmc_spark.core.matrix.collection import Blocks, Sums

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
    shapes: tuple[float, float]  # of rows and columns, like the next
    populations: tuple[Array, Array]
    sketch: Array  # of some entries' predictions; its squared change is their mean squared change


def _column_moments(fit: Bayes, block: Block, rows: Rows, columns: range) -> Array:
    """Upper triangles, for one stretch of the columns."""
    segments, order, entries = block.column_segments(), block.column_order, block.by_column
    if len(columns) < block.n_columns:
        is_inside = (order >= columns.start) & (order < columns.stop)
        has_entry = np.repeat(is_inside, segments.counts)
        segments = Segments(segments.counts[is_inside], segments.partner[has_entry])
        order, entries = order[is_inside] - columns.start, entries[has_entry]
    width = fit.rank + 2
    upper = np.ravel_multi_index(np.triu_indices(width), (width, width))
    packed: Array = np.empty((len(columns), len(upper)), fit.dtype)
    value = fit.standardise(block.value.take(entries))
    weight = None if rows.weight is None else rows.weight.take(entries)
    for run, sums in moments(segments, fit.message(rows.posterior), value, weight, fit.dtype):
        packed[order[run]] = sums.reshape(len(sums), -1).take(upper, axis=1)
    return packed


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


def _block_sums(fit: Bayes, columns: range, block: Block) -> Sums:
    rows, counts = fit.fit_rows(block), block.rows["count"]
    return {
        "moments": _column_moments(fit, block, rows, columns),
        "population": population(rows.posterior.mean, rows.covariance, counts),
        "shapes": noise.shape_evidence(counts, fit.precision * rows.squares),
        **_sampled_residuals(fit, block, rows.posterior),
        "row_precision": rows.posterior.precision[counts > 0].sum(),
        # Student weights average 1 at the optimum, which their sum reaches sooner than the count.
        "weight": len(block.value) if rows.weight is None else rows.weight.sum(),
    }


def _stretches(fit: Bayes) -> list[range]:
    """As many columns at a time as a task's result holds. Nearly always that is all of them."""
    size, width = len(fit.columns.mean), fit.rank + 2
    step = max(2 * MAX_EQUATION_BYTES // (np.dtype(fit.dtype).itemsize * width * (width + 1)), 1)
    return [range(start, min(start + step, size)) for start in range(0, size, step)]


def sweep(blocks: Blocks[Block], counts: Array, fit: Bayes) -> Swept:
    old, prior, width = fit.columns, fit.column_prior, fit.rank + 2
    first, second = np.triu_indices(width)
    unpack = np.zeros((width, width), int)
    unpack[first, second] = unpack[second, first] = np.arange(len(first))
    mean, variance, squares = (
        np.empty_like(old.mean),
        np.empty_like(old.mean),
        np.empty(len(counts)),
    )
    total, step = np.zeros(prior.covariance.shape), owners_per_run(width)
    for columns in _stretches(fit):
        sums = blocks.total(partial(_block_sums, fit, columns))
        for start in range(0, len(columns), step):
            part = sums["moments"][start : start + step].take(unpack, axis=1)
            run = slice(columns.start + start, columns.start + start + len(part))
            found = infer(
                part, counts[run], prior, fit.precision * fit.weight_of(old.precision[run])
            )
            mean[run], variance[run], squares[run] = found.mean, found.variance, found.squares
            total += np.tensordot(counts[run] > 0, found.covariance, 1)

    own = prior.precision(counts, fit.precision * squares)
    # The ids' own precisions average 1, so their means move into the shared one.
    levels = sums["row_precision"] / sums["population"][0, 0], own[counts > 0].mean()
    precision = sums["weight"] / (fit.weight_of(own) @ squares + 1e-300)
    precision *= levels[0] * levels[1] if fit.weighs_ids else 1
    evidence = sums["shapes"], noise.shape_evidence(counts, fit.precision * squares)
    return Swept(
        fit=replace(fit, columns=Posterior(mean, variance, own / levels[1])),
        precision=float(min(precision, MAX_PRECISION)),
        freedom=noise.fit_student(sums["sizes"])[0],
        shapes=(noise.likeliest_shape(evidence[0]), noise.likeliest_shape(evidence[1])),
        populations=(sums["population"], population(mean, total, counts)),
        sketch=sums["sketch"] / np.sqrt(sums["sketched"]),
    )

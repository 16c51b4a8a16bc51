"""One iteration of alternating least squares: a single pass over the blocks."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import ColumnSums, Exchange
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.factorization.least_squares import normal_equations, solve_normal_equations
from cmc_spark.solvers.factorization.model import Factorization, RowFit

_RESIDUAL_BINS = np.geomspace(1e-6, 1e6, 2_001)


@dataclass(frozen=True)
class AlsSweep:
    """The new fit, and the training error that the previous one had."""

    fit: Factorization
    mean_square: float
    median_residual: float
    singular_values: Array = field(default_factory=lambda: np.zeros(0))


class _Errors(NamedTuple):
    entries: int
    squares: float
    sizes: Array  # a histogram of the residuals


class _SideSums(NamedTuple):
    gram: Array
    bias_moments: Array


def _side_sums(
    fit: Factorization, factors: Array, bias: Array, counts: Array, side: int
) -> _SideSums:
    gram = (factors.T * fit.penalty_weights(counts)) @ factors
    return _SideSums(gram, _bias_moments(fit, bias, counts, side))


def _block_sums(
    fit: Factorization, block: Block, columns: Parameters
) -> tuple[ColumnSums, tuple[_SideSums, _Errors]]:
    rows, counts = fit.at(columns).fit_rows(block), block.rows["count"]
    target = rows.target - np.repeat(fit.offset + rows.bias, counts)
    equations = normal_equations(
        block.column_segments(),
        fit.design(rows.factors),
        target.take(block.by_column),
        None if rows.weight is None else rows.weight.take(block.by_column),
    )
    return equations, (_side_sums(fit, rows.factors, rows.bias, counts, 0), _error_sums(rows))


def _solve_columns(
    fit: Factorization, columns: Parameters, equations: Array
) -> tuple[Parameters, _SideSums]:
    counts = equations[:, -1]
    factors, bias = fit.split(solve_normal_equations(equations, fit.penalty(counts, 1)))
    return {"_factors": factors, "_bias": bias}, _side_sums(fit, factors, bias, counts, 1)


def _error_sums(rows: RowFit) -> _Errors:
    weighted = rows.residual if rows.weight is None else rows.residual * rows.weight
    stride = len(weighted) // 50_000 + 1
    sizes = np.abs(rows.residual[::stride]).clip(_RESIDUAL_BINS[0], _RESIDUAL_BINS[-1])
    histogram = stride * np.histogram(sizes, _RESIDUAL_BINS)[0]
    return _Errors(len(weighted), float(weighted @ rows.residual), histogram)


def _errors(sums: _Errors) -> tuple[float, float]:
    """Return the residuals' mean square and median size."""
    below = np.cumsum(sums.sizes)
    median = _RESIDUAL_BINS[np.searchsorted(below, below[-1] / 2) + 1]
    return float(sums.squares / max(sums.entries, 1)), float(median)


def measure(blocks: Blocks[Block], fit: Factorization) -> AlsSweep:
    """Return a fit's training error, without moving the fit."""
    return AlsSweep(fit, *_errors(blocks.total(lambda block: _error_sums(fit.fit_rows(block)))))


def _bias_moments(fit: Factorization, bias: Array, counts: Array, side: int) -> Array:
    """Return the number of rated ids, their biases' sum and squares, and their freedom."""
    ridge = fit.bias_ridges[side] if fit.bias_ridges else 1.0
    freedom = (counts / (counts + ridge)).sum()
    return np.array([np.count_nonzero(counts), bias.sum(), bias @ bias, freedom])


def sweep(blocks: Blocks[Block], fit: Factorization) -> AlsSweep:
    unknowns = fit.rank + (fit.bias_ridges is not None)
    step = Exchange(
        partial(_block_sums, fit),
        partial(_solve_columns, fit),
        width=unknowns * (unknowns + 3) // 2 + 1,
        reads=("_factors", "_bias"),
    )
    columns, (of_rows, errors), of_columns = fit.columns.exchange(blocks, step)
    column_map, singular_values = balance(of_rows.gram, of_columns.gram)
    mean_square, median = _errors(errors)
    columns = columns.map(lambda parameters: {"_factors": parameters["_factors"] @ column_map})
    fit = replace(fit, columns=columns)
    if fit.bias_ridges is not None:
        fit = _update_biases(fit, (of_rows, of_columns), mean_square)
    return AlsSweep(fit, mean_square, median, singular_values)


def _update_biases(
    fit: Factorization, sides: tuple[_SideSums, _SideSums], noise: float
) -> Factorization:
    """Move the biases' means into the offset, and set their ridges by empirical Bayes."""
    means, ridges = [], []
    for n_ids, total, squares, freedom in (side.bias_moments for side in sides):
        variance = (squares - total**2 / n_ids) / freedom
        means.append(total / n_ids)
        ridges.append(float(np.clip(noise / max(variance, 1e-12), 0.01, 1_000)))

    def centred(columns: Parameters) -> Parameters:
        return {"_bias": np.where(columns["count"] > 0, columns["_bias"] - means[1], 0.0)}

    return replace(
        fit,
        offset=fit.offset + float(sum(means)),
        columns=fit.columns.map(centred),
        bias_ridges=(ridges[0], ridges[1]),
    )


def balance(row_gram: Array, column_gram: Array) -> tuple[Array, Array]:
    """Return the map of V that makes the factors of UV' orthogonal, equally large and sorted.

    That minimises the penalty without changing a prediction, which plain ALS takes many sweeps to
    do. The singular values of UV' come second.
    """
    row_root = square_roots(row_gram)[0]
    column_root, column_inverse = square_roots(column_gram)
    _, singular_values, right = np.linalg.svd(row_root @ column_root)
    return column_inverse @ right.T * np.sqrt(singular_values), singular_values


def square_roots(gram: Array) -> tuple[Array, Array]:
    """Return a Gram matrix's square root, and that root's pseudo-inverse."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > max(1e-13 * values.max(initial=0), 1e-30)
    root, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return (vectors * root) @ vectors.T, (vectors / root) @ vectors.T

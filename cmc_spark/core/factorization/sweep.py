"""One iteration of alternating least squares: a single pass over the blocks."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cmc_spark.core.factorization.least_squares import normal_equations, solve_normal_equations
from cmc_spark.core.factorization.model import Factorization, RowFit
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.collection import Blocks, Sums
from cmc_spark.core.matrix.columns import Exchange, Pieces

_RESIDUAL_BINS = np.geomspace(1e-6, 1e6, 2_001)


@dataclass(frozen=True)
class Sweep:
    """The new fit, and the training error that the previous one had."""

    fit: Factorization
    mean_square: float
    median_residual: float
    singular_values: Array = field(default_factory=lambda: np.zeros(0))


def _block_sums(fit: Factorization, block: Block, columns: Terms) -> tuple[Pieces, Sums]:
    rows, counts = fit.at(columns).fit_rows(block), block.rows["count"]
    target = rows.target - np.repeat(fit.offset + rows.bias, counts)
    equations = normal_equations(
        block.column_segments(),
        fit.design(rows.factors),
        target.take(block.by_column),
        None if rows.weight is None else rows.weight.take(block.by_column),
    )
    return equations, _error_sums(rows) | {
        "row_gram": (rows.factors.T * fit.penalty_weights(counts)) @ rows.factors,
        "row_bias": _bias_moments(fit, rows.bias, counts, side=0),
    }


def _solve_columns(fit: Factorization, columns: Terms, equations: Array) -> tuple[Terms, Sums]:
    counts = equations[:, -1]
    factors, bias = fit.split(solve_normal_equations(equations, fit.penalty(counts, 1)))
    return {"_factors": factors, "_bias": bias}, {
        "column_gram": (factors.T * fit.penalty_weights(counts)) @ factors,
        "column_bias": _bias_moments(fit, bias, counts, side=1),
    }


def _error_sums(rows: RowFit) -> Sums:
    weighted = rows.residual if rows.weight is None else rows.residual * rows.weight
    stride = len(weighted) // 50_000 + 1
    sizes = np.abs(rows.residual[::stride]).clip(_RESIDUAL_BINS[0], _RESIDUAL_BINS[-1])
    return {
        "entries": len(weighted),
        "squares": weighted @ rows.residual,
        "sizes": stride * np.histogram(sizes, _RESIDUAL_BINS)[0],
    }


def _errors(sums: Sums) -> tuple[float, float]:
    """The residuals' mean square and median size."""
    below = np.cumsum(sums["sizes"])
    median = _RESIDUAL_BINS[np.searchsorted(below, below[-1] / 2) + 1]
    return float(sums["squares"] / max(sums["entries"], 1)), float(median)


def measure(blocks: Blocks[Block], fit: Factorization) -> Sweep:
    """A fit's training error, without moving it."""
    return Sweep(fit, *_errors(blocks.total(lambda block: _error_sums(fit.fit_rows(block)))))


def _bias_moments(fit: Factorization, bias: Array, counts: Array, side: int) -> Array:
    """Number of rated ids, sum and sum of squares of biases, and their degrees of freedom."""
    ridge = fit.bias_ridges[side] if fit.bias_ridges else 1.0
    freedom = (counts / (counts + ridge)).sum()
    return np.array([np.count_nonzero(counts), bias.sum(), bias @ bias, freedom])


def sweep(blocks: Blocks[Block], fit: Factorization) -> Sweep:
    unknowns = fit.rank + (fit.bias_ridges is not None)
    step = Exchange(
        partial(_block_sums, fit),
        partial(_solve_columns, fit),
        width=unknowns * (unknowns + 3) // 2 + 1,
        reads=("_factors", "_bias"),
    )
    columns, sums = fit.columns.exchange(blocks, step)
    column_map, singular_values = balance(sums["row_gram"], sums["column_gram"])
    mean_square, median = _errors(sums)
    columns = columns.map(lambda terms: {"_factors": terms["_factors"] @ column_map})
    fit = replace(fit, columns=columns)
    if fit.bias_ridges is not None:
        fit = _update_biases(fit, sums, mean_square)
    return Sweep(fit, mean_square, median, singular_values)


def _update_biases(fit: Factorization, sums: Sums, noise: float) -> Factorization:
    """Move the biases' means into the offset, and set their ridges by empirical Bayes."""
    means, ridges = [], []
    for n_ids, total, squares, freedom in (sums["row_bias"], sums["column_bias"]):
        variance = (squares - total**2 / n_ids) / freedom
        means.append(total / n_ids)
        ridges.append(float(np.clip(noise / max(variance, 1e-12), 0.01, 1_000)))

    def centred(columns: Terms) -> Terms:
        return {"_bias": np.where(columns["count"] > 0, columns["_bias"] - means[1], 0.0)}

    return replace(
        fit,
        offset=fit.offset + float(sum(means)),
        columns=fit.columns.map(centred),
        bias_ridges=(ridges[0], ridges[1]),
    )


def balance(row_gram: Array, column_gram: Array) -> tuple[Array, Array]:
    """The map of V that makes the factors of UV' orthogonal, equally large and sorted.

    That minimises the penalty without changing a prediction, which plain ALS takes many sweeps to
    do. The singular values of UV' come second.
    """
    row_root = square_roots(row_gram)[0]
    column_root, column_inverse = square_roots(column_gram)
    _, singular_values, right = np.linalg.svd(row_root @ column_root)
    return column_inverse @ right.T * np.sqrt(singular_values), singular_values


def square_roots(gram: Array) -> tuple[Array, Array]:
    """A Gram matrix's square root, and that root's pseudo-inverse."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > max(1e-13 * values.max(initial=0), 1e-30)
    root, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return (vectors * root) @ vectors.T, (vectors / root) @ vectors.T

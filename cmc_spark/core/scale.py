"""Scales: how uncertain a prediction is, beside the others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from cmc_spark.core.block import Block
from cmc_spark.core.blocks import Blocks, Sums
from cmc_spark.core.cells import Array, Cells, Terms
from cmc_spark.core.census import Census
from cmc_spark.core.solvers.factorization import Factorization, RowFit
from cmc_spark.core.solvers.sweep import square_roots

# Training residuals understate the error where data is thin, so nothing learned from them is
# left unbounded: not an id's noise level, nor its leverage, nor one residual's influence.
NOISE_BOUND = 3.0
LEVERAGE_BOUND = 30.0
RESIDUAL_BOUND = 4.0
MIN_PRIOR_COUNT = 8.0
# Keeps scores finite when the fit is exact, in units of the ratings' spread.
MIN_NOISE = 1e-6


class Scale(Protocol):
    def of(self, cells: Cells) -> Array: ...


@dataclass(frozen=True)
class Constant:
    def of(self, cells: Cells) -> Array:
        return np.array(1.0)


@dataclass(frozen=True)
class GivenScale:
    def of(self, cells: Cells) -> Array:
        return cells.given["scale"]


@dataclass(frozen=True)
class Leverage:
    """s^2 = sigma^2 (1 + (|U_i|^2 + |V_j|^2) / p), with U and V orthonormal (Chen et al., 2019)."""

    noise: float
    density: float

    def of(self, cells: Cells) -> Array:
        return self.noise * np.sqrt(1 + cells.sum("leverage") / self.density)


@dataclass(frozen=True)
class Adaptive:
    """s^2 = (sigma a_i b_j)^2 (1 + e_i l_j + l_i e_j)

    a and b are learned noise levels, l is leverage relative to the average id, and
    e = freedom / (count + prior_count) is how uncertain an id's factors are. With equal counts and
    noise levels this is the paper's scale.
    """

    noise: float
    row_freedom: float
    column_freedom: float
    prior_count: float

    def of(self, cells: Cells) -> Array:
        row_error = self.row_freedom / (cells.row("count") + self.prior_count)
        column_error = self.column_freedom / (cells.column("count") + self.prior_count)
        variance = row_error * _reach(cells.column("leverage"))
        variance += column_error * _reach(cells.row("leverage"))
        variance += 1
        scale = np.sqrt(variance, out=variance)
        scale *= self.noise * np.exp(cells.row("noise"))
        scale *= np.exp(cells.column("noise"))
        return scale


def _reach(leverage: Array) -> Array:
    # A thinly rated id has small factors because they are shrunk, not because they are known.
    return 0.5 + 0.5 * np.minimum(leverage, LEVERAGE_BOUND)


def _no_terms(block: Block, rows: RowFit) -> Terms:
    return {}


@dataclass(frozen=True)
class ScaleFit:
    model: Scale
    columns: Terms
    rows: Callable[[Block, RowFit], Terms] = _no_terms


def _leverage(factors: Array, gram: Array) -> Array:
    return np.square(factors @ square_roots(gram)[1]).sum(axis=1)


def _gram_and_squares(fit: Factorization, block: Block) -> Sums:
    rows = fit.fit_rows(block)
    return {"gram": rows.factors.T @ rows.factors, "squares": rows.residual @ rows.residual}


def fit_leverage(blocks: Blocks[Block], census: Census, fit: Factorization) -> ScaleFit:
    sums = blocks.total(partial(_gram_and_squares, fit))
    noise = max(float(np.sqrt(sums["squares"] / census.n_training)), MIN_NOISE)
    gram = sums["gram"]
    return ScaleFit(
        Leverage(noise * fit.spread, census.density),
        {"leverage": _leverage(fit.factors, fit.factors.T @ fit.factors)},
        lambda block, rows: {"leverage": _leverage(rows.factors, gram)},
    )


@dataclass(frozen=True)
class _Sizes:
    """Turns training residuals into evidence on the noise."""

    column_counts: Array
    freedom: float
    cap: float

    def of(self, block: Block, rows: RowFit) -> tuple[Array, Array]:
        """Each residual's size as if its entry had not been fitted, and its weight."""
        column_share = self.column_counts / (self.column_counts + self.freedom + 1e-9)
        unfitted = np.maximum((1 - rows.hat) * column_share.take(block.column), 1e-6)
        return np.minimum(np.abs(rows.residual) / np.sqrt(unfitted), self.cap), unfitted


def _noise_sums(fit: Factorization, sizes: _Sizes, block: Block) -> Sums:
    rows = fit.fit_rows(block, with_hat=True)
    size, weight = sizes.of(block, rows)
    weighted = size * weight
    return {
        "gram": rows.factors.T @ rows.factors,
        "squares": weighted @ size,
        "columns": np.stack([block.sum_by_column(weighted), block.sum_by_column(weight)]),
        "rows": _between(block.sum_by_row(weighted), block.sum_by_row(weight)),
    }


def _between(totals: Array, weights: Array) -> Array:
    """The number of ids with evidence, and the weighted sum of their squared means."""
    rated = weights > 0
    return np.array([rated.sum(), (totals[rated] ** 2 / weights[rated]).sum()])


def _prior_count(between: Array, mean: float, weight: float, squares: float) -> float:
    """Empirical Bayes: how many entries the pooled level is worth beside an id's own."""
    n_ids, mean_squares = between
    within = max(squares / weight - mean**2, 1e-18)
    variance = (mean_squares - weight * mean**2 - n_ids * within) / weight
    return max(within / max(variance, within * 1e-6), MIN_PRIOR_COUNT)


def _noise_level(totals: Array, weights: Array, mean: float, prior_count: float) -> Array:
    level = (totals / mean + prior_count) / (weights + prior_count)
    return np.log(level.clip(1 / NOISE_BOUND, NOISE_BOUND))


def _freedom(fit: Factorization, census: Census) -> float:
    """Parameters per id, less what regularisation takes away."""
    weights = fit.penalty_weights(census.column_counts)
    strength = np.linalg.eigvalsh((fit.factors.T * weights) @ fit.factors).clip(0)
    penalty = fit.reg_param * (census.n_training if fit.penalise_by_count else 1 / census.density)
    return float((strength / (strength + penalty + 1e-12)).sum()) + (fit.bias_ridges is not None)


def fit_adaptive(
    blocks: Blocks[Block], census: Census, fit: Factorization, median_residual: float
) -> ScaleFit:
    freedom = _freedom(fit, census)
    sizes = _Sizes(census.column_counts, freedom, RESIDUAL_BOUND * median_residual / 0.6745)
    sums = blocks.total(partial(_noise_sums, fit, sizes))
    weight, gram = sums["columns"][1].sum(), sums["gram"]
    mean = max(sums["columns"][0].sum() / weight, MIN_NOISE)
    row_prior = _prior_count(sums["rows"], mean, weight, sums["squares"])
    column_prior = _prior_count(_between(*sums["columns"]), mean, weight, sums["squares"])
    column_noise = _noise_level(sums["columns"][0], sums["columns"][1], mean, column_prior)
    noise = float(mean * np.sqrt(np.pi / 2))
    rank, n_rows = max(fit.rank, 1), census.n_rows

    def row_terms(block: Block, rows: RowFit) -> Terms:
        size, weight = sizes.of(block, rows)
        totals = block.sum_by_row(size * weight * np.exp(-column_noise).take(block.column))
        return {
            "noise": _noise_level(totals, block.sum_by_row(weight), mean, row_prior),
            "leverage": _leverage(rows.factors, gram) * n_rows / rank,
        }

    # An id without ratings is as uncertain as the ratings vary, whose standardised variance is 1.
    explained = max(1 / noise**2 - 1, 0.1)
    column_leverage = _leverage(fit.factors, fit.factors.T @ fit.factors) * census.n_columns / rank
    return ScaleFit(
        Adaptive(noise * fit.spread, freedom, freedom, max(freedom / explained, 0.1)),
        {"noise": column_noise, "leverage": column_leverage},
        row_terms,
    )

"""Learning a scale from the training residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cmc_spark.core.conformal.scales import Adaptive, Leverage, Scale
from cmc_spark.core.factorization.model import Factorization, RowFit
from cmc_spark.core.factorization.sweep import square_roots
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks, Sums

# Limits on an id's noise level, and on one residual's influence.
NOISE_BOUND = 3.0
RESIDUAL_BOUND = 4.0
SKEW_BOUND = 0.5
SKEW_EVIDENCE = 50.0
MIN_PRIOR_COUNT = 8.0
# Keeps scores finite when the fit is exact, in units of the ratings' spread.
MIN_NOISE = 1e-6
_SIGNED_BINS = 400


def _no_terms(block: Block, rows: RowFit) -> Terms:
    return {}


@dataclass(frozen=True)
class ScaleFit:
    model: Scale
    columns: Terms
    rows: Callable[[Block, RowFit], Terms] = _no_terms
    skew: float = 0.0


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
    fitted = (fit.standardise(block.value) - rows.residual).clip(-3, 3)
    signed = np.copysign(size, rows.residual) / sizes.cap
    bins = ((signed + 1) * (_SIGNED_BINS / 2 - 1e-6)).astype(np.int64)
    return {
        "trend": np.array([weight @ fitted, weight @ fitted**2, weighted @ fitted]),
        "signed": np.bincount(bins, weight, _SIGNED_BINS),
        "gram": rows.factors.T @ rows.factors,
        "squares": weighted @ size,
        "columns": np.stack([block.sum_by_column(weighted), block.sum_by_column(weight)]),
        "rows": _between(block.sum_by_row(weighted), block.sum_by_row(weight)),
    }


def _between(totals: Array, weights: Array) -> Array:
    """Sums over the ids with enough evidence: the many with less would drown their differences."""
    rated = weights > MIN_PRIOR_COUNT
    totals, weights = totals[rated], weights[rated]
    return np.array([len(totals), (totals**2 / weights).sum(), totals.sum(), weights.sum()])


def _prior_count(between: Array, mean: float, weight: float, squares: float) -> float:
    """Empirical Bayes: how many entries the pooled level is worth beside an id's own."""
    n_ids, mean_squares, total, their_weight = between + 1e-12
    within = max(squares / weight - mean**2, 1e-18)
    variance = (mean_squares - total**2 / their_weight - n_ids * within) / their_weight
    return max(within / max(variance, within * 1e-6), MIN_PRIOR_COUNT)


def _noise_level(totals: Array, weights: Array, mean: float, prior_count: float) -> Array:
    level = (totals / mean + prior_count) / (weights + prior_count)
    return np.log(level.clip(1 / NOISE_BOUND, NOISE_BOUND))


def _trend(sums: Array, mean: float, weight: float, squares: float) -> tuple[float, float]:
    """The mean prediction, and how residuals grow with it: zero unless plainly more than chance."""
    centre, second, product = sums / weight
    variance = max(second - centre**2, 1e-12)
    slope = (product - centre * mean) / variance
    error = np.sqrt(max(squares / weight - mean**2, 0) / (weight * variance))
    # Halved, because the ids' own noise levels explain part of the same trend.
    return float(centre), float(slope / mean / 2) if abs(slope) > 4 * error else 0.0


def _skew(signed: Array) -> float:
    """How much further the upper 5% of residuals reach than the lower 5%, shrunk towards zero.

    People's choice of what to rate thins one tail, so a faint skew is not trusted to carry over
    to the missing cells.
    """
    edges = np.linspace(-1, 1, _SIGNED_BINS + 1)
    low, high = np.interp([0.05, 0.95], np.append(0, np.cumsum(signed)) / signed.sum(), edges)
    skew = float((high + low) / (high - low))
    trust = max(1 - SKEW_EVIDENCE / (skew**2 * signed.sum() + 1e-12), 0)
    return float(np.clip(skew * trust, -SKEW_BOUND, SKEW_BOUND))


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
    # The part of an id's error that lies in its bias is the same whatever its partner's leverage.
    in_factors = 1 - (fit.bias_ridges is not None) / max(freedom, 1.0)

    def relative(factors: Array, gram: Array, n_ids: int) -> Array:
        return 1 + in_factors * (_leverage(factors, gram) * n_ids / max(fit.rank, 1) - 1)

    def row_terms(block: Block, rows: RowFit) -> Terms:
        size, weight = sizes.of(block, rows)
        totals = block.sum_by_row(size * weight * np.exp(-column_noise).take(block.column))
        return {
            "noise": _noise_level(totals, block.sum_by_row(weight), mean, row_prior),
            "leverage": relative(rows.factors, gram, census.n_rows),
        }

    # An id without ratings is as uncertain as the ratings vary, whose standardised variance is 1.
    explained = max(1 / noise**2 - 1, 0.1)
    column_leverage = relative(fit.factors, fit.factors.T @ fit.factors, census.n_columns)
    centre, slope = _trend(sums["trend"], mean, weight, sums["squares"])
    scale = Adaptive(
        noise=noise * fit.spread,
        freedom=freedom,
        prior_count=max(freedom / explained, 0.1),
        centre=fit.centre + centre * fit.spread,
        slope=slope / fit.spread,
    )
    columns = {"noise": column_noise, "leverage": column_leverage}
    return ScaleFit(scale, columns, row_terms, _skew(sums["signed"]))

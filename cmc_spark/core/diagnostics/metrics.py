"""How a prediction region fares against a true value."""

import numpy as np
from scipy.special import betaincinv, stdtrit

from cmc_spark.core.conformal.forecast import Interval
from cmc_spark.core.matrix.records import Array


def interval_score(region: Interval, value: Array, level: float) -> Array:
    """Return length + (2 / alpha) x the distance by which the value is missed (Winkler, 1972)."""
    missed_by = np.maximum(np.maximum(region.lower - value, value - region.upper), 0)
    return region.size + 2 / (1 - level) * missed_by


def weighted_mean(values: Array, weights: Array) -> float | None:
    """Return the mean of the finite values, or None without any."""
    finite = np.isfinite(values)
    total = weights[finite].sum()
    return float(values[finite] @ weights[finite] / total) if total > 0 else None


def effective_size(weights: Array) -> float:
    """Return the number of equal weights that would give a mean as precise (Kish, 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def binomial_interval(hits: float, size: float) -> list[float]:
    """Return Clopper and Pearson's 95% interval for a share."""
    low = float(betaincinv(hits, size - hits + 1, 0.025)) if hits > 0 else 0.0
    return [low, float(betaincinv(hits + 1, size - hits, 0.975)) if hits < size else 1.0]


def mean_interval(mean: float | None, spread: float | None, size: int) -> list[float] | None:
    """Return Student's 95% interval for a mean, or None with fewer than two values."""
    if mean is None or spread is None or size < 2:
        return None
    margin = float(stdtrit(size - 1, 0.975)) * spread / size**0.5
    return [mean - margin, mean + margin]

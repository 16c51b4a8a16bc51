"""How a prediction region fares against a true value."""

from typing import cast

import numpy as np
from scipy.special import betaincinv, stdtrit

from cmc_spark.conformal.forecast import Interval, Region
from cmc_spark.matrix.records import Array


def interval_score(region: Interval, value: Array, level: float) -> Array:
    """Return length + (2 / alpha) x the distance by which the value is missed (Winkler, 1972)."""
    missed_by = np.maximum(np.maximum(region.lower - value, value - region.upper), 0)
    return region.size + 2 / (1 - level) * missed_by


def region_figures(region: Region, value: Array, level: float) -> dict[str, Array]:
    """Return each cell's part in the figures of its region. An undefined one is infinite."""
    is_interval = isinstance(region, Interval)
    undefined = np.full(len(value), np.inf)
    return {
        "coverage": region.covers(value).astype(float),
        "mean_length": region.size,
        "interval_score": interval_score(cast(Interval, region), value, level)
        if is_interval
        else undefined,
        "unbounded_share": np.isinf(region.size).astype(float),
    }


def ndcg(user: Array, position: Array, possible: Array, k: int) -> Array:
    """Return each user's NDCG at k, from the positions of its listed hits and its possible hits."""
    discounts = 1 / np.log2(np.arange(2, min(k, possible.max(initial=1)) + 2))
    ideal = np.cumsum(discounts)[possible.clip(1, len(discounts)) - 1]
    return np.bincount(user, 1 / np.log2(position + 1), len(possible)) / ideal


def weighted_mean(values: Array, weights: Array) -> float | None:
    """Return the mean of the finite values, or None without any."""
    finite = np.isfinite(values)
    total = weights[finite].sum()
    return float(values[finite] @ weights[finite] / total) if total > 0 else None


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

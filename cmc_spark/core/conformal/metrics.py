"""How a prediction region fares against a true value."""

import numpy as np
from scipy.special import betaincinv

from cmc_spark.core.matrix.cells import Array, Terms


def size(region: Terms) -> Array:
    """An interval's length, or a set's number of labels."""
    if "labels" in region:
        return region["labels"].sum(axis=-1).astype(float)
    return region["upper"] - region["lower"]


def covers(region: Terms, value: Array) -> Array:
    if "labels" in region:
        position = value.astype(np.int64)
        return region["labels"][np.arange(len(value)), position] & (position >= 0)
    return (region["lower"] <= value) & (value <= region["upper"])


def interval_score(region: Terms, value: Array, level: float) -> Array:
    """Length + (2 / alpha) x the distance by which the value is missed (Winkler, 1972)."""
    missed_by = np.maximum(np.maximum(region["lower"] - value, value - region["upper"]), 0)
    return size(region) + 2 / (1 - level) * missed_by


def weighted_mean(values: Array, weights: Array) -> float | None:
    """The mean of the finite values, or None without any."""
    finite = np.isfinite(values)
    total = weights[finite].sum()
    return float(values[finite] @ weights[finite] / total) if total > 0 else None


def effective_size(weights: Array) -> float:
    """How many equal weights these are worth."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def binomial_interval(hits: float, size: float) -> list[float]:
    """Clopper and Pearson's 95% interval."""
    low = float(betaincinv(hits, size - hits + 1, 0.025)) if hits > 0 else 0.0
    return [low, float(betaincinv(hits + 1, size - hits, 0.975)) if hits < size else 1.0]

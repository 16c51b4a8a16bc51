"""Benjamini and Hochberg's rule, over more p-values than one process holds."""

import numpy as np

from cmc_spark.core.conformal.curve import round_up
from cmc_spark.core.matrix.records import Array

# A p-value keeps so many bits and is no smaller than this, so that the driver can count each.
P_BITS, LEAST_P = 12, 2.0**-64


def countable(p_values: Array) -> Array:
    return round_up(p_values.clip(LEAST_P, 1), P_BITS)


def discovery_limit(p_values: Array, counts: Array, rate: float) -> float:
    """Return the largest p-value that the rule accepts, or -1 for none."""
    order = np.argsort(p_values)
    is_accepted = p_values[order] * counts.sum() <= rate * np.cumsum(counts[order])
    return float(p_values[order][is_accepted].max(initial=-1))

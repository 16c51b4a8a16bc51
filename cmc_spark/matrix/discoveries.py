"""Benjamini and Hochberg's rule, and the gross errors that it finds among many sound ones."""

import numpy as np
from scipy.special import stdtr, stdtrit

from cmc_spark.matrix.records import Array

# The false discovery rate at which errors are taken for gross.
GROSS_RATE = 0.05
# Up to a fifth of the errors may be gross and leave these two quantiles to the sound ones.
BODY_QUANTILES = np.array([0.5, 0.8])
# The body says little of the tail, so that is taken to be no lighter than the last of these laws'.
STUDENT_FREEDOMS = np.geomspace(0.25, 4, 50)


def discovery_limit(p_values: Array, counts: Array, rate: float) -> float:
    """Return the largest p-value that the rule accepts, or -1 for none."""
    order = np.argsort(p_values)
    is_accepted = p_values[order] * counts.sum() <= rate * np.cumsum(counts[order])
    return float(p_values[order][is_accepted].max(initial=-1))


def is_discovery(p_values: Array) -> Array:
    return p_values <= discovery_limit(p_values, np.ones(len(p_values)), GROSS_RATE)


def is_beyond_body(sizes: Array) -> Array:
    """Mark the errors that a Student law through the sizes' BODY_QUANTILES would not reach."""
    near, far = np.quantile(sizes, BODY_QUANTILES)
    if not near > 0:
        return np.zeros(len(sizes), bool)
    quantiles = stdtrit(STUDENT_FREEDOMS[:, None], (1 + BODY_QUANTILES) / 2)
    law = np.abs(np.log(quantiles[:, 1] / quantiles[:, 0] * near / far)).argmin()
    return is_discovery(2 * stdtr(STUDENT_FREEDOMS[law], -sizes * quantiles[law, 1] / far))

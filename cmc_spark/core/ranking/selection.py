"""Calibration for cells that were chosen for being the best (Jin and Ren, 2024).

The calibration entries that count are those that would have been chosen had they been missing.
"""

import numpy as np

from cmc_spark.core.matrix.records import Array
from cmc_spark.core.ranking.relevance import ROUNDING

# With fewer equally weighted ratings, a 90% interval's coverage strays by over 6 points.
MIN_SELECTED_SIZE = 100


def shortest_ample_list(ahead: Array, odds: Array, k: int) -> int | None:
    """Return the least length from k whose calibration entries are worth MIN_SELECTED_SIZE.

    `ahead` counts the missing cells that each entry's list has before it. No rating is looked at.
    """
    order = np.argsort(ahead, kind="stable")
    lengths, weights = np.maximum(ahead[order] + 1, k), odds[order]
    is_ample = np.cumsum(weights) ** 2 >= MIN_SELECTED_SIZE * np.cumsum(weights**2) * (1 - ROUNDING)
    found = lengths[is_ample & (weights > 0) & (np.diff(lengths, append=-1) != 0)]
    return int(found[0]) if len(found) else None

"""Calibration for cells that were chosen for being the best (Jin and Ren, 2024).

The calibration entries that count are those that would have been chosen had they been missing.
"""

import numpy as np

from cmc_spark.core.matrix.records import Array
from cmc_spark.core.ranking.relevance import ROUNDING

# With fewer equally weighted ratings, a 90% interval's coverage strays by over 6 points.
MIN_SELECTED_SIZE = 100
# A longer list's entries must bound this share of the cells that were searched. The confidence is
# the usual one and not the model's, so that one calibration serves every level.
BOUNDED_SHARE, BOUNDED_CONFIDENCE = 0.9, 0.9


def shortest_ample_list(ahead: Array, odds: Array, k: int) -> int | None:
    """Return the least length from k whose calibration entries are worth MIN_SELECTED_SIZE.

    `ahead` counts the missing cells that each entry's list has before it. No rating is looked at.
    A list that needs lengthening holds rarer cells than its few entries show, and those would be
    unbounded. So its entries must also outweigh the odds of most of the cells that were searched.
    """
    if not odds.any():
        return None
    order, rising = np.argsort(ahead, kind="stable"), np.sort(odds)
    lengths, weights = np.maximum(ahead[order] + 1, k), odds[order]
    totals, rare = (
        np.cumsum(weights),
        rising[np.searchsorted(np.cumsum(rising), BOUNDED_SHARE * odds.sum())],
    )
    is_ample = totals**2 >= MIN_SELECTED_SIZE * np.cumsum(weights**2) * (1 - ROUNDING)
    is_ample &= (lengths == k) | (totals / (totals + rare) >= BOUNDED_CONFIDENCE)
    found = lengths[is_ample & (weights > 0) & (np.diff(lengths, append=-1) != 0)]
    return int(found[0]) if len(found) else None

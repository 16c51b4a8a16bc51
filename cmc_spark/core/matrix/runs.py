"""Whether the gaps in some series come in runs, and how long the held-out runs must then be."""

import numpy as np

from cmc_spark.core.matrix.records import Array

# Gaps come in runs if a missing cell's gap is so many times as long as chance would make it.
EXCESS = 2.0
N_LENGTHS = 8
# A series is cut into at least so many runs, so that nearly each one keeps some to train on.
LEAST_RUNS = 5


def run_lengths(series: Array, place: Array, n_places: int) -> list[int]:
    """Return the lengths of the gaps that equal shares of the missing cells lie in, or none.

    Each observed cell has its series' number, and its date's place among all dates. What lies
    before a series' first cell or after its last is no gap.
    """
    series, place = np.divmod(np.unique(series.astype(np.int64) * n_places + place), n_places)
    is_inside = np.diff(series) == 0
    gap, owner = np.diff(place)[is_inside] - 1, series[1:][is_inside]
    # Where cells go missing one by one, a series' gaps are geometric, with squares of m + 2m².
    n_gaps, missing = np.bincount(owner), np.bincount(owner, gap)
    by_chance = (missing + 2 * missing**2 / np.maximum(n_gaps, 1)).sum()
    if np.square(gap).sum() <= EXCESS * by_chance:
        return []
    gap = np.sort(gap)
    shares = (np.arange(N_LENGTHS) + 0.5) / N_LENGTHS
    lengths = gap[np.searchsorted(np.cumsum(gap), shares * gap.sum())]
    lengths = np.minimum(lengths, n_places // LEAST_RUNS)
    return lengths.tolist() if lengths[-1] > 1 else []

"""Whether the gaps in some series come in runs, and how long the held-out runs must then be."""

import numpy as np

from cmc_spark.matrix.records import Array

# Gaps come in runs if the first share of the missing cells lies in gaps so long that chance would
# put only the second share there.
LEAST_SHARE, CHANCE_SHARE = 0.25, 0.01
N_LENGTHS = 8
# A series is cut into at least so many runs, so that nearly each one keeps some to train on.
LEAST_RUNS = 5


def run_lengths(series: Array, place: Array, n_places: Array) -> list[int]:
    """Return the lengths of the gaps that equal shares of the missing cells lie in, or none.

    Each observed cell has its series' number, and its place among that series' `n_places` dates.
    A late start and an early end are gaps too.
    """
    numbers, width = np.arange(len(n_places)), n_places.max(initial=0) + 2
    series, place = np.r_[series, numbers, numbers], np.r_[place + 1, 0 * numbers, n_places + 1]
    series, place = np.divmod(np.unique(series.astype(np.int64) * width + place), width)
    is_inside = np.diff(series) == 0
    gap, owner = np.diff(place)[is_inside] - 1, series[1:][is_inside]
    # Where cells go missing one by one, each at this rate, a series' gaps are geometric.
    missing = np.bincount(owner, gap)[owner]
    rate = missing / (missing + np.bincount(owner)[owner])
    in_as_long = rate ** np.maximum(gap - 1, 0) * (gap * (1 - rate) + rate)
    if gap[in_as_long < CHANCE_SHARE].sum() <= LEAST_SHARE * gap.sum():
        return []
    gap = np.sort(gap)
    shares = (np.arange(N_LENGTHS) + 0.5) / N_LENGTHS
    lengths = gap[np.searchsorted(np.cumsum(gap), shares * gap.sum())]
    lengths = np.minimum(lengths, n_places.max() // LEAST_RUNS)
    return lengths.tolist() if lengths[-1] > 1 else []

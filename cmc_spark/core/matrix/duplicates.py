"""Resolving cells rated more than once. All copies of a cell share a side of the split."""

import numpy as np

from cmc_spark.core.matrix.cells import Terms, select


def resolve_duplicates(entries: Terms, n_columns: int, rule: str) -> Terms:
    """One entry per cell: the mean, or the latest by "time" and among ties the highest."""
    cell = entries["row"].astype(np.int64) * n_columns + entries["column"]
    time = entries.get("time", np.zeros(len(cell)))
    order = np.lexsort((entries["value"], time, cell))
    is_last = np.diff(cell[order], append=-1) != 0
    resolved = select(entries, order[is_last])
    if rule == "mean":
        owner = np.cumsum(is_last) - is_last
        for name in entries.keys() & {"value", "weight"}:
            resolved[name] = np.bincount(owner, entries[name][order]) / np.bincount(owner)
    return resolved

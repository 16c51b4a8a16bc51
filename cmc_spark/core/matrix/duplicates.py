"""Resolving cells rated more than once. All copies of a cell share a side of the split."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmc_spark.core.matrix.records import Array, Entries
from cmc_spark.core.settings import Settings
from cmc_spark.errors import InputError, counted


class Duplicates(NamedTuple):
    extra_ratings: int
    cells: int
    example: tuple[str, str]  # the ids of a row and a column


def resolve_duplicates(entries: Entries, n_columns: int, rule: str) -> Entries:
    """Return one entry per cell: the mean, the sum, or the latest and among ties the highest."""
    cell = entries.row.astype(np.int64) * n_columns + entries.column
    time = np.zeros(len(cell)) if entries.time is None else entries.time
    order = np.lexsort((entries.value, time, cell))
    is_last = np.diff(cell[order], append=-1) != 0
    resolved, position = entries[order[is_last]], np.cumsum(is_last) - is_last
    if rule not in ("mean", "sum"):
        return resolved

    def merged(values: Array) -> Array:
        return np.bincount(position, values[order]) / (
            np.bincount(position) if rule == "mean" else 1
        )

    weight = None if entries.weight is None else merged(entries.weight)
    return replace(resolved, value=merged(entries.value), weight=weight)


def duplicates_error(n_cells: int, example: tuple[str, str], settings: Settings) -> InputError:
    return InputError(
        f"The input has {counted(n_cells, 'duplicate cell')}, for example ({settings.user_col}="
        f"{example[0]!r}, {settings.item_col}={example[1]!r}). Resolve them with --duplicates "
        "mean, or --duplicates latest and a timestamp column."
    )

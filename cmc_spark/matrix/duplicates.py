"""Resolving cells rated more than once. All copies of a cell share a side of the split."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from cmc_spark.errors import InputError, counted
from cmc_spark.matrix.arrow import from_arrow, to_numpy, whole
from cmc_spark.matrix.block import CELL_BASE, Duplicates
from cmc_spark.matrix.records import SIDES, Array, Entries
from cmc_spark.options.settings import Settings


def resolve_duplicates(entries: Entries, rule: str) -> tuple[Entries, Duplicates | None]:
    """Return one entry per cell: the mean, the sum, or the latest and among ties the highest."""
    cell = entries.row.astype(np.int64) * CELL_BASE + entries.column
    time = np.zeros(len(cell)) if entries.time is None else entries.time
    order = np.lexsort((entries.value, time, cell))
    is_last = np.diff(cell[order], append=-1) != 0
    resolved, position = entries[order[is_last]], np.cumsum(is_last) - is_last
    if not len(repeated := cell[order[~is_last]]):
        return resolved, None
    found = Duplicates(len(repeated), len(np.unique(repeated)), divmod(int(repeated[0]), CELL_BASE))
    if rule not in ("mean", "sum"):
        return resolved, found

    def merged(values: Array) -> Array:
        sums = np.bincount(position, values[order])
        return sums / np.bincount(position) if rule == "mean" else sums

    weight = None if entries.weight is None else merged(entries.weight)
    return replace(resolved, value=merged(entries.value), weight=weight), found


def duplicates_error(n_cells: int, example: tuple[str, str], settings: Settings) -> InputError:
    return InputError(
        f"The input has {counted(n_cells, 'duplicate cell')}, for example ({settings.user_col}="
        f"{example[0]!r}, {settings.item_col}={example[1]!r}). Resolve them with --duplicates "
        "mean, or --duplicates latest and a timestamp column."
    )


def one_per_cell(table: pa.Table, settings: Settings) -> tuple[pa.Table, int]:
    """Return a table of ratings with its repeats resolved, and the number of those."""
    user, item = (whole(table[side]).dictionary_encode() for side in SIDES)
    given = Entries(to_numpy(user.indices), to_numpy(item.indices), **from_arrow(table, SIDES))
    entries, found = resolve_duplicates(given, settings.duplicate_rule)
    if found and settings.duplicate_rule == "error":
        example = str(user.dictionary[found.example[0]]), str(item.dictionary[found.example[1]])
        raise duplicates_error(found.cells, example, settings)
    arrays = entries.arrays()
    ids = {
        "user": user.dictionary.take(arrays.pop("row")),
        "item": item.dictionary.take(arrays.pop("column")),
    }
    return pa.table(ids | arrays), found.extra_ratings if found else 0

"""Ratings that are given to a fitted model, placed in an excerpt of its tables."""

import numpy as np
import pyarrow as pa

from cmc_spark.core.matrix.arrow import from_arrow, to_numpy, whole
from cmc_spark.core.matrix.block import CELL_BASE
from cmc_spark.core.matrix.duplicates import duplicates_error, resolve_duplicates
from cmc_spark.core.matrix.records import Entries
from cmc_spark.core.memory.excerpt import Excerpt, cell_keys
from cmc_spark.core.settings import Settings


def one_per_cell(table: pa.Table, settings: Settings) -> tuple[pa.Table, int]:
    """Return the ratings with their repeats resolved, and the number of those."""
    user, item = (whole(table[side]).dictionary_encode() for side in ("user", "item"))
    given = Entries(
        to_numpy(user.indices), to_numpy(item.indices), **from_arrow(table, ("user", "item"))
    )
    entries = resolve_duplicates(given, len(item.dictionary), settings.duplicate_rule)
    if (extra := len(given.row) - len(entries.row)) and settings.duplicate_rule == "error":
        cells, counts = np.unique(cell_keys(given), return_counts=True)
        row, column = divmod(int(cells[counts.argmax()]), CELL_BASE)
        example = str(user.dictionary[row]), str(item.dictionary[column])
        raise duplicates_error(int((counts > 1).sum()), example, settings)
    arrays = entries.arrays()
    ids = {
        "user": user.dictionary.take(arrays.pop("row")),
        "item": item.dictionary.take(arrays.pop("column")),
    }
    return pa.table(ids | arrays), extra


def placed(excerpt: Excerpt, table: pa.Table) -> Entries:
    """Return the ratings with their user's position as the row, and their item's as the column."""
    user, item = (excerpt.sides[side].positions(whole(table[side])) for side in ("user", "item"))
    return Entries(user, item, **from_arrow(table, ("user", "item")))

"""Which calibration entries carry their odds as a weight. docs/internals.md derives this."""

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import Array


def stands_for_missing(block: Block, columns: Parameters) -> Array:
    """Tell whether each calibration cell would still be in the matrix, had it been missing.

    It would not if it is the only rating of an id that no catalogue lists.
    """
    row, column = block.calibration.row, block.calibration.column
    row_ratings = block.rows["count"] + np.bincount(row, minlength=block.n_rows)
    column_ratings = columns["count"] + columns["_held"]
    row_stays = block.is_listed | (row_ratings > 1)
    column_stays = columns["_listed"] | (column_ratings > 1)
    return row_stays.take(row) & column_stays.take(column)

"""A small, dense submatrix of the training entries, for trials on the driver."""

from functools import partial

import numpy as np

from cmc_spark.core.matrix.block import Block, generator
from cmc_spark.core.matrix.cells import Array, Terms, concatenate
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks


def _shape(census: Census, size: int) -> tuple[Array, float]:
    """The columns to keep and the share of rows, for the most entries per id.

    A uniform sample of entries would starve every id.
    """
    if census.n_training <= size:
        return np.arange(census.n_columns), 1.0
    popular = np.argsort(-census.column_counts, kind="stable")
    row_share = size / np.cumsum(census.column_counts[popular])
    ids = np.where(row_share <= 1, row_share * census.n_rows + np.arange(len(popular)), np.inf)
    last = int(ids.argmin())
    return np.sort(popular[: last + 1]), float(row_share[last])


def _sample_block(
    census: Census, position: Array, row_share: float, seed: int, block: Block
) -> Terms:
    chosen = generator(seed, "sampled rows", block.number).random(block.n_rows) < row_share
    kept = np.flatnonzero(chosen.take(block.row()) & (position.take(block.column) >= 0))
    entries = {
        "row": block.row()[kept] + np.int64(census.first_row(block)),
        "column": position[block.column[kept]],
        "value": block.value[kept],
    }
    return entries if block.weight is None else entries | {"weight": block.weight[kept]}


def draw_sample(blocks: Blocks[Block], census: Census, size: int, seed: int) -> Terms:
    """About `size` entries, with "row" and "column" counted afresh."""
    columns, row_share = _shape(census, size)
    position = np.full(census.n_columns, -1)
    position[columns] = np.arange(len(columns))
    entries = concatenate(blocks.gather(partial(_sample_block, census, position, row_share, seed)))
    for side in ("row", "column"):
        entries[side] = np.unique(entries[side], return_inverse=True)[1]
    return entries

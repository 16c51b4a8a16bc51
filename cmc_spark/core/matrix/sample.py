"""A small, dense submatrix of the training entries, for trials on the driver."""

from dataclasses import replace
from functools import partial

import numpy as np

from cmc_spark.core.matrix.block import Block, generator
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks
from cmc_spark.core.matrix.columns import is_busy
from cmc_spark.core.matrix.records import Array, Entries


def _shape(census: Census, size: int) -> tuple[float, float]:
    """Choose the columns and the share of the rows that give the most entries per id.

    A uniform sample of entries would starve every id. A column is kept if its count plus a uniform
    draw reaches the first result.
    """
    if census.n_training <= size:
        return 0.0, 1.0
    counts, sizes = census.columns_by_count.counts[::-1], census.columns_by_count.sizes[::-1]
    columns, entries = (np.append(0, np.cumsum(one)) for one in (sizes, sizes * counts))
    kept = np.unique(np.geomspace(1, census.columns_by_count.n_rated, 2_000).round())
    row_share = size / np.interp(kept, columns, entries)
    best = np.where(
        row_share <= 1, row_share * census.rows_by_count.n_rated + kept, np.inf
    ).argmin()
    last = np.searchsorted(columns, kept[best]) - 1
    return counts[last] + 1 - (kept[best] - columns[last]) / sizes[last], float(row_share[best])


def _sample_block(
    census: Census, least: float, row_share: float, seed: int, block: Block, columns: Parameters
) -> Entries:
    # Only rated rows take a draw, so that the calibration entries' ids move none.
    chosen = block.rows["count"] > 0
    chosen[chosen] = generator(seed, "sampled rows", block.number).random(chosen.sum()) < row_share
    is_popular = is_busy(columns, least, seed, "sampled columns")
    kept = np.flatnonzero(chosen.take(block.row()) & is_popular.take(block.column))
    entries = block.training_entries(kept)
    row = entries.row + np.int64(census.first_row(block))
    return replace(entries, row=row, column=columns["_key"][entries.column])


def draw_sample(
    blocks: Blocks[Block], census: Census, size: int, seed: int
) -> tuple[Entries, Array]:
    """Return about `size` training entries, numbered afresh, and their columns' keys."""
    sample = partial(_sample_block, census, *_shape(census, size), seed)
    entries = Entries.joined(census.columns.visit(blocks, sample).gather(lambda part: part))
    (_, row), (keys, column) = (
        np.unique(one, return_inverse=True) for one in (entries.row, entries.column)
    )
    return replace(entries, row=row, column=column), keys

"""A bounded submatrix of the training entries, for tuning on the driver."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cmc_spark.core.matrix.block import Block, generator
from cmc_spark.core.matrix.cells import Array, Cells, Terms, concatenate, select
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks
from cmc_spark.core.propensity.models import PropensityFit

SAMPLE_SIZE = 400_000


@dataclass(frozen=True)
class Sample:
    entries: Terms  # "row", "column", "value", "odds" and optionally "weight"
    n_rows: int
    n_columns: int
    is_whole: bool


def _shape(census: Census) -> tuple[Array, float]:
    """The columns to keep and the share of rows, for the most entries per id.

    A uniform sample of entries would starve every id, and so favour ranks that are too low.
    """
    if census.n_training <= SAMPLE_SIZE:
        return np.arange(census.n_columns), 1.0
    popular = np.argsort(-census.column_counts, kind="stable")
    row_share = SAMPLE_SIZE / np.cumsum(census.column_counts[popular])
    ids = np.where(row_share <= 1, row_share * census.n_rows + np.arange(len(popular)), np.inf)
    last = int(ids.argmin())
    return np.sort(popular[: last + 1]), float(row_share[last])


def _sample_block(
    census: Census, position: Array, row_share: float, fit: PropensityFit, seed: int, block: Block
) -> Terms:
    chosen = generator(seed, "tuning rows", block.number).random(block.n_rows) < row_share
    kept = np.flatnonzero(chosen.take(block.row()) & (position.take(block.column) >= 0))
    row, column = block.row()[kept], block.column[kept]
    odds = fit.model.odds(Cells(select(fit.rows(block), row), select(fit.columns, column)))
    entries = {
        "row": row + np.int64(census.first_row(block)),
        "column": position[column],
        "value": block.value[kept],
        "odds": np.broadcast_to(odds, len(kept)),
    }
    return entries if block.weight is None else entries | {"weight": block.weight[kept]}


def draw_sample(
    blocks: Blocks[Block], census: Census, propensity: PropensityFit, seed: int
) -> Sample:
    columns, row_share = _shape(census)
    position = np.full(census.n_columns, -1)
    position[columns] = np.arange(len(columns))
    draw = partial(_sample_block, census, position, row_share, propensity, seed)
    entries = concatenate(blocks.gather(draw))
    rows, entries["row"] = np.unique(entries["row"], return_inverse=True)
    return Sample(entries, len(rows), len(columns), census.n_training <= SAMPLE_SIZE)

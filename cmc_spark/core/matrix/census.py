"""What one pass over the blocks tells: counts, and the location and spread of training values."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array
from cmc_spark.core.matrix.collection import Blocks, Sums
from cmc_spark.errors import InputError

VALUE_SAMPLE_SIZE = 200_000


@dataclass(frozen=True)
class Census:
    block_rows: Array
    rows_by_count: Array  # how many rows have 0, 1, 2, ... training entries
    column_counts: Array  # training entries per column
    n_calibration: int
    centre: float
    spread: float

    @property
    def n_rows(self) -> int:
        return int(self.block_rows.sum())

    @property
    def n_columns(self) -> int:
        return len(self.column_counts)

    @property
    def n_training(self) -> int:
        return int(self.column_counts.sum())

    @property
    def n_cells(self) -> int:
        return self.n_rows * self.n_columns

    @property
    def n_missing(self) -> int:
        return self.n_cells - self.n_training - self.n_calibration

    @property
    def density(self) -> float:
        return self.n_training / self.n_cells

    @property
    def columns_by_count(self) -> Array:
        return np.bincount(self.column_counts)

    def first_row(self, block: Block) -> int:
        return int(self.block_rows[: block.number].sum())


def count_block(block: Block, n_blocks: int) -> Sums:
    block_rows = np.zeros(n_blocks, np.int64)
    block_rows[block.number] = block.n_rows
    # Each block fills its own stretch of the sample, so that summing joins them.
    sample = np.zeros((n_blocks, max(VALUE_SAMPLE_SIZE // n_blocks, 1)))
    taken = block.value[:: len(block.value) // sample.shape[1] + 1]
    sample[block.number, : len(taken)] = taken
    return {
        "block_rows": block_rows,
        "rows_by_count": np.bincount(block.rows["count"], minlength=block.n_columns + 1),
        "column_counts": block.column_counts,
        "n_calibration": len(block.calibration["value"]),
        "sample": sample,
        "sampled": np.where(np.arange(n_blocks) == block.number, len(taken), 0),
    }


def census_from(sums: Sums) -> Census:
    sample = sums["sample"][np.arange(sums["sample"].shape[1]) < sums["sampled"][:, None]]
    if not len(sample):
        raise InputError(
            "No rating fell into the training part. Give more ratings or raise --train-fraction."
        )
    # Winsorised, so that a few wild values do not set the unit.
    winsorised = np.clip(sample, *np.quantile(sample, [0.01, 0.99]))
    varies = winsorised if np.ptp(winsorised) > 0 else sample
    return Census(
        block_rows=sums["block_rows"],
        rows_by_count=np.trim_zeros(sums["rows_by_count"], "b"),
        column_counts=sums["column_counts"],
        n_calibration=int(sums["n_calibration"]),
        centre=float(np.median(sample)),
        spread=float(varies.std()) if np.ptp(varies) > 0 else 1.0,
    )


def take_census(blocks: Blocks[Block], n_blocks: int) -> Census:
    return census_from(blocks.total(partial(count_block, n_blocks=n_blocks)))


def local_census(block: Block) -> Census:
    return census_from(count_block(block, 1))

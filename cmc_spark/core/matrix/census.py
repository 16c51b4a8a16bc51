"""What one pass over the blocks tells: counts, and the location and spread of training values."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array
from cmc_spark.core.matrix.collection import Blocks, Sums
from cmc_spark.core.matrix.unrated import suspected_unrated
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
    small_magnitude: float  # which nearly all values but zero exceed
    value_range: tuple[float, float]
    pile: float  # the share of values at the fuller end of that range
    suspected_unrated: tuple[float, float] | None  # a value and its share
    mean_weight: float
    held_column_counts: Array  # calibration entries per column
    # Listed ids are in the matrix whether or not they have a rating.
    listed_rows_by_count: Array  # how many have 0 and 1 training entries
    is_listed_column: Array

    @property
    def n_blocks(self) -> int:
        return len(self.block_rows)

    @property
    def listed_columns_by_count(self) -> Array:
        return _rare(self.column_counts[self.is_listed_column])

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


def _rare(counts: Array) -> Array:
    return np.array([np.count_nonzero(counts == n) for n in (0, 1)])


def count_block(block: Block, n_blocks: int) -> Sums:
    block_rows = np.zeros(n_blocks, np.int64)
    block_rows[block.number] = block.n_rows
    # Each block fills its own stretch of the sample, so that summing joins them.
    sample = np.zeros((n_blocks, max(VALUE_SAMPLE_SIZE // n_blocks, 1)))
    taken = block.value[:: len(block.value) // sample.shape[1] + 1]
    sample[block.number, : len(taken)] = taken
    ends = np.zeros((n_blocks, 2))
    ends[block.number] = block.value.min(initial=np.inf), block.value.max(initial=-np.inf)
    return {
        "ends": ends,
        "weight": len(block.value) if block.weight is None else block.weight.sum(),
        "listed_rows": _rare(block.rows["count"][block.is_listed]),
        "block_rows": block_rows,
        "rows_by_count": np.bincount(block.rows["count"], minlength=block.n_columns + 1),
        "column_counts": block.column_counts,
        "held": np.bincount(block.calibration["column"], minlength=block.n_columns),
        "sample": sample,
        "sampled": np.where(np.arange(n_blocks) == block.number, len(taken), 0),
    }


def census_from(sums: Sums, is_listed_column: Array | None = None) -> Census:
    sample = sums["sample"][np.arange(sums["sample"].shape[1]) < sums["sampled"][:, None]]
    if not len(sample):
        raise InputError(
            "No rating fell into the training part. Give more ratings or raise --train-fraction."
        )
    # Winsorised, so that a few wild values do not set the unit.
    winsorised = np.clip(sample, *np.quantile(sample, [0.01, 0.99]))
    varies = winsorised if np.ptp(winsorised) > 0 else sample
    magnitudes, n_columns = np.abs(sample[sample != 0]), len(sums["held"])
    return Census(
        block_rows=sums["block_rows"],
        rows_by_count=np.trim_zeros(sums["rows_by_count"], "b"),
        column_counts=sums["column_counts"],
        n_calibration=int(sums["held"].sum()),
        centre=float(np.median(sample)),
        spread=float(varies.std()) if np.ptp(varies) > 0 else 1.0,
        small_magnitude=float(np.quantile(magnitudes, 0.01)) if len(magnitudes) else 1.0,
        value_range=(float(sums["ends"][:, 0].min()), float(sums["ends"][:, 1].max())),
        pile=float(
            max(np.sum(sample == end) - 1 for end in (sample.min(), sample.max())) / len(sample)
        ),
        suspected_unrated=suspected_unrated(sample),
        mean_weight=float(sums["weight"] / sums["column_counts"].sum()),
        held_column_counts=sums["held"],
        listed_rows_by_count=sums["listed_rows"],
        is_listed_column=np.ones(n_columns, bool) if is_listed_column is None else is_listed_column,
    )


def take_census(
    blocks: Blocks[Block], n_blocks: int, is_listed_column: Array | None = None
) -> Census:
    return census_from(blocks.total(partial(count_block, n_blocks=n_blocks)), is_listed_column)


def local_census(block: Block, is_listed_column: Array | None = None) -> Census:
    return census_from(count_block(block, 1), is_listed_column)

"""What one pass over the blocks tells: counts, and the location and spread of training values."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cmc_spark.errors import InputError
from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks, LocalBlocks
from cmc_spark.matrix.columns import (
    Columns,
    ColumnSums,
    Exchange,
    WholeColumns,
    as_column_sums,
)
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.unrated import suspected_unrated

# With more ratings, a matrix is spread over the cluster and each pass over it is a job.
LARGE_SIZE = 1_000_000
VALUE_SAMPLE_SIZE = 200_000
# With more different values, a scale is taken as continuous.
MAX_STEPS = 128
# Squares of larger values overflow a double once they are summed.
MAX_MAGNITUDE = 1e100


def is_large(n_ratings: int) -> bool:
    return n_ratings > LARGE_SIZE


@dataclass(frozen=True)
class CountHistogram:
    """How many ids have each number of training entries."""

    counts: Array  # distinct and ascending
    sizes: Array

    @classmethod
    def of(cls, counts: Array) -> "CountHistogram":
        return cls(*np.unique(counts.astype(np.int64), return_counts=True))

    def __add__(self, other: "CountHistogram") -> "CountHistogram":
        counts, place = np.unique(np.append(self.counts, other.counts), return_inverse=True)
        sizes = np.bincount(place, np.append(self.sizes, other.sizes), len(counts))
        return CountHistogram(counts, sizes.astype(np.int64))

    def quantile(self, share: float) -> int:
        """Return the count that this share of the rated ids stay within."""
        up_to = np.cumsum(self.sizes * (self.counts > 0))
        return int(self.counts[np.searchsorted(up_to, share * up_to[-1], "right")])

    @property
    def n_ids(self) -> int:
        return int(self.sizes.sum())

    @property
    def n_rated(self) -> int:
        return int(self.sizes[self.counts > 0].sum())


@dataclass(frozen=True)
class Statistics:
    block_rows: Array
    rows_by_count: CountHistogram
    columns_by_count: CountHistogram
    # Each has its "count" and "_held" of training and calibration entries. It is "_listed" if it is
    # in the matrix with or without a rating, and has an "_index" and a hashed "_key".
    columns: Columns
    n_calibration: int
    mean: float
    centre: float  # the median
    spread: float
    small_magnitude: float  # which nearly all values but zero exceed
    value_range: tuple[float, float]
    levels: list[float]  # the values that occur, where they are few

    suspected_unrated: tuple[float, float] | None  # a value and its share
    mean_weight: float
    listed_rows_by_count: Array  # how many have 0 and 1 training entries, like the next
    listed_columns_by_count: Array

    @property
    def n_blocks(self) -> int:
        return len(self.block_rows)

    @property
    def n_rows(self) -> int:
        return self.rows_by_count.n_ids

    @property
    def n_columns(self) -> int:
        return self.columns_by_count.n_ids

    @property
    def n_training(self) -> int:
        return int(self.rows_by_count.counts @ self.rows_by_count.sizes)

    @property
    def is_large(self) -> bool:
        return is_large(self.n_training)

    @property
    def share_of_large(self) -> float:
        return min(self.n_training / LARGE_SIZE, 1)

    @property
    def n_cells(self) -> int:
        return self.n_rows * self.n_columns

    @property
    def n_missing(self) -> int:
        return self.n_cells - self.n_training - self.n_calibration

    @property
    def density(self) -> float:
        return self.n_training / self.n_cells

    def first_row(self, block: Block) -> int:
        return int(self.block_rows[: block.number].sum())


def _rare(counts: Array) -> Array:
    return np.array([np.count_nonzero(counts == n) for n in (0, 1)])


class _BlockCounts(NamedTuple):
    rows: CountHistogram
    listed_rows: Array
    block_rows: Array
    n_calibration: int
    weight: float
    total: float
    ends: list[tuple[float, float]]
    sample: list[Array]


def _count_block(
    n_blocks: int, block: Block, columns: Parameters
) -> tuple[ColumnSums, _BlockCounts]:
    stride = len(block.value) // max(VALUE_SAMPLE_SIZE // n_blocks, 1) + 1
    held = np.bincount(block.calibration.column, minlength=block.n_columns)
    return as_column_sums(block, block.column_counts, held), _BlockCounts(
        rows=CountHistogram.of(block.rows["count"]),
        listed_rows=_rare(block.rows["count"][block.is_listed]),
        block_rows=np.where(np.arange(n_blocks) == block.number, block.n_rows, 0),
        n_calibration=len(block.calibration.column),
        weight=len(block.value) if block.weight is None else block.weight.sum(),
        total=block.value.sum(),
        ends=[(block.value.min(initial=np.inf), block.value.max(initial=-np.inf))],
        # A view would keep the whole block alive for as long as the task adds up others.
        sample=[block.value[::stride].copy()],
    )


def _count_columns(
    columns: Parameters, totals: Array
) -> tuple[Parameters, tuple[CountHistogram, Array]]:
    counts = totals[:, 0].astype(np.int64)
    sums = CountHistogram.of(counts), _rare(counts[columns["_listed"]])
    return {"count": counts, "_held": totals[:, 1].copy()}, sums


def gather_statistics(blocks: Blocks[Block], n_blocks: int, columns: Columns) -> Statistics:
    step = Exchange(partial(_count_block, n_blocks), _count_columns, width=2, dtype=np.int32)
    columns, sums, (columns_by_count, listed_columns) = columns.exchange(blocks, step)
    sample, ends = np.sort(np.concatenate(sums.sample)), np.array(sums.ends)
    if not len(sample):
        raise InputError(
            "No rating fell into the training part. Give more ratings or raise --train-fraction."
        )
    # Winsorised, so that a few wild values do not set the unit.
    winsorised = np.clip(sample, *np.quantile(sample, [0.01, 0.99]))
    varies = winsorised if np.ptp(winsorised) > 0 else sample
    magnitudes = np.abs(sample[sample != 0])
    return Statistics(
        block_rows=sums.block_rows,
        rows_by_count=sums.rows,
        columns_by_count=columns_by_count,
        columns=columns,
        n_calibration=sums.n_calibration,
        mean=float(sums.total / (sums.rows.counts @ sums.rows.sizes)),
        centre=float(np.median(sample)),
        spread=float(varies.std()) if np.ptp(varies) > 0 else 1.0,
        small_magnitude=float(np.quantile(magnitudes, 0.01)) if len(magnitudes) else 1.0,
        value_range=(float(ends[:, 0].min()), float(ends[:, 1].max())),
        levels=levels.tolist() if len(levels := np.unique(sample)) <= MAX_STEPS else [],
        suspected_unrated=suspected_unrated(sample),
        mean_weight=float(sums.weight / (sums.rows.counts @ sums.rows.sizes)),
        listed_rows_by_count=sums.listed_rows,
        listed_columns_by_count=listed_columns,
    )


def local_statistics(block: Block, is_listed: bool = True) -> Statistics:
    return gather_statistics(
        LocalBlocks([block]), 1, WholeColumns.numbered(block.n_columns, is_listed)
    )

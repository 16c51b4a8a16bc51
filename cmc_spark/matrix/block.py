"""All entries of some rows, packed for the solvers."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cmc_spark.matrix.cells import Parameters, select
from cmc_spark.matrix.records import Array, Entries

CELL_BASE = 2**31
# A training entry keeps its hashed draw in this many steps, which tell every whole percent apart.
DRAW_STEPS = 65_500


class Duplicates(NamedTuple):
    extra_ratings: int
    cells: int
    example: tuple  # a row and a column


@dataclass(frozen=True)
class Segments:
    """Entries laid end to end by id. Equal counts are adjacent, and reshape into a batch."""

    counts: Array
    partner: Array


@dataclass(frozen=True)
class Block:
    """Training entries sorted by row, and the calibration entries apart from them."""

    number: int
    shard_ends: list[int]  # its columns are numbered shard by shard; whole columns are one shard
    rows: Parameters  # "count" of training entries, ascending, and whatever the caller attached
    row_order: Array  # where each row stood before it was sorted by its count
    column: Array
    value: Array
    weight: Array | None
    draw: Array  # in DRAW_STEPS; the lowest ones mark the validation set
    by_column: Array  # sorts the training entries by column, in `column_order`
    column_order: Array
    column_counts: Array
    calibration: Entries  # sorted by row
    known_probability: Array | None = None  # of the training entries
    duplicates: Duplicates | None = None

    @property
    def n_rows(self) -> int:
        return len(self.rows["count"])

    @property
    def n_columns(self) -> int:
        return self.shard_ends[-1]

    @property
    def is_listed(self) -> Array:
        """Tell whether each row would be in the matrix without its ratings."""
        return self.rows.get("listed", np.ones(self.n_rows, bool))

    def row(self) -> Array:
        return np.repeat(np.arange(self.n_rows, dtype=np.int32), self.rows["count"])

    def training_entries(self, which: Array | slice = slice(None)) -> Entries:
        known = self.known_probability
        entries = Entries(
            self.row(), self.column, self.value, self.draw, self.weight, probability=known
        )[which]
        # Each draw stays below the share that it trained at, and falls into its own step again.
        return replace(entries, draw=(self.draw[which] + 1e-6) / DRAW_STEPS)

    def row_segments(self) -> Segments:
        return Segments(self.rows["count"], self.column)

    def column_segments(self) -> Segments:
        return Segments(self.column_counts[self.column_order], self.row().take(self.by_column))

    def sum_by_row(self, values: Array) -> Array:
        return np.bincount(self.row(), values, self.n_rows)

    def sum_by_column(self, values: Array) -> Array:
        return np.bincount(self.column, values, self.n_columns)

    def products(self, row_factors: Array, column_factors: Array) -> Array:
        """Return each training entry's dot product, without a copy of the factors per entry."""
        row, products = self.row(), np.zeros(len(self.value))
        for left, right in zip(row_factors.T.copy(), column_factors.T.copy(), strict=True):
            products += left.take(row) * right.take(self.column)
        return products

    def rated_cells(self, index: Array | None = None) -> Array:
        """Return the sorted observed cells as row x CELL_BASE + column, or its `index`."""
        rows = np.concatenate([self.row(), self.calibration.row]).astype(np.int64)
        columns = np.concatenate([self.column, self.calibration.column])
        return np.sort(rows * CELL_BASE + (columns if index is None else index.take(columns)))


def pack(
    entries: Entries,
    rows: Parameters,
    columns: int | list[int],
    share: float = 1.0,
    number: int = 0,
) -> Block:
    """Return the entries as a block, in which those with a draw below `share` train.

    `rows` needs at least one array. `columns` is their number, or where each shard of them ends.
    """
    shard_ends = columns if isinstance(columns, list) else [int(columns)]
    n_rows, n_columns = len(next(iter(rows.values()))), shard_ends[-1]
    is_training = np.ones(len(entries.row), bool) if entries.draw is None else entries.draw < share
    counts = np.bincount(entries.row[is_training], minlength=n_rows)
    row_order = _stable_order(counts)
    row = _positions(row_order).take(entries.row)

    # A canonical order makes every sum independent of the order of the input.
    order = _stable_order(row.astype(np.int64) * n_columns + entries.column)
    sorted_is_training = is_training.take(order)
    training, held_out = order[sorted_is_training], order[~sorted_is_training]

    column = entries.column.take(training).astype(np.int32)
    column_counts = np.bincount(column, minlength=n_columns)
    shard = np.repeat(np.arange(len(shard_ends)), np.diff(shard_ends, prepend=0))
    column_order = _stable_order(shard * (n_rows + 1) + column_counts)
    return Block(
        number=number,
        shard_ends=shard_ends,
        rows=select({**rows, "count": counts}, row_order),
        row_order=row_order,
        column=column,
        value=entries.value.take(training),
        weight=None if entries.weight is None else entries.weight.take(training),
        draw=np.full(len(training), DRAW_STEPS, np.uint16)
        if entries.draw is None
        else (entries.draw.take(training) * DRAW_STEPS).astype(np.uint16),
        by_column=_stable_order(_positions(column_order).take(column)),
        column_order=column_order,
        column_counts=column_counts.astype(np.int32),
        calibration=replace(entries, row=row)[held_out],
        known_probability=None if entries.probability is None else entries.probability[training],
    )


def _stable_order(keys: Array) -> Array:
    """NumPy sorts values several times faster than it sorts by them, so positions ride along."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 64:
        return np.argsort(keys, kind="stable").astype(np.int32)
    joint = keys.astype(np.uint64)
    joint <<= np.uint64(bits)
    joint |= np.arange(len(keys), dtype=np.uint64)
    joint.sort()
    joint &= np.uint64(2**bits - 1)
    return joint.astype(np.int32)


def _positions(order: Array) -> Array:
    positions = np.empty(len(order), np.int32)
    positions[order] = np.arange(len(order))
    return positions


def contains(sorted_keys: Array, keys: Array) -> Array:
    if not len(sorted_keys):
        return np.zeros(len(keys), bool)
    return sorted_keys.take(np.searchsorted(sorted_keys, keys), mode="clip") == keys


def generator(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """Return random numbers that a retried task draws again, and no other purpose shares."""
    return np.random.default_rng([seed % 2**64, number, *purpose.encode()])

"""The columns' terms, and the few ways in which they meet the blocks.

A short side is held whole, and every task sees all of it. A long one is cut into shards on the
cluster, and a block is sent only the columns that it has entries of. The algorithms are written
once, for both. Terms whose names start with "_" serve the fit and are not kept.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from scipy.special import ndtri

from cmc_spark.core.matrix.block import Block, generator
from cmc_spark.core.matrix.cells import Array, Terms, concatenate, select
from cmc_spark.core.matrix.collection import Blocks, Sums, add_up
from cmc_spark.core.matrix.split import hashed_draws

R = TypeVar("R")
# Sums for ascending runs of a block's `column_order`. Columns that are left out add nothing.
Pieces = Iterable[tuple[slice, Array]]
# Two tasks' sums must fit in Spark's 1 GB of results.
MAX_SUM_BYTES = 480 * 2**20


@dataclass(frozen=True)
class Exchange:
    """Each block sends `width` numbers per column; their totals give the columns new terms."""

    send: Callable[[Block, Terms], tuple[Pieces, Sums]]
    receive: Callable[[Terms, Array], tuple[Terms, Sums]]
    width: int
    reads: tuple[str, ...] = ()  # the terms that `send` needs
    dtype: type = np.float64


class Columns(Protocol):
    def map(self, function: Callable[[Terms], Terms]) -> "Columns":
        """With the terms that the function adds or replaces. It may see any part of the columns."""

    def beside(self, other: "Columns") -> "Columns":
        """With the terms of another table of the same columns, which take precedence."""

    def total(self, function: Callable[[Terms], Sums]) -> Sums: ...

    def visit(self, blocks: Blocks[Block], function: Callable[[Block, Terms], R]) -> Blocks[R]:
        """The function of each block and its columns' terms, computed when it is used."""

    def exchange(self, blocks: Blocks[Block], step: Exchange) -> tuple["Columns", Sums]:
        """The new columns, and the sums of both the blocks and the columns."""


@dataclass(frozen=True)
class WholeColumns(Columns):
    terms: Terms

    @classmethod
    def numbered(cls, size: int, is_listed: bool = True) -> "WholeColumns":
        """Columns that are known by their positions."""
        index = np.arange(size, dtype=np.int32)
        return cls({"_index": index, "_key": index, "_listed": np.full(size, is_listed)})

    def map(self, function: Callable[[Terms], Terms]) -> Columns:
        return WholeColumns(self.terms | function(self.terms))

    def beside(self, other: Columns) -> Columns:
        return WholeColumns(self.terms | whole_terms(other))

    def total(self, function: Callable[[Terms], Sums]) -> Sums:
        return function(self.terms)

    def visit(self, blocks: Blocks[Block], function: Callable[[Block, Terms], R]) -> Blocks[R]:
        return blocks.map(lambda block: function(block, self.terms))

    def exchange(self, blocks: Blocks[Block], step: Exchange) -> tuple[Columns, Sums]:
        size, parts = len(self.terms["_index"]), []
        # As many columns at a time as a task's result holds. Nearly always that is all of them.
        length = max(MAX_SUM_BYTES // (np.dtype(step.dtype).itemsize * step.width), 1)
        for start in range(0, size, length):
            stretch = slice(start, min(start + length, size))
            sums = blocks.total(partial(_sent, step, self.terms, stretch))
            parts.append(step.receive(select(self.terms, stretch), sums.pop("by_column")))
        terms, column_sums = zip(*parts, strict=True)
        return WholeColumns(self.terms | concatenate(terms)), sums | add_up(column_sums)


def _sent(step: Exchange, columns: Terms, stretch: slice, block: Block) -> Sums:
    pieces, sums = step.send(block, columns)
    by_column: Array = np.zeros((stretch.stop - stretch.start, step.width), step.dtype)
    for run, values in pieces:
        place = block.column_order[run] - stretch.start
        inside = (place >= 0) & (place < len(by_column))
        by_column[place[inside]] = values if inside.all() else values[inside]
    return sums | {"by_column": by_column}


def by_shard(block: Block, pieces: Pieces, step: Exchange) -> Iterator[Array]:
    """The pieces as one array per shard, so that a task never holds all of them."""
    remaining = iter(pieces)
    piece = next(remaining, None)
    for start, stop in zip([0, *block.shard_ends], block.shard_ends, strict=False):
        sums: Array = np.zeros((stop - start, step.width), step.dtype)
        while piece is not None and piece[0].start < stop:
            first, values = piece[0].start, piece[1]
            low, high = max(first, start), min(first + len(values), stop)
            sums[block.column_order[low:high] - start] = values[low - first : high - first]
            if first + len(values) > stop:
                break
            piece = next(remaining, None)
        yield sums


def as_pieces(block: Block, *per_column: Array) -> Pieces:
    return [(slice(0, block.n_columns), np.column_stack(per_column)[block.column_order])]


def whole_terms(columns: Columns) -> Terms:
    """Within a task, and for the methods that never shard."""
    assert isinstance(columns, WholeColumns)
    return columns.terms


def uniform_draws(columns: Terms, seed: int, purpose: str, number: int = 0) -> Array:
    """One per column, that depends on its id and not on where it is kept."""
    salt = int(generator(seed, purpose, number).integers(2**63))
    return hashed_draws(columns["_key"], np.zeros_like(columns["_key"]), salt)


def normal_draws(width: int, seed: int, purpose: str, columns: Terms) -> Array:
    draws = [uniform_draws(columns, seed, purpose, number) for number in range(width)]
    return ndtri(np.column_stack(draws).clip(1e-16))

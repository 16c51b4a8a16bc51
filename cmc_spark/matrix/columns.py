"""The columns' parameters, and the few ways in which they meet the blocks.

A short side is held whole, and every task sees all of it. A long one is cut into shards on the
cluster, and a block is sent only the columns that it has entries of. The algorithms are written
once, for both. Parameters whose names start with "_" serve the fit and are not kept.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.special import ndtri

from cmc_spark.matrix.block import Block, generator
from cmc_spark.matrix.cells import Parameters, concatenate, select
from cmc_spark.matrix.collection import Blocks, add_up
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.split import hashed_draws

R = TypeVar("R")
# Sums for ascending runs of a block's `column_order`. Columns that are left out add nothing.
ColumnSums = Iterable[tuple[slice, Array]]
# Two tasks' sums must fit in Spark's 1 GB of results.
MAX_SUM_BYTES = 480 * 2**20


S = TypeVar("S")


@dataclass(frozen=True)
class Exchange(Generic[R, S]):
    """Each block sends `width` numbers per column; their totals give the columns new parameters.

    Both steps also return a summary, which is added up over the blocks or over the columns.
    """

    send: Callable[[Block, Parameters], tuple[ColumnSums, R]]
    receive: Callable[[Parameters, Array], tuple[Parameters, S]]
    width: int
    reads: tuple[str, ...] = ()  # the parameters that `send` needs
    dtype: type = np.float64


class Columns(Protocol):
    def map(self, function: Callable[[Parameters], Parameters]) -> "Columns":
        """Add the function's parameters to the columns. It may see any part of them."""

    def beside(self, other: "Columns") -> "Columns":
        """Add the parameters of another table of the same columns, which take precedence."""

    def total(self, function: Callable[[Parameters], R]) -> R: ...

    def visit(self, blocks: Blocks[Block], function: Callable[[Block, Parameters], R]) -> Blocks[R]:
        """Apply the function lazily to each block and the parameters of its columns."""

    def exchange(self, blocks: Blocks[Block], step: Exchange[R, S]) -> tuple["Columns", R, S]:
        """Return the new columns, the blocks' summary and the columns' summary."""


@dataclass(frozen=True)
class WholeColumns(Columns):
    parameters: Parameters

    @classmethod
    def numbered(cls, size: int, is_listed: bool = True) -> "WholeColumns":
        """Return columns whose ids are their positions."""
        index = np.arange(size, dtype=np.int32)
        return cls({"_index": index, "_key": index, "_listed": np.full(size, is_listed)})

    def map(self, function: Callable[[Parameters], Parameters]) -> Columns:
        return WholeColumns(self.parameters | function(self.parameters))

    def beside(self, other: Columns) -> Columns:
        return WholeColumns(self.parameters | whole_parameters(other))

    def total(self, function: Callable[[Parameters], R]) -> R:
        return function(self.parameters)

    def visit(self, blocks: Blocks[Block], function: Callable[[Block, Parameters], R]) -> Blocks[R]:
        return blocks.map(lambda block: function(block, self.parameters))

    def exchange(self, blocks: Blocks[Block], step: Exchange[R, S]) -> tuple[Columns, R, S]:
        size, parts = len(self.parameters["_index"]), []
        # As many columns at a time as a task's result holds. Nearly always that is all of them.
        length = max(MAX_SUM_BYTES // (np.dtype(step.dtype).itemsize * step.width), 1)
        for start in range(0, size, length):
            stretch = slice(start, min(start + length, size))
            by_column, sums = blocks.total(partial(_sent, step, self.parameters, stretch))
            parts.append(step.receive(select(self.parameters, stretch), by_column))
        parameters, column_sums = zip(*parts, strict=True)
        return WholeColumns(self.parameters | concatenate(parameters)), sums, add_up(column_sums)


def _sent(
    step: Exchange[R, S], columns: Parameters, stretch: slice, block: Block
) -> tuple[Array, R]:
    runs, sums = step.send(block, columns)
    by_column: Array = np.zeros((stretch.stop - stretch.start, step.width), step.dtype)
    for run, values in runs:
        place = block.column_order[run] - stretch.start
        inside = (place >= 0) & (place < len(by_column))
        by_column[place[inside]] = values if inside.all() else values[inside]
    return by_column, sums


def by_shard(block: Block, runs: ColumnSums, step: Exchange) -> Iterator[Array]:
    """Yield a block's sums as one array per shard, so that a task never holds all of them."""
    remaining = iter(runs)
    run = next(remaining, None)
    for start, stop in zip([0, *block.shard_ends], block.shard_ends, strict=False):
        sums: Array = np.zeros((stop - start, step.width), step.dtype)
        while run is not None and run[0].start < stop:
            first, values = run[0].start, run[1]
            low, high = max(first, start), min(first + len(values), stop)
            sums[block.column_order[low:high] - start] = values[low - first : high - first]
            if first + len(values) > stop:
                break
            run = next(remaining, None)
        yield sums


def as_column_sums(block: Block, *per_column: Array) -> ColumnSums:
    return [(slice(0, block.n_columns), np.column_stack(per_column)[block.column_order])]


def whole_parameters(columns: Columns) -> Parameters:
    """Return the parameters of unsharded columns, as a task or a method that never shards has."""
    assert isinstance(columns, WholeColumns)
    return columns.parameters


def uniform_draws(columns: Parameters, seed: int, purpose: str, number: int = 0) -> Array:
    """Return a draw per column, which depends on its id and not on where it is kept."""
    salt = int(generator(seed, purpose, number).integers(2**63))
    return hashed_draws(columns["_key"], np.zeros_like(columns["_key"]), salt)


def normal_draws(width: int, seed: int, purpose: str, columns: Parameters) -> Array:
    draws = [uniform_draws(columns, seed, purpose, number) for number in range(width)]
    return ndtri(np.column_stack(draws).clip(1e-16))


def looked_up(keys: Array, vectors: Array, columns: Parameters, otherwise: Array | float) -> Array:
    """Return each column's vector among those of some ascending keys, or `otherwise`."""
    place = np.searchsorted(keys, columns["_key"]).clip(max=len(keys) - 1)
    return np.where((keys[place] == columns["_key"])[:, None], vectors[place], otherwise)


# Of a fit that is kept without its columns, and is given them for each use.
NO_COLUMNS = WholeColumns({})

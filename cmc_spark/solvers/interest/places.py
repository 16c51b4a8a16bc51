"""Fitting the neighbours over all blocks: the items' places, the users' histories, one inverse."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmc_spark.matrix.block import CELL_BASE, Block, contains
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import Columns, ColumnSums, Exchange, as_column_sums
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.interest.blend import LEAST_COUNT
from cmc_spark.solvers.interest.check import sign_counts
from cmc_spark.solvers.interest.neighbours import (
    MOST_PLACES,
    Neighbours,
    as_matrix,
    history_of,
    shared_users,
    words,
)


@dataclass(frozen=True)
class NeighboursFit:
    neighbours: Neighbours
    columns: Columns  # with "place" or "history"
    rows: Callable[[Block, Parameters], Parameters]  # gives the other of the two


def _most_rated(counts: Array, keys: Array) -> Array:
    """Return the positions of the items that get places. Keys break ties."""
    ample = np.flatnonzero(counts >= LEAST_COUNT)
    return ample[np.lexsort((keys[ample], -counts[ample]))[:MOST_PLACES]]


def _placer(parts: list[tuple[Array, Array]]) -> tuple[Callable[[Array], Array], int]:
    """Return a function from keys to places, and their number, given each part's leading items."""
    counts, keys = map(np.concatenate, zip(*parts, strict=True))
    keys = np.sort(keys[_most_rated(counts, keys)])

    def place_of(asked: Array) -> Array:
        return ((np.searchsorted(keys, asked) + 1) * contains(keys, asked)).astype(np.int32)

    return place_of, len(keys)


def _leading(counts: Array, keys: Array) -> list[tuple[Array, Array]]:
    at = _most_rated(counts, keys)
    return [(counts[at], keys[at])]


def _of_item_columns(
    blocks: Blocks[Block], columns: Columns, least: float, ridge: float
) -> NeighboursFit:
    place_of, size = _placer(columns.total(lambda part: _leading(part["count"], part["_key"])))
    columns = columns.map(lambda part: {"place": place_of(part["_key"])})

    def rows(block: Block, of_columns: Parameters) -> Parameters:
        place = of_columns["place"].take(block.column) * (block.value > least)
        return {"history": history_of(block.row(), place, block.n_rows, size)}

    histories = columns.visit(blocks, rows)
    shared = histories.total(lambda users: shared_users(as_matrix(users["history"], size)))
    return NeighboursFit(Neighbours.fitted(shared, ridge), columns, rows)


def _of_item_rows(
    blocks: Blocks[Block], columns: Columns, least: float, ridge: float
) -> NeighboursFit:
    def keys(block: Block) -> Array:
        return block.number * CELL_BASE + np.arange(block.n_rows)

    place_of, size = _placer(
        blocks.total(lambda block: _leading(sign_counts(block, least)[0], keys(block)))
    )

    def send(block: Block, _: Parameters) -> tuple[ColumnSums, None]:
        place = place_of(keys(block)).take(block.row()) * (block.value > least)
        # The blocks' items differ, so adding their bits up sets each one once.
        return as_column_sums(block, history_of(block.column, place, block.n_columns, size)), None

    step = Exchange(send, lambda _, bits: ({"history": bits}, None), words(size), dtype=np.int32)
    columns = columns.exchange(blocks, step)[0]
    shared = columns.total(lambda users: shared_users(as_matrix(users["history"], size)))
    return NeighboursFit(
        Neighbours.fitted(shared, ridge), columns, lambda block, _: {"place": place_of(keys(block))}
    )


def fit_neighbours(
    blocks: Blocks[Block], columns: Columns, orientation: Orientation, least: float, ridge: float
) -> NeighboursFit:
    """Fit the neighbours on the training entries whose value exceeds `least`."""
    fit = _of_item_rows if orientation.is_rows("item") else _of_item_columns
    return fit(blocks, columns, least, ridge)

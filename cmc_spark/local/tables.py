"""The user table and the item table in one process, with their rated cells."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.local.ids import in_type
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.cells import Parameters, concatenate, select, with_unseen
from cmc_spark.matrix.orientation import first
from cmc_spark.matrix.records import SIDES, Array, Located, Ratings

# An id is in a sample of some share if the CRC-32 of its text is below that share of this.
SAMPLING_RANGE = 2**32
AnyCells = TypeVar("AnyCells", bound=Located)


def as_text(ids: pa.Array) -> Array:
    return to_numpy(ids.cast(pa.string()))


def as_given(values: Array) -> Array:
    """Return stored values of single precision by way of their text, so that 0.1 is 0.1 again."""
    return to_numpy(pa.array(values).cast(pa.string()).cast(pa.float64()))


@dataclass(frozen=True, eq=False)
class IdTable:
    """Users or items, with their named arrays. An unknown id's are all zero."""

    ids: pa.Array
    parameters: Parameters

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def _texts(self) -> pd.Index:
        index = pd.Index(as_text(self.ids), dtype=object)
        # pandas builds its hash table on first use, which threads must not race for.
        index.get_indexer(index[:1])
        return index

    @cached_property
    def checksums(self) -> Array:
        """Return the CRC-32 of each id's text, as Spark's `crc32` does."""
        return np.array([zlib.crc32(text.encode()) for text in self._texts], np.int64)

    def is_sampled(self, share: float) -> Array:
        return self.checksums < share * SAMPLING_RANGE

    def positions(self, ids: pa.Array) -> Array:
        """Return where the ids stand, and -1 for an unknown one."""
        return self._texts.get_indexer(pd.Index(as_text(ids), dtype=object))

    def at(self, positions: Array) -> Parameters:
        """Return these ids' parameters, and zeros for position -1."""
        found = select(self.parameters if len(self) else with_unseen(self.parameters), positions)
        if (is_unknown := positions < 0).any():
            for values in found.values():
                values[is_unknown] = 0
        return found

    def take(self, positions: Array) -> "IdTable":
        return IdTable(self.ids.take(positions), select(self.parameters, positions))

    def among(self, ids: pa.Array | None) -> tuple["IdTable", Array]:
        """Return some distinct ids, known or not, or all, in order; and their positions here."""
        if ids is None:
            order = to_numpy(pc.sort_indices(self.ids)).astype(int)
            return self if (np.diff(order) == 1).all() else self.take(order), order
        ids = in_type(ids, self.ids.type).sort()
        positions = self.positions(ids)
        return IdTable(ids, self.at(positions)), positions

    def including(self, ids: pa.Array) -> "IdTable":
        """Append those of some distinct ids that are unknown. All become text if they need it."""
        new = in_type(ids.filter(self.positions(ids) < 0), self.ids.type).sort()
        if not len(new):
            return self
        parameters = concatenate([self.parameters, self.at(np.full(len(new), -1))])
        return IdTable(pa.concat_arrays([self.ids.cast(new.type), new]), parameters)

    def updated(self, positions: Array, values: Parameters) -> "IdTable":
        """Replace some ids' parameters. Those that the table does not keep are passed over."""
        changed = {name: old.copy() for name, old in self.parameters.items() if name in values}
        for name, array in changed.items():
            array[positions] = values[name]
        table = IdTable(self.ids, self.parameters | changed)
        vars(table)["_texts"] = self._texts
        return table

    def without(self, *names: str) -> "IdTable":
        kept = {name: array for name, array in self.parameters.items() if name not in names}
        return IdTable(self.ids, kept)


@dataclass(frozen=True)
class Held(RatedForecast, Located):
    """Calibration entries with their forecasts, from which lists and totals are calibrated."""


class _CellsById:
    """Finds some ids' cells without a scan of all."""

    def __init__(self, owner: Array, n_ids: int) -> None:
        is_sorted = (owner[1:] >= owner[:-1]).all()
        self.order = None if is_sorted else np.argsort(owner, kind="stable").astype(np.int32)
        self.starts = np.searchsorted(
            owner if is_sorted else owner[self.order], np.arange(n_ids + 1)
        )

    def of(self, positions: Array) -> tuple[Array, Array]:
        """Return where these ids' cells stand, and which of the ids each one has."""
        starts = self.starts[positions]
        sizes = np.where(positions < 0, 0, self.starts[positions + 1] - starts)
        number = np.repeat(np.arange(len(positions), dtype=np.int32), sizes)
        at = np.arange(len(number)) + (starts - np.cumsum(sizes) + sizes)[number]
        return at if self.order is None else self.order[at], number


@dataclass(frozen=True, eq=False)
class Tables:
    """A model's tables, or a part of them. An id outside the part has a negative position."""

    users: IdTable
    items: IdTable
    rated: Ratings  # every observed cell; its value is NaN where the model does not know it
    held: Held

    def __getitem__(self, side: str) -> IdTable:
        return self.users if side == "user" else self.items

    def with_table(self, side: str, table: IdTable) -> "Tables":
        """Return the tables with another one, in which the old ids keep their positions."""
        return replace(self, users=table) if side == "user" else replace(self, items=table)

    def with_cells(self, change: Callable[[AnyCells], AnyCells]) -> "Tables":
        return Tables(self.users, self.items, change(self.rated), change(self.held))  # type: ignore[arg-type]

    @cached_property
    def _indexes(self) -> dict[tuple[str, type], _CellsById]:
        return {}

    def cells_of(self, cells: AnyCells, side: str, positions: Array) -> AnyCells:
        """Return some ids' part of `rated` or of `held`, with those ids numbered as given."""
        if (key := (side, type(cells))) not in self._indexes:
            self._indexes[key] = _CellsById(cells.of_side(side), len(self[side]))
        at, number = self._indexes[key].of(positions)
        return replace(cells[at], **{side: number})

    def among(self, side: str, ids: pa.Array | None) -> "Tables":
        """Return the part with only some ids of a side, known or not, in their order."""
        table, positions = self[side].among(ids)
        if table is self[side]:
            return self
        part = self.with_table(side, table)
        return part.with_cells(lambda cells: self.cells_of(cells, side, positions))

    def including(self, users: pa.Array, items: pa.Array) -> "Tables":
        return replace(self, users=self.users.including(users), items=self.items.including(items))

    def with_users_of(self, part: "Tables") -> "Tables":
        """Return the tables with a part's users in place of their own. It has the same items."""
        users = self.users.including(part.users.ids)
        at = users.positions(part.users.ids)
        others = self.with_cells(lambda cells: cells[~np.isin(cells.user, at)])
        own = part.with_cells(lambda cells: replace(cells, user=at[cells.user]))
        return Tables(
            users.updated(at, part.users.parameters),
            self.items,
            Ratings.joined([others.rated, own.rated]),
            Held.joined([others.held, own.held]),
        )

    def with_rated(self, more: Ratings) -> Ratings:
        user, item = more.user.astype(np.int32), more.item.astype(np.int32)
        return Ratings.joined([self.rated, Ratings(user, item, more.value.astype(np.float32))])

    def without(self, *names: str) -> "Tables":
        """Return the tables without some parameters."""
        return replace(self, users=self.users.without(*names), items=self.items.without(*names))

    def located(self, cells: pa.Table) -> Ratings:
        """Return a table's ratings by their ids' positions, which are -1 for an unknown id."""
        encoded = [cells[side].combine_chunks().dictionary_encode() for side in SIDES]
        user, item = (
            self[side].positions(ids.dictionary)[to_numpy(ids.indices)]
            for side, ids in zip(SIDES, encoded, strict=True)
        )
        names = [name for name in cells.column_names if name not in SIDES]
        return Ratings.of(
            {"user": user, "item": item} | {name: to_numpy(cells[name]) for name in names}
        )

    def find(self, own: Located, asked: Located) -> Array:
        """Return where some cells stand in `rated`, or in `held`, and -1 for the others."""
        near = np.flatnonzero(np.isin(own.user, asked.user) & (own.item >= 0))
        keys = Located(own.user[near], own.item[near]).keys
        order = np.append(np.argsort(keys), len(near))
        at = order[np.searchsorted(keys, asked.keys, sorter=order[:-1])]
        is_found = (np.append(keys, -1)[at] == asked.keys) & (asked.user >= 0) & (asked.item >= 0)
        return np.where(is_found, np.append(near, -1)[at], -1)

    def holds(self, own: Located, asked: Located) -> Array:
        return self.find(own, asked) >= 0

    def rated_cells(self) -> pa.Table:
        """Return the rated cells whose values are known, by their ids."""
        rated = self.rated[~np.isnan(self.rated.value)]
        value = as_given(rated.value)
        return pa.table(
            {side: self[side].ids.take(rated.of_side(side)) for side in SIDES} | {"value": value}
        )

    def without_users(self, ids: pa.Array) -> "Tables":
        is_kept = ~np.isin(np.arange(len(self.users)), self.users.positions(ids))
        place = np.cumsum(is_kept, dtype=np.int32) - 1
        kept = self.with_cells(lambda cells: cells[is_kept[cells.user]])
        kept = kept.with_cells(lambda cells: replace(cells, user=place[cells.user]))
        return kept.with_table("user", self.users.take(np.flatnonzero(is_kept)))

    def checked_out(
        self, users: pa.Array, items: pa.Array, **_: object
    ) -> tuple["Tables", Callable[["Tables"], "Tables"]]:
        """Return a part that has at least these ids, and what puts it back once it is changed."""
        return self, lambda changed: changed

    def by_query(self, side: str) -> tuple[IdTable, IdTable]:
        """Return this side's table, and then the other's."""
        return first(side, self.users, self.items)

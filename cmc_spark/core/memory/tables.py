"""The user and item tables in one process, whichever of them were the fit's rows."""

import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from cmc_spark.core.conformal.forecast import RatedForecast
from cmc_spark.core.listing.selection import SAMPLING_RANGE
from cmc_spark.core.matrix.arrow import NOT_PARAMETERS, from_arrow, to_numpy, whole
from cmc_spark.core.matrix.cells import Parameters, select, with_unseen
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array


def as_text(ids: pa.Array) -> Array:
    return to_numpy(ids.cast(pa.string()))


def in_type(ids: pa.Array, kind: pa.DataType) -> pa.Array:
    """Return the ids in this type if that changes none, and otherwise as text."""
    text = ids.cast(pa.string())
    with suppress(pa.ArrowException):
        if (converted := text.cast(kind)).cast(pa.string()).equals(text):
            return converted
    return text


@dataclass(frozen=True)
class Side:
    """Users or items. For lists they are in the order of their ids, which breaks ties."""

    ids: pa.Array
    parameters: Parameters

    @classmethod
    def of(cls, table: pa.Table) -> tuple["Side", Array]:
        """Return a table's side, and where each of the table's rows stands in it."""
        order = to_numpy(pc.sort_indices(table["id"])).astype(int)
        side = cls(whole(table["id"]).take(order), select(from_arrow(table, NOT_PARAMETERS), order))
        return side, np.argsort(order)

    def __len__(self) -> int:
        return len(self.ids)

    def holding(self, parameters: Parameters) -> "Side":
        """Return the same ids with other parameters, without indexing them again."""
        side = replace(self, parameters=parameters)
        vars(side)["_texts"] = self._texts
        return side

    @cached_property
    def _texts(self) -> pd.Index:
        return pd.Index(as_text(self.ids), dtype=object)

    @cached_property
    def draws(self) -> Array:
        """Return each id's place in [0, 1) among sampled queries, as a cluster has it."""
        return np.array([zlib.crc32(one.encode()) for one in self._texts]) / SAMPLING_RANGE

    def positions(self, ids: pa.Array) -> Array:
        """Return where the ids stand, matched by their text, and -1 for an unknown one."""
        return self._texts.get_indexer(pd.Index(as_text(ids), dtype=object))

    def at(self, positions: Array) -> Parameters:
        """Return these ids' parameters, and zeros for position -1."""
        found = (
            select(self.parameters, positions)
            if len(self)
            else select(with_unseen(self.parameters), positions)
        )
        for values in found.values():
            values[positions < 0] = 0
        return found

    def among(self, ids: pa.Array) -> tuple["Side", Array]:
        """Return the side of some distinct ids, known or not, and their positions in this one."""
        ids = in_type(ids, self.ids.type).sort()
        positions = self.positions(ids)
        return Side(ids, self.at(positions)), positions


@dataclass(frozen=True)
class HeldEntries(RatedForecast):
    user: Array
    item: Array


@dataclass(frozen=True)
class MemoryTables:
    users: Side
    items: Side
    rated: sparse.csr_array  # users by items
    held: HeldEntries | None  # the calibration entries, where the model keeps them

    @classmethod
    def of(cls, rows: pa.Table, columns: pa.Table, orientation: Orientation) -> "MemoryTables":
        """Build the tables from a model's rows and columns, as they are saved."""
        (row_side, row_at), (column_side, column_at) = Side.of(rows), Side.of(columns)
        # Long columns' indexes have gaps.
        by_index = np.zeros(to_numpy(columns["index"]).max(initial=0) + 1, np.int32)
        by_index[to_numpy(columns["index"])] = column_at

        def cells(listed: pa.Array, index: Array) -> tuple[Array, Array]:
            row = np.repeat(row_at.astype(np.int32), to_numpy(listed.value_lengths()))
            return orientation.from_matrix(row, by_index.take(index))

        users, items = orientation.from_matrix(row_side, column_side)
        listed, held = whole(rows["rated"]), None
        user, item = cells(listed, to_numpy(listed.flatten()))
        rated = sparse.csr_array((np.ones(len(user), bool), (user, item)), (len(users), len(items)))
        if "held" in rows.schema.names:
            listed = whole(rows["held"])
            entries = from_arrow(pa.RecordBatch.from_struct_array(listed.flatten()))
            user, item = cells(listed, entries["column"])
            held = HeldEntries.of(entries | {"user": user, "item": item})
        return cls(users, items, rated, held)

    @cached_property
    def raters(self) -> sparse.csr_array:
        return self.rated.T.tocsr()

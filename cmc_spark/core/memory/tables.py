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
from cmc_spark.core.matrix.records import Array, Pairs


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

    @property
    def widths(self) -> dict[str, int | None]:
        return {
            name: one.shape[1] if one.ndim == 2 else None for name, one in self.parameters.items()
        }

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
        listed, index = whole(rows["rated"]), to_numpy(columns["index"])
        seen, starts = to_numpy(listed.flatten()), np.append(0, to_numpy(listed.value_lengths()))
        # Long columns' indexes have gaps, and so have those of some users alone.
        by_index = np.full(max(index.max(initial=0), seen.max(initial=0)) + 1, -1, np.int32)
        by_index[index] = column_at
        seen, shape = by_index.take(seen), (len(row_side), len(column_side))
        rated = sparse.csr_array(
            (seen >= 0, seen.clip(0), starts.cumsum(dtype=np.int32 if len(seen) < 2**31 else int)),
            shape,
        )
        rated = rated[np.argsort(row_at)]
        rated.eliminate_zeros()
        (users, items), held = orientation.from_matrix(row_side, column_side), None
        rated = rated if orientation.is_rows("user") else rated.T.tocsr()
        if "held" in rows.schema.names:
            listed = whole(rows["held"])
            entries = from_arrow(pa.RecordBatch.from_struct_array(listed.flatten()))
            row = np.repeat(row_at.astype(np.int32), to_numpy(listed.value_lengths()))
            user, item = orientation.from_matrix(row, by_index.take(entries["column"]))
            held = HeldEntries.of(entries | {"user": user, "item": item})
        return cls(users, items, rated, held)

    def rated_by(self, positions: Array, side: str = "user") -> Pairs:
        """Return the observed cells of some users or items, which are numbered as given."""
        rated = self.rated if side == "user" else self.raters
        starts, sizes = (
            rated.indptr[positions],
            rated.indptr[positions + 1] - rated.indptr[positions],
        )
        row = np.repeat(np.arange(len(positions)), sizes)
        return Pairs(
            row, rated.indices[np.arange(len(row)) + (starts - np.cumsum(sizes) + sizes)[row]]
        )

    @cached_property
    def raters(self) -> sparse.csr_array:
        return self.rated.T.tocsr()

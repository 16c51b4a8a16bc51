"""The user and item tables as Arrow tables, which is how they are saved and how Spark holds them.

The *long* side lists each id's cells, and names the other side's ids there by their `index`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.conformal.predictor import Predictor
from cmc_spark.local.tables import Held, IdTable, Tables
from cmc_spark.matrix.arrow import from_arrow, lists, to_arrow, to_numpy, whole
from cmc_spark.matrix.orientation import first, other_side
from cmc_spark.matrix.records import Array, Ratings
from cmc_spark.solvers.interest.neighbours import words

CELL_LISTS = ("rated", "values", "held")
NOT_PARAMETERS = ("id", "index", *CELL_LISTS, "excluded")
HELD = pa.struct(
    dict.fromkeys(("column", "group", "user_count", "item_count"), pa.int32())
    | dict.fromkeys(("estimate", "scale", "odds", "value", "interest"), pa.float64())
)
Widths = dict[str, int]


def vector_widths(some_ids: IdTable, predictor: Predictor) -> Widths:
    """Return the length of each parameter that is a vector, which an empty table does not show."""
    parameters = some_ids.parameters
    neighbours = predictor.interest and predictor.interest.neighbours
    widths = {name: array.shape[1] for name, array in parameters.items() if array.ndim == 2}
    return widths | ({"history": words(neighbours.n_places)} if neighbours else {})


def id_table(saved: Any, widths: Widths | None = None) -> IdTable:
    parameters = from_arrow(saved, NOT_PARAMETERS)
    if not saved.num_rows and widths:
        parameters |= {
            name: parameters[name].reshape(0, widths[name]) for name in widths.keys() & parameters
        }
    return IdTable(whole(saved.column("id")), parameters)


@dataclass(frozen=True)
class ShortSide:
    """Some ids of the side that the cell lists point to."""

    side: str
    table: IdTable
    index: Array  # -1 for an id that the model does not have

    @classmethod
    def of(cls, side: str, saved: pa.Table, widths: Widths | None = None) -> "ShortSide":
        """Return a saved table's ids in their order, which breaks ties in lists."""
        saved = saved.sort_by("id")
        return cls(side, id_table(saved, widths), to_numpy(saved["index"]))

    def take(self, positions: Array) -> "ShortSide":
        return ShortSide(self.side, self.table.take(positions), self.index[positions])

    def saved(self) -> pa.Table:
        index = {"index": self.index.astype(np.int32)}
        return pa.table({"id": self.table.ids} | index | to_arrow(self.table.parameters))

    def _cells(self, listed: pa.Array, indexes: pa.Array) -> dict[str, Array]:
        own = np.repeat(np.arange(len(listed), dtype=np.int32), to_numpy(listed.value_lengths()))
        other = pc.index_in(indexes, pa.array(self.index, indexes.type))
        if other.null_count:
            other = pc.coalesce(other, pc.subtract(pa.scalar(-1, pa.int32()), indexes))
        return {other_side(self.side): own, self.side: to_numpy(other)}

    def beside(self, long: Any, widths: Widths | None = None) -> Tables:
        """Return these ids with a batch of the long side, which may lack `values` and `held`."""
        names, rated = long.schema.names, whole(long.column("rated"))
        cells = self._cells(rated, rated.flatten())
        value = np.broadcast_to(np.float32("nan"), len(cells["user"]))
        if "values" in names:
            value = to_numpy(whole(long.column("values")).flatten())
        held = whole(long.column("held")) if "held" in names else pa.array([], pa.list_(HELD))
        entries = pa.RecordBatch.from_struct_array(held.flatten())
        return Tables(
            *first(self.side, self.table, id_table(long, widths)),
            Ratings(**cells, value=value),
            Held.of(from_arrow(entries) | self._cells(held, entries["column"])),
        )

    def without_user_ids(self, ids: pa.Array) -> "ShortSide":
        gone = self.table.positions(ids) if self.side == "user" else np.zeros(0, int)
        return self.take(np.flatnonzero(~np.isin(np.arange(len(self.index)), gone)))

    def without_users(
        self, long: Any, ids: pa.Array, widths: Widths
    ) -> tuple[pa.Table, "ShortSide"]:
        """Return a batch of the long side, and this side, without some users."""
        return self.without_user_ids(ids).split(self.beside(long, widths).without_users(ids), 0)

    def split(self, tables: Tables, next_index: int) -> tuple[pa.Table, "ShortSide"]:
        """Invert `beside`, for tables that may have changed and gained ids."""
        long_side, n_new = other_side(self.side), len(tables[self.side]) - len(self.index)
        index = np.append(self.index, next_index + np.arange(n_new))

        def by_owner(cells: Ratings | Held) -> dict[str, Array]:
            cells = cells[np.argsort(cells.of_side(long_side), kind="stable")]
            other = cells.of_side(self.side)
            column = np.where(other < 0, -1 - other, index.take(other, mode="clip"))
            return vars(cells) | {"row": cells.of_side(long_side), "column": column}

        saved = long_table(tables[long_side], by_owner(tables.rated), by_owner(tables.held))
        return saved, ShortSide(self.side, tables[self.side], index)


def long_table(table: IdTable, rated: Mapping[str, Array], held: Mapping[str, Array]) -> pa.Table:
    """Return the long side's table. Cells have their id's `row`, by which they are sorted."""
    n_rated, n_held = (np.bincount(cells["row"], minlength=len(table)) for cells in (rated, held))
    fields = [held[field.name].astype(field.type.to_pandas_dtype()) for field in HELD]
    cell_lists = {
        "rated": lists(n_rated, rated["column"].astype(np.int32)),
        "values": lists(n_rated, rated["value"].astype(np.float32)),
        "held": lists(n_held, pa.StructArray.from_arrays(fields, fields=list(HELD))),
    }
    return pa.table({"id": table.ids} | to_arrow(table.parameters) | cell_lists)

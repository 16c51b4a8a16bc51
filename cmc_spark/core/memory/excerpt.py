"""Some rows and columns of a model's tables, held in one process while they are changed."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cmc_spark.core.matrix.arrow import (
    NOT_PARAMETERS,
    from_arrow,
    held_lists,
    lists,
    to_arrow,
    to_numpy,
    whole,
)
from cmc_spark.core.matrix.block import CELL_BASE, contains
from cmc_spark.core.matrix.cells import Parameters, select
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array, Pairs
from cmc_spark.core.memory.tables import Side, in_type


@dataclass(frozen=True)
class Excerpt:
    """Further ids are appended, so that every id keeps its position."""

    orientation: Orientation
    sides: dict[str, Side]  # "user" and "item"
    index: Array  # of the columns
    next_index: int
    rated: Pairs  # the rows' observed cells, by the column's index, also outside the excerpt
    held: Parameters  # their calibration entries, with a "row" each

    @classmethod
    def of(
        cls, rows: pa.Table, columns: pa.Table, orientation: Orientation, next_index: int
    ) -> "Excerpt":
        def row_of(listed: pa.Array) -> Array:
            return np.repeat(np.arange(len(listed)), to_numpy(listed.value_lengths()))

        sides = (Side(whole(one["id"]), from_arrow(one, NOT_PARAMETERS)) for one in (rows, columns))
        rated, held = whole(rows["rated"]), whole(rows["held"])
        return cls(
            orientation,
            dict(zip(orientation.to_matrix("user", "item"), sides, strict=True)),
            to_numpy(columns["index"]),
            next_index,
            Pairs(row_of(rated), to_numpy(rated.flatten())),
            from_arrow(pa.RecordBatch.from_struct_array(held.flatten())) | {"row": row_of(held)},
        )

    def tables(self) -> tuple[pa.Table, pa.Table]:
        """Return the rows and the columns, as they are saved."""
        rows, columns = self.orientation.to_matrix(self.sides["user"], self.sides["item"])
        rated = self.rated[np.argsort(self.rated.row, kind="stable")]
        held = select(self.held, np.argsort(self.held["row"], kind="stable"))
        cells = {
            "rated": lists(
                np.bincount(rated.row, minlength=len(rows)), rated.column.astype(np.int32)
            ),
            "held": held_lists(held, held["row"], len(rows)),
        }
        return (
            pa.table({"id": rows.ids} | to_arrow(rows.parameters) | cells),
            pa.table({"id": columns.ids, "index": self.index} | to_arrow(columns.parameters)),
        )

    def with_ids(self, side: str, ids: pa.Array, widths: dict[str, int | None]) -> "Excerpt":
        """Append those of some distinct ids that are unknown, with the parameters of such."""
        old = self.sides[side]
        new = in_type(ids.filter(old.positions(ids) < 0), old.ids.type).sort()
        shapes = {name: () if widths[name] is None else (widths[name],) for name in old.parameters}
        parameters = {
            # An empty table does not show its vectors' lengths.
            name: np.concatenate(
                [
                    one.reshape(len(old), *shapes[name]),
                    np.zeros((len(new), *shapes[name]), one.dtype),
                ]
            )
            for name, one in old.parameters.items()
        }
        grown = replace(
            self, sides=self.sides | {side: Side(pa.concat_arrays([old.ids, new]), parameters)}
        )
        if self.orientation.is_rows(side):
            return grown
        further = self.next_index + np.arange(len(new), dtype=np.int32)
        return replace(
            grown, index=np.append(self.index, further), next_index=self.next_index + len(new)
        )

    def with_parameters(self, side: str, positions: Array, values: Parameters) -> "Excerpt":
        """Replace some ids' parameters. Those that the side does not keep are passed over."""
        old = self.sides[side]
        changed = {name: old.parameters[name].copy() for name in values if name in old.parameters}
        for name, one in changed.items():
            one[positions] = values[name]
        return replace(self, sides=self.sides | {side: old.holding(old.parameters | changed)})

    def cells(self, user: Array, item: Array) -> Pairs:
        """Return cells that are given by their positions as `rated` has them."""
        row, column = self.orientation.to_matrix(user, item)
        return Pairs(row, self.index[column])

    def is_rated(self, user: Array, item: Array) -> Array:
        asked = self.cells(user, item)
        rated = self.rated[np.isin(self.rated.row, asked.row)]
        return contains(np.sort(cell_keys(rated)), cell_keys(asked))

    def with_rated(self, user: Array, item: Array) -> "Excerpt":
        return replace(self, rated=Pairs.joined([self.rated, self.cells(user, item)]))

    def rated_among(self, users: Array, items: Array) -> tuple[Array, Array]:
        """Return the observed cells of some users and items, numbered among those."""
        rows, columns = self.orientation.to_matrix(users, items)
        row, column = (
            pd.Index(among).get_indexer(one)
            for among, one in ((rows, self.rated.row), (self.index[columns], self.rated.column))
        )
        is_among = (row >= 0) & (column >= 0)
        return self.orientation.from_matrix(row[is_among], column[is_among])

    def user_of(self, cells: Pairs) -> Array:
        """Return the position of each cell's user, or -1 outside the excerpt."""
        if self.orientation.is_rows("user"):
            return cells.row
        return pd.Index(self.index).get_indexer(cells.column)


def cell_keys(cells: Pairs) -> Array:
    return cells.row.astype(np.int64) * CELL_BASE + cells.column

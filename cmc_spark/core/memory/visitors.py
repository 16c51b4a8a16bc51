"""A model's tables beside a few users who were added since, so that adding one copies nothing."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from cmc_spark.core.matrix.arrow import HELD
from cmc_spark.core.matrix.cells import Parameters, concatenate, select
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array, Pairs
from cmc_spark.core.memory.excerpt import Excerpt
from cmc_spark.core.memory.tables import MemoryTables, Side, in_type
from cmc_spark.core.memory.users import with_users
from cmc_spark.core.saving import FittedParts


def _joined_ids(parts: list[pa.Array], kind: pa.DataType) -> pa.Array:
    return in_type(pa.concat_arrays([one.cast(pa.string()) for one in parts]), kind)


@dataclass(frozen=True)
class LayeredTables:
    fitted: MemoryTables
    visitors: MemoryTables | None = None  # with the same items; its users hide the fitted ones

    @property
    def user_ids(self) -> pa.Array:
        ids = self.fitted.users.ids
        return (
            ids
            if self.visitors is None
            else _joined_ids([ids, self.visitors.users.ids], ids.type).unique()
        )

    def by_layer(self, ids: pa.Array) -> Iterator[tuple[MemoryTables, Array]]:
        """Yield each layer with the numbers of the ids that it answers for."""
        is_visitor = np.zeros(len(ids), bool)
        if self.visitors and (is_visitor := self.visitors.users.positions(ids) >= 0).any():
            yield self.visitors, np.flatnonzero(is_visitor)
        if not (len(ids) and is_visitor.all()):
            yield self.fitted, np.flatnonzero(~is_visitor)

    def _excerpt(self, ids: pa.Array) -> Excerpt:
        """Return those of some users who are known, with their cells, and all items."""
        known, parameters, rated, held, size = [], [], [], [], 0
        for layer, numbers in self.by_layer(ids):
            at = (at := layer.users.positions(ids.take(numbers)))[at >= 0]
            known.append(layer.users.ids.take(at))
            parameters.append(select(layer.users.parameters, at))
            cells = layer.rated_by(at)
            rated.append(Pairs(size + cells.row, cells.column))
            if layer.held is not None and len(at):
                own = layer.held[np.isin(layer.held.user, at)]
                row = size + np.argsort(at)[np.searchsorted(np.sort(at), own.user)]
                held.append(vars(own) | {"row": row, "column": own.item})
            size += len(at)
        kinds = {one.name: one.type.to_pandas_dtype() for one in HELD} | {"row": int}
        nothing = {name: np.zeros(0, kind) for name, kind in kinds.items()}
        users, items = (
            Side(_joined_ids(known, known[-1].type), concatenate(parameters)),
            self.fitted.items,
        )
        return Excerpt(
            Orientation(True),
            {"user": users, "item": items},
            np.arange(len(items)),
            len(items),
            Pairs.joined(rated),
            concatenate([nothing, *held]),
        )

    def with_users(self, parts: FittedParts, ratings: pa.Table) -> tuple["LayeredTables", Counter]:
        ids, fitted = pc.unique(ratings["user"]), self.fitted.users
        earlier = [self.visitors.users.ids] if self.visitors else []
        excerpt = self._excerpt(_joined_ids([ids, *earlier], fitted.ids.type).unique())
        users = excerpt.sides["user"]
        if in_type(ids, users.ids.type).type != users.ids.type:
            users = replace(users, ids=users.ids.cast(pa.string()))
        excerpt = replace(excerpt, sides=excerpt.sides | {"user": users}).with_ids(
            "user", ids, fitted.widths
        )
        excerpt, changes = with_users(parts, excerpt, ratings, len(users))
        users, cells = excerpt.sides["user"], excerpt.rated
        shape = len(users), len(self.fitted.items)
        rated = sparse.csr_array((np.ones(len(cells.row), bool), (cells.row, cells.column)), shape)
        return replace(self, visitors=MemoryTables(users, self.fitted.items, rated, None)), changes

    def users_at(self, ids: pa.Array) -> tuple[Parameters, Array]:
        """Return some distinct users' parameters, and whether each is known."""
        found, order = [], []
        for layer, numbers in self.by_layer(ids):
            at = layer.users.positions(ids.take(numbers))
            found.append(layer.users.at(at) | {"is_known": at >= 0})
            order.append(numbers)
        parameters = (
            found[0]
            if len(found) == 1
            else select(concatenate(found), np.argsort(np.concatenate(order)))
        )
        return parameters, parameters.pop("is_known")

    def missing_among(self, users: pa.Array, items: pa.Array) -> Array:
        """Tell for distinct users by distinct items which cells have no rating."""
        is_missing, at = (
            np.ones((len(users), len(items) + 1), bool),
            self.fitted.items.positions(items),
        )
        column = np.full(len(self.fitted.items), len(items))
        column[at[at >= 0]] = np.flatnonzero(at >= 0)
        for layer, numbers in self.by_layer(users):
            at = layer.users.positions(users.take(numbers))
            cells = layer.rated_by(at[at >= 0])
            is_missing[numbers[at >= 0][cells.row], column[cells.column]] = False
        return is_missing[:, :-1]

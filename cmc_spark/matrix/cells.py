"""Cells of the matrix, seen through the parameters of their user and their item.

Parameters are named arrays with one element per id; which ones there are depends on the model. An
id that was never seen has all-zero parameters, so each model makes zero its fallback.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cmc_spark.matrix.records import Array, Given, Located

Parameters = dict[str, Array]
# Cells per step, so that their copied coordinates stay in the cache.
CHUNK = 4_096


def select(parameters: Parameters, which: Array | slice) -> Parameters:
    if isinstance(which, np.ndarray) and which.dtype != bool:
        # `take` copies short rows several times faster than indexing does.
        return {name: values.take(which, axis=0) for name, values in parameters.items()}
    return {name: values[which] for name, values in parameters.items()}


class Gathered(dict):
    """Some ids' parameters, each copied only once it is read."""

    def __init__(self, parameters: Parameters, ids: Array) -> None:
        self.source, self.ids = parameters, ids

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, self.source[name].take(self.ids, axis=0))


def concatenate(parts: Sequence[Parameters]) -> Parameters:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def products_at(left: Array, right: Array, row: Array, column: Array) -> Array:
    """Return the given cells of `left @ right.T`."""
    products = np.empty(len(row), np.result_type(left, right))
    for start in range(0, len(row), CHUNK):
        part = slice(start, start + CHUNK)
        pairs = left.take(row[part], axis=0), right.take(column[part], axis=0)
        products[part] = np.einsum("nk,nk->n", *pairs)
    return products


def members(group: Array) -> dict[int, Array]:
    """Return the positions of each group's elements."""
    # NumPy sorts 16-bit keys by radix, several times faster.
    order = np.argsort(group.astype(np.min_scalar_type(int(group.max(initial=0)))), kind="stable")
    ends = np.cumsum(np.bincount(group.astype(np.int64)))
    parts = enumerate(np.split(order, ends[:-1]))
    return {label: positions for label, positions in parts if len(positions)}


def with_unseen(parameters: Parameters) -> Parameters:
    """Append the parameters of an unseen id, which index -1 then selects."""
    return {
        name: np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])
        for name, values in parameters.items()
    }


@dataclass(frozen=True)
class Cells:
    """Cell k has element k of `users` and element k of `items` as its ids' parameters."""

    users: Parameters
    items: Parameters
    given: Given = field(default_factory=Given)

    @classmethod
    def at(cls, users: Parameters, items: Parameters, cells: Located) -> "Cells":
        return cls(Gathered(users, cells.user), Gathered(items, cells.item), cells)

    def user(self, name: str) -> Array:
        return self.users[name]

    def item(self, name: str) -> Array:
        return self.items[name]

    def of(self, side: str, name: str) -> Array:
        return self.user(name) if side == "user" else self.item(name)

    def sum(self, name: str) -> Array:
        return self.user(name) + self.item(name)

    def dot(self, name: str) -> Array:
        return np.einsum("ij,ij->i", self.users[name], self.items[name])


class Grid(Cells):
    """Every user against every item; results are matrices."""

    def user(self, name: str) -> Array:
        return self.users[name][:, None]

    def dot(self, name: str) -> Array:
        return self.users[name] @ self.items[name].T

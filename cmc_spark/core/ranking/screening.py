"""The few cells of a grid that may enter their queries' lists, found a tile at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cmc_spark.core.matrix.cells import products_at
from cmc_spark.core.matrix.records import Array, Record


@dataclass(frozen=True)
class Matches(Record):
    """Pairs of a query and a candidate, by their positions."""

    query: Array
    candidate: Array


@dataclass(frozen=True)
class Ranked(Matches):
    relevance: Array


TILE_CELLS = 100_000


@dataclass(frozen=True)
class Screen:
    """`rough` gives the relevance for a run of queries in their `unit`, to within `error`."""

    rough: Callable[[slice], Array]
    width: int
    unit: Array | float = 1.0
    error: float = 0.0
    exact: Callable[[Array, Array], Array] | None = None

    @classmethod
    def of_products(cls, queries: Array, candidates: Array) -> "Screen":
        """Screen dot products in single precision, scaled into [-1, 1] to bound the error."""
        tiny = np.finfo(float).tiny
        largest = np.abs(candidates).max(axis=0) + tiny
        unit = np.abs(queries) @ largest + tiny
        left = (queries * largest / unit[:, None]).astype(np.float32)
        right = (candidates / largest).T.astype(np.float32, order="C")
        # A rounding per term, one for each factor, and one for the floor that it is compared with.
        error = (len(largest) + 3) * float(np.finfo(np.float32).eps)
        exact = partial(products_at, queries, candidates)
        return cls(lambda run: left[run] @ right, len(candidates), unit, error, exact)

    def above(self, floor: Array, k: int, seen: Matches) -> Iterator[Ranked]:
        """Yield cells above their query's floor, among them at least each query's k best."""
        step = max(TILE_CELLS // self.width, 1)
        starts = np.searchsorted(seen.query, np.arange(0, len(floor) + step, step))
        with np.errstate(over="ignore"):
            rough_floor = floor / self.unit - self.error
        for number, first in enumerate(range(0, len(floor), step)):
            run, cells = slice(first, first + step), slice(starts[number], starts[number + 1])
            rough = self.rough(run)
            rough[seen.query[cells] - first, seen.candidate[cells]] = -np.inf
            with np.errstate(over="ignore"):
                least = rough_floor[run].astype(rough.dtype)
                if self.width > k and np.isinf(least).any():
                    kth = np.partition(rough, -k, axis=1)[:, -k] - 2 * self.error
                    least = np.maximum(least, np.nextafter(kth, -np.inf))
            found = np.flatnonzero(rough > least[:, None])
            query, candidate = np.divmod(found + first * self.width, self.width)
            relevance = self.exact(query, candidate) if self.exact else rough.ravel()[found]
            yield Ranked(query, candidate, relevance)[relevance > floor[query]]

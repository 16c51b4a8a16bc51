"""The few cells of a grid that may enter their queries' lists, found a tile at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cmc_spark.matrix.records import Array, Record

# Cells per tile: enough to repay its many small calls, few enough to stay in the cache.
TILE_CELLS = 400_000


@dataclass(frozen=True)
class Matches(Record):
    """Pairs of a query and a candidate, by their positions."""

    query: Array
    candidate: Array


@dataclass(frozen=True)
class Ranked(Matches):
    relevance: Array


def tiles(
    values: Callable[[slice], Array], shape: tuple[int, int], seen: Matches
) -> Iterator[tuple[slice, Array]]:
    """Yield runs of queries with their values, in which the observed cells are -inf."""
    step = max(TILE_CELLS // shape[1], 1)
    starts = np.searchsorted(seen.query, np.arange(0, shape[0] + step, step))
    for number, first in enumerate(range(0, shape[0], step)):
        run, cells = slice(first, first + step), slice(starts[number], starts[number + 1])
        tile = values(run)
        tile[seen.query[cells] - first, seen.candidate[cells]] = -np.inf
        yield run, tile


@dataclass(frozen=True)
class Scaled:
    """Vectors as columns of single precision, with each element over its `largest`."""

    columns: Array
    largest: Array

    @classmethod
    def of(cls, vectors: Array) -> "Scaled":
        largest = np.abs(vectors).max(axis=0) + np.finfo(float).tiny
        return cls((vectors / largest).T.astype(np.float32, order="C"), largest)


@dataclass(frozen=True)
class Screen:
    """A cell's relevance is at most its query's `unit` x (its `rough` value + `error`)."""

    rough: Callable[[slice], Array]
    width: int
    unit: Array | float = 1.0
    error: float = 0.0
    # How many times k cells are tried for a first floor. More pay where the bound is loose.
    tries: int = 1

    @classmethod
    def of_products(
        cls,
        queries: Array,
        candidates: Scaled,
        is_rectified: bool = False,
        added: Array | None = None,
        weight: Array | float = 1.0,
    ) -> "Screen":
        """Screen dot products, plus `added` x `weight`, scaled into [-1, 1] to bound the error."""
        right, largest, tiny = candidates.columns, candidates.largest, np.finfo(float).tiny
        most = 0 if added is None else added.max(axis=1) * np.max(weight)
        unit = np.abs(queries) @ largest + tiny + most
        weights = np.broadcast_to(np.asarray(weight, np.float32), (len(queries), right.shape[1]))
        left = (queries * largest / unit[:, None]).astype(np.float32)
        # A rounding per term, and a few for the factors, what is added, and the floor.
        error = (len(largest) + 6) * float(np.finfo(np.float32).eps)

        def rough(run: slice) -> Array:
            products = left[run] @ right
            if is_rectified:
                # The last two terms are the biases, below which such a product does not fall.
                np.maximum(products, left[run, -2:] @ right[-2:], out=products)
            if added is not None:
                lifts = added[run] * weights[run]
                lifts /= unit[run, None].astype(np.float32).clip(np.finfo(np.float32).tiny)
                products += lifts
            return products

        return cls(rough, right.shape[1], unit, error, 3 if is_rectified else 1)

    def above(
        self, floor: Array, k: int, seen: Matches, exact: Callable[[Array, Array], Array]
    ) -> Iterator[Ranked]:
        """Yield the cells that reach their query's floor, among them each query's k best."""
        unit = np.broadcast_to(self.unit, floor.shape)
        for run, rough in tiles(self.rough, (len(floor), self.width), seen):
            least, queries = floor[run], np.arange(run.start, run.start + len(rough))
            tried = Ranked(queries[:0], queries[:0], least[:0])
            if self.width > (size := self.tries * k) and np.isinf(least).any():
                # Any k unobserved cells set a floor, and the most promising ones a high one.
                leading = np.argpartition(rough, -size, axis=1)[:, -size:]
                found = exact(np.repeat(queries, size), leading.ravel()).reshape(-1, size)
                found[np.isneginf(np.take_along_axis(rough, leading, axis=1))] = -np.inf
                least = np.maximum(least, np.partition(found, -k, axis=1)[:, -k])
                row, place = np.nonzero((found >= least[:, None]) & (found > -np.inf))
                tried = Ranked(queries[row], leading[row, place], found[row, place])
                np.put_along_axis(rough, leading, -np.inf, axis=1)
            with np.errstate(over="ignore"):
                bar = np.nextafter((least / unit[run] - self.error).astype(rough.dtype), -np.inf)
            row, candidate = np.divmod(np.flatnonzero(rough > bar[:, None]), self.width)
            cells = Ranked(queries[row], candidate, exact(queries[row], candidate))
            yield Ranked.joined([tried, cells[cells.relevance >= least[row]]])

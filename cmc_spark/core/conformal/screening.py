"""The few cells of a grid that may enter their owners' lists, found a tile at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cmc_spark.core.matrix.cells import Array, Terms, products_at

# Cells per tile: few enough to stay in a core's cache.
TILE_CELLS = 100_000


@dataclass(frozen=True)
class Screen:
    """`rough` gives a run of owners' merits in their own `unit`, to within `error`."""

    rough: Callable[[slice], Array]
    width: int
    unit: Array | float = 1.0
    error: float = 0.0
    exact: Callable[[Array, Array], Array] | None = None

    @classmethod
    def of_products(cls, owners: Array, offers: Array) -> "Screen":
        """Single precision halves the work. Scaling into [-1, 1] bounds its error."""
        tiny = np.finfo(float).tiny
        largest = np.abs(offers).max(axis=0) + tiny
        unit = np.abs(owners) @ largest + tiny
        left = (owners * largest / unit[:, None]).astype(np.float32)
        right = (offers / largest).T.astype(np.float32, order="C")
        # A rounding per term, one for each factor, and one for the floor that it is compared with.
        error = (len(largest) + 3) * float(np.finfo(np.float32).eps)
        exact = partial(products_at, owners, offers)
        return cls(lambda run: left[run] @ right, len(offers), unit, error, exact)

    def above(self, floor: Array, k: int, seen: Terms) -> Iterator[Terms]:
        """Cells above their owner's floor, with exact merits: at least each owner's k best."""
        step = max(TILE_CELLS // self.width, 1)
        starts = np.searchsorted(seen["owner"], np.arange(0, len(floor) + step, step))
        with np.errstate(over="ignore"):
            rough_floor = floor / self.unit - self.error
        for number, first in enumerate(range(0, len(floor), step)):
            run, cells = slice(first, first + step), slice(starts[number], starts[number + 1])
            rough = self.rough(run)
            rough[seen["owner"][cells] - first, seen["offer"][cells]] = -np.inf
            with np.errstate(over="ignore"):
                least = rough_floor[run].astype(rough.dtype)
                if self.width > k and np.isinf(least).any():
                    kth = np.partition(rough, -k, axis=1)[:, -k] - 2 * self.error
                    least = np.maximum(least, np.nextafter(kth, -np.inf))
            found = np.flatnonzero(rough > least[:, None])
            owner, offer = np.divmod(found + first * self.width, self.width)
            merit = self.exact(owner, offer) if self.exact else rough.ravel()[found]
            kept = merit > floor[owner]
            yield {"owner": owner[kept], "offer": offer[kept], "merit": merit[kept]}

"""The sums over an id's entries that its posterior depends on."""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from cmc_spark.matrix.block import Segments
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.bayes.posterior import Posterior
from cmc_spark.solvers.factorization.least_squares import BATCH_SIZE, equal_counts

# For so few coordinates and entries, a call of BLAS per id costs more than its work.
NARROW, THIN = 10, 32


def ids_per_run(width: int) -> int:
    return max((2 if width <= NARROW else 8) * BATCH_SIZE // width**2, 1)


@cache
def triangle(width: int) -> Array:
    """Return where each element of a symmetric matrix stands in its upper triangle."""
    first, second = np.triu_indices(width)
    place = np.zeros((width, width), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return place


class _Partners:
    """With z = (factors, 1, -bias), each partner's z and the uncertain part of its z z'."""

    def __init__(self, side: Posterior, dtype: type, has_thin_ids: bool) -> None:
        self.width = width = side.rank + 2
        self.place, own = triangle(width), np.delete(np.arange(width), -2)
        precision: Array = side.precision.astype(dtype)[:, None]
        root = np.sqrt(precision)
        self.design: Array = np.hstack([side.mean[:, :-1], root, -side.mean[:, -1:]], dtype=dtype)
        self.design[:, -2] = 1
        self.design *= root
        unsure, self.unsure_at = [side.variance], self.place[own, own]
        if side.correlations is not None:
            above, beside = np.triu_indices(width - 1, 1)
            unsure.append(side.correlations * np.where(beside == side.rank, -1, 1).astype(dtype))
            self.unsure_at = np.append(self.unsure_at, self.place[own[above], own[beside]])
        self.unsure: Array = np.hstack(unsure, dtype=dtype)
        self.unsure *= precision
        if has_thin_ids:
            self.linear, self.precision = self.design * root, precision[:, 0]
            self.squares = self._expected_squares()

    def _expected_squares(self) -> Array:
        first, second = np.triu_indices(self.width)
        squares = np.empty((len(self.design), len(first)), self.design.dtype)
        step = ids_per_run(self.width)
        for start in range(0, len(squares), step):
            part = slice(start, start + step)
            z = self.design[part].T.copy()
            products = z[first] * z[second]
            products[self.unsure_at] += self.unsure[part].T
            squares[part] = products.T
        return squares

    def thin_sums(self, rated: sparse.csr_array, value: Array) -> Array:
        sums = rated @ self.squares
        rated.data = rated.data * value
        crossed = rated @ self.linear
        sums[:, self.place[-1]] += crossed
        rated.data *= value
        sums[:, -1] += crossed[:, -1] + rated @ self.precision
        return sums

    def thick_sums(self, rated: sparse.csr_array, value: Array, is_weighted: bool) -> Array:
        width, counts = self.width, np.diff(rated.indptr)
        full = np.zeros((len(counts), width, width), self.design.dtype)
        for ids, entries, _ in equal_counts(counts, width):
            # An id that rated nearly everything is summed in parts.
            for start in range(entries.start, entries.stop, BATCH_SIZE):
                part = slice(start, min(start + BATCH_SIZE, entries.stop))
                z = self.design.take(rated.indices[part], axis=0, mode="clip")
                z[:, -1] += z[:, -2] * value[part]
                # Given one array twice, NumPy calls a routine that is slower on small matrices.
                weighted = z * rated.data[part, None] if is_weighted else z.copy()
                shape = ids.stop - ids.start, -1, width
                full[ids] += z.reshape(shape).transpose(0, 2, 1) @ weighted.reshape(shape)
        upper = np.ravel_multi_index(np.triu_indices(width), (width, width))
        sums = full.reshape(len(full), -1).take(upper, axis=1)
        sums[:, self.unsure_at] += rated @ self.unsure
        return sums


def moments(
    segments: Segments, side: Posterior, value: Array, weight: Array | None, dtype: type
) -> Iterator[tuple[slice, Array]]:
    """Yield, for runs of ids, the expected weighted sum of z z' over each one's entries.

    z = (the partner's factors, 1, value - the partner's bias). The sums are upper triangles, and
    add up across blocks.
    """
    counts, width = segments.counts, side.rank + 2
    is_thin = counts < THIN
    # The partners' squares pay only where the thin ids have more entries than that.
    is_thin &= width <= NARROW and 2 * counts[is_thin].sum() > len(side.mean)
    partners, ends = _Partners(side, dtype, bool(is_thin.any())), np.append(0, np.cumsum(counts))
    starts = np.union1d(
        np.arange(0, len(counts), ids_per_run(width)), np.flatnonzero(np.diff(is_thin)) + 1
    )
    for first, last in pairwise([*starts.tolist(), len(counts)]):
        span = slice(ends[first], ends[last])
        partner = segments.partner[span]
        weights: Array = (
            np.ones(len(partner), dtype) if weight is None else weight[span].astype(dtype)
        )
        offsets = (ends[first : last + 1] - span.start).astype(partner.dtype)
        rated = sparse.csr_array((weights, partner, offsets), (last - first, len(side.mean)))
        values: Array = value[span].astype(dtype)
        if is_thin[first]:
            yield slice(first, last), partners.thin_sums(rated, values)
        else:
            yield slice(first, last), partners.thick_sums(rated, values, weight is not None)

"""Item-to-item weights by EASE (Steck, 2019): a user's items score the others.

Only the most rated items have neighbours. Each has a `place` among them from 1, and every other
item has place 0. A user's `history` has a bit for each place whose item it has in training.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from cmc_spark.matrix.cells import CHUNK
from cmc_spark.matrix.records import Array

# The items that have neighbours, and how many neighbours each one keeps.
MOST_PLACES, N_NEIGHBOURS = 3_000, 100
# The ridge grows by this share of an item's count, as under dropout of a third (Steck, 2020).
DROPOUT_RIDGE = 0.5
# Weights are multiples of this, so that their sums are exact in any order and ties stay ties.
WEIGHT_STEP = 2.0**-16
_WORD = 32
# So many pairs' weights, or terms of a sum, stay in the cache.
_RUN, _TERMS = 256, 300_000


def words(n_places: int) -> int:
    return n_places // _WORD + 1


def history_of(user: Array, place: Array, n_users: int, n_places: int) -> Array:
    """Return the users' histories, from their distinct entries' places."""
    user, (word, bit) = user[place > 0], np.divmod(place[place > 0].astype(np.int64), _WORD)
    width = words(n_places)
    sums = np.bincount(user.astype(np.int64) * width + word, 1 << bit, n_users * width)
    return sums.astype(np.uint32).view(np.int32).reshape(n_users, width)


def as_matrix(history: Array, n_places: int) -> sparse.csr_array:
    """Return histories as ones in a matrix of users by places."""
    user, word = np.divmod(np.flatnonzero(history != 0), history.shape[1])
    packed = history[user, word].astype("<i4").view(np.uint8)
    found = np.flatnonzero(np.unpackbits(packed, bitorder="little").view(bool))
    at, bit = found // _WORD, (found & _WORD - 1).astype(np.int32)
    place = (word * _WORD).astype(np.int32).take(at) + bit
    starts = np.searchsorted(at, np.searchsorted(user, np.arange(len(history) + 1)))
    ones, shape = np.ones(len(at), np.float32), (len(history), n_places + 1)
    return sparse.csr_array((ones, place, starts.astype(np.int32)), shape)


def summed_rows(chosen: sparse.csr_array, rows: sparse.csr_array) -> Array:
    """Return `chosen @ rows` as a dense matrix, where `chosen` holds ones.

    The chosen rows are laid end to end, and `toarray` adds them up. A sparse product takes several
    times as long to find a pattern that nothing needs.
    """
    sums = np.empty((chosen.shape[0], rows.shape[1]), np.float32)
    work = np.append(0, np.cumsum(np.diff(rows.indptr).take(chosen.indices))).take(chosen.indptr)
    starts = np.flatnonzero(np.diff(work[:-1] // _TERMS, prepend=-1))
    for start, stop in pairwise([*starts, len(sums)]):
        ends = chosen.indptr[start : stop + 1]
        laid = rows[chosen.indices[ends[0] : ends[-1]]]
        joined = laid.data, laid.indices, laid.indptr[ends - ends[0]]
        sparse.csr_array(joined, sums[start:stop].shape).toarray(out=sums[start:stop])
    return sums


def shared_users(rated: sparse.csr_array) -> Array:
    """Count the users that each two places share. The counts add up over blocks of users."""
    counts, width = np.diff(rated.indptr), rated.shape[1]
    # BLAS does a pair about a hundred times as fast as a sum of rows, which skips the zeros.
    is_busy = 10 * counts > width
    thin, busy = rated[np.flatnonzero(~is_busy)], np.flatnonzero(is_busy)
    shared = summed_rows(thin.T.tocsr(), thin)
    for start in range(0, len(busy), CHUNK):
        dense = rated[busy[start : start + CHUNK]].toarray()
        shared += dense.T @ dense
    return shared


def _largest(weights: Array, size: int) -> Array:
    """Return the ascending places of each row's largest weights, to three digits.

    NumPy partitions values many times faster than by them, so the places ride in their last bits.
    """
    mask = np.uint32(2 ** len(weights).bit_length() - 1)
    packed = np.abs(weights, dtype=np.float32).view(np.uint32) << np.uint32(1)
    packed &= ~mask
    packed |= np.arange(len(weights), dtype=np.uint32)
    packed.partition(-size, axis=1)
    return np.sort(packed[:, -size:] & mask, axis=1).astype(np.int32)


@dataclass(frozen=True)
class Neighbours:
    """For each place, its neighbours' places and their weights."""

    indices: Array
    weights: Array

    @classmethod
    def fitted(cls, shared: Array, ridge: float) -> "Neighbours":
        """With P the inverse of the counts and their ridge, i's weight for j is -P_ij / P_jj."""
        system = shared + np.diag(ridge + DROPOUT_RIDGE * np.diag(shared)).astype(shared.dtype)
        invert, root = linalg.get_lapack_funcs(("potri", "potrf"), (system,))
        inverse = invert(root(system.T, overwrite_a=True)[0], overwrite_c=True)[0]
        own = np.diag(inverse).copy()
        weights = (inverse + inverse.T) / -own[:, None]
        np.fill_diagonal(weights, 0)
        indices = _largest(weights, min(N_NEIGHBOURS, len(weights)))
        kept = np.take_along_axis(weights, indices, axis=1)
        return cls(
            indices,
            (kept / WEIGHT_STEP).round().astype(np.float32) * np.float32(WEIGHT_STEP),
        )

    def __getstate__(self) -> dict:
        """Send tasks the weights once, without the matrix that is made of them."""
        return {"indices": self.indices, "weights": self.weights}

    @property
    def n_places(self) -> int:
        return len(self.indices) - 1

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Return the weight of each row's place for each column's."""
        size, width = self.indices.shape
        starts = np.arange(size + 1, dtype=np.int32) * width
        return sparse.csc_array(
            (self.weights.ravel(), self.indices.ravel().astype(np.int32), starts), (size, size)
        ).tocsr()

    def _has_neighbours(self, history: Array, place: Array) -> Array:
        """Return 1 for each neighbour of each pair's item that the user has, and otherwise 0."""
        packed = np.ascontiguousarray(history, "<i4").view(np.uint8)
        bits = np.unpackbits(packed, axis=1, bitorder="little")
        starts = np.arange(len(bits))[:, None] * bits.shape[1]
        return bits.take(self.indices.take(place, axis=0) + starts)

    def contributions(self, history: Array, place: Array) -> Array:
        """Return the weights of each pair's item's neighbours, and 0 for those the user lacks."""
        return self._has_neighbours(history, place) * self.weights.take(place, axis=0)

    def item_item(self, history: Array, place: Array) -> Array:
        """Return each pair's item-item score: the sum of those weights."""
        item_item, placed = np.zeros(len(place)), np.flatnonzero(place)
        for start in range(0, len(placed), _RUN):
            run = placed[start : start + _RUN]
            contributions = self.contributions(history.take(run, axis=0), place[run].astype(int))
            item_item[run] = np.einsum("nk->n", contributions)
        return item_item.clip(0)

    def item_item_grid(self, rated: sparse.csr_array, place: Array) -> Array:
        """Return the same for every user of `as_matrix` against every item."""
        if not place.any():
            return np.zeros((rated.shape[0], len(place)), np.float32)
        place = place.astype(int)
        if rated.shape[0] < N_NEIGHBOURS:
            return summed_rows(rated, self.matrix).take(place, axis=1).clip(0)
        item_item = summed_rows(rated, self.matrix[:, place])
        return np.maximum(item_item, 0, out=item_item)

    def top_neighbour(self, history: Array, place: Array) -> Array:
        """Return the place of each pair's largest weight, or 0 where its score is 0."""
        contributions = self.contributions(history, place.astype(int))
        largest = self.indices[place.astype(int), contributions.argmax(axis=1)]
        return np.where(contributions.sum(axis=1) > 0, largest, 0)

    def mutual(self, place: Array) -> Array:
        """Return these places' partial correlations with all, over each one's largest."""
        outgoing, incoming = self.matrix[place].toarray(), self.matrix[:, place].toarray().T
        correlation = np.sqrt(outgoing.clip(0) * incoming.clip(0))
        return correlation / (correlation.max(axis=1, keepdims=True) + np.finfo(np.float32).tiny)

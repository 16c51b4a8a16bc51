"""Item-to-item weights by EASE (Steck, 2019): whoever has one item is lent interest in others.

Only the most rated items have neighbours. Each has a `place` among them from 1, and every other
item has place 0. A user's `history` has a bit for each place whose item it has in training.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from cmc_spark.core.matrix.cells import CHUNK
from cmc_spark.core.matrix.records import Array

# The items that have neighbours, and how many lenders each one keeps.
MOST_PLACES, LENDERS = 3_000, 100
# The ridge grows by this share of an item's count, as under dropout of a third (Steck, 2020).
DROPOUT_RIDGE = 0.5
# Weights are multiples of this, so that their sums are exact in any order and ties stay ties.
WEIGHT_STEP = 2.0**-16
_WORD = 32
# So many users' loans stay in the cache.
_RUN = 128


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
    user, word = np.nonzero(history)
    packed = history[user, word].astype("<i4").view(np.uint8)
    at, bit = np.divmod(np.flatnonzero(np.unpackbits(packed, bitorder="little")), _WORD)
    starts = np.append(0, np.cumsum(np.bincount(user[at], minlength=len(history))))
    ones, shape = np.ones(len(at), np.float32), (len(history), n_places + 1)
    return sparse.csr_array((ones, word[at] * _WORD + bit, starts), shape)


def shared_users(rated: sparse.csr_array) -> Array:
    """Count the users that each two places share. The counts add up over blocks of users."""
    counts, width = np.diff(rated.indptr), rated.shape[1]
    # BLAS does a pair about a hundred times as fast as a sparse product, which skips the zeros.
    is_busy = 10 * counts > width
    thin, busy = rated[np.flatnonzero(~is_busy)], np.flatnonzero(is_busy)
    shared = (thin.T @ thin).toarray()
    for start in range(0, len(busy), CHUNK):
        dense = rated[busy[start : start + CHUNK]].toarray()
        shared += dense.T @ dense
    return shared


def lent_by(rated: sparse.csr_array, weights: sparse.csr_array) -> Array:
    """Return `rated @ weights`, dense and at least 0.

    Each user's lenders' rows are laid end to end, and `toarray` adds them up. A sparse product
    takes several times as long to find a pattern that nothing needs.
    """
    lent = np.empty((rated.shape[0], weights.shape[1]), np.float32)
    for start in range(0, len(lent), _RUN):
        ends, run = rated.indptr[start : start + _RUN + 1], lent[start : start + _RUN]
        rows = weights[rated.indices[ends[0] : ends[-1]]]
        joined = rows.data, rows.indices, rows.indptr[ends - ends[0]]
        np.maximum(sparse.csr_array(joined, run.shape).toarray(out=run), 0, out=run)
    return lent


@dataclass(frozen=True)
class Neighbours:
    """For each place, the places that lend it interest, and how much."""

    lenders: Array
    weights: Array

    @classmethod
    def fitted(cls, shared: Array, ridge: float) -> "Neighbours":
        """With P the inverse of the counts and their ridge, i lends j the weight -P_ij / P_jj."""
        system = shared + np.diag(ridge + DROPOUT_RIDGE * np.diag(shared)).astype(shared.dtype)
        invert, root = linalg.get_lapack_funcs(("potri", "potrf"), (system,))
        inverse = invert(root(system.T, overwrite_a=True)[0], overwrite_c=True)[0]
        own = np.diag(inverse).copy()
        weights = (inverse + inverse.T) / -own[:, None]
        np.fill_diagonal(weights, 0)
        size = min(LENDERS, len(weights))
        lenders = np.sort(np.argpartition(-np.abs(weights), size - 1, axis=1)[:, :size], axis=1)
        kept = np.take_along_axis(weights, lenders, axis=1)
        return cls(
            lenders.astype(np.int32),
            (kept / WEIGHT_STEP).round().astype(np.float32) * np.float32(WEIGHT_STEP),
        )

    def __getstate__(self) -> dict:
        """Send tasks the weights once, without the matrix that is made of them."""
        return {"lenders": self.lenders, "weights": self.weights}

    @property
    def n_places(self) -> int:
        return len(self.lenders) - 1

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Return what each row's place lends each column's."""
        size, width = self.lenders.shape
        starts = np.arange(size + 1, dtype=np.int32) * width
        return sparse.csc_array(
            (self.weights.ravel(), self.lenders.ravel().astype(np.int32), starts), (size, size)
        ).tocsr()

    def _has_lenders(self, history: Array, place: Array) -> Array:
        """Return 1 for each lender of each pair's item that the user has, and otherwise 0."""
        packed = np.ascontiguousarray(history, "<i4").view(np.uint8)
        bits = np.unpackbits(packed, axis=1, bitorder="little")
        starts = np.arange(len(bits))[:, None] * bits.shape[1]
        return bits.take(self.lenders.take(place, axis=0) + starts)

    def loans(self, history: Array, place: Array) -> Array:
        """Return what each lender of each pair's item lends it. One that the user lacks lends 0."""
        return self._has_lenders(history, place) * self.weights.take(place, axis=0)

    def lent(self, history: Array, place: Array) -> Array:
        """Return the interest that each pair's item is lent by the user's other items."""
        lent, placed = np.zeros(len(place)), np.flatnonzero(place)
        for start in range(0, len(placed), _RUN):
            run = placed[start : start + _RUN]
            loans = self.loans(history.take(run, axis=0), place[run].astype(int))
            lent[run] = np.einsum("nk->n", loans)
        return lent.clip(0)

    def lent_to_all(self, rated: sparse.csr_array, place: Array) -> Array:
        """Return the same for every user of `as_matrix` against every item."""
        if not place.any():
            return np.zeros((rated.shape[0], len(place)), np.float32)
        place = place.astype(int)
        if rated.shape[0] < LENDERS:
            return lent_by(rated, self.matrix).take(place, axis=1)
        return lent_by(rated, self.matrix[:, place])

    def largest_lender(self, history: Array, place: Array) -> Array:
        """Return the place that lends each pair's item most, or 0 where none lends it anything."""
        loans = self.loans(history, place.astype(int))
        largest = self.lenders[place.astype(int), loans.argmax(axis=1)]
        return np.where(loans.sum(axis=1) > 0, largest, 0)

    def mutual(self, place: Array) -> Array:
        """Return these places' partial correlations with all, over each one's largest."""
        lent, borrowed = self.matrix[place].toarray(), self.matrix[:, place].toarray().T
        correlation = np.sqrt(lent.clip(0) * borrowed.clip(0))
        return correlation / (correlation.max(axis=1, keepdims=True) + np.finfo(np.float32).tiny)

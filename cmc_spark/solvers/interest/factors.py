"""Implicit ALS on the training mask (Hu, Koren and Volinsky, 2008).

It minimises sum c (rated - x . y)^2 + ridge (|x|^2 + |y|^2) over all cells, where the confidence c
is 1 unless the cell is rated. The unrated cells enter through one Gram matrix, so a sweep costs
only the entries. Rows keep no state, and a column is sent a vector, never a matrix.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from cmc_spark.matrix.block import Block, pack
from cmc_spark.matrix.cells import Parameters, products_at
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import (
    NO_COLUMNS,
    Columns,
    ColumnSums,
    Exchange,
    as_column_sums,
)
from cmc_spark.matrix.records import Array, Entries, Pairs
from cmc_spark.parts import as_arrays, as_lists
from cmc_spark.solvers.factorization.least_squares import solve_ridge
from cmc_spark.solvers.factorization.sweep import balance

INTEREST_RANK = 32
CONFIDENCE = 4.0
ROW_STEPS = 2
# An id with this many ratings shows half of its direction.
FADING_COUNT = 10


def gram_of(factors: Array, counts: Array) -> Array:
    rated = factors[counts > 0].astype(float)
    return rated.T @ rated


def whitening_of(gram: Array, ridge: float) -> Array:
    return np.linalg.inv(np.linalg.cholesky(gram + ridge * np.eye(len(gram)))).T


def by_row(block: Block, values: Array) -> sparse.csr_array:
    starts = np.append(0, np.cumsum(block.rows["count"])).astype(np.int32)
    return sparse.csr_array((values, block.column, starts), (block.n_rows, block.n_columns))


def _squares(vectors: Array) -> Array:
    return np.einsum("nk,nk->n", vectors, vectors)


def solve_rows(block: Block, factors: Array, gram: Array, ridge: float) -> tuple[Array, Array]:
    """Return the rows' factors and each entry's fit, given all columns' Gram matrix.

    Whitened by that matrix, a row's system is near the identity, so few conjugate gradients do.
    """
    whitening, row, tiny = whitening_of(gram, ridge), block.row(), np.finfo(np.float32).tiny
    columns, fitted = (factors @ whitening).astype(np.float32), np.zeros(len(row), np.float32)
    residual = by_row(block, fitted + CONFIDENCE) @ columns
    solution, direction, size = np.zeros_like(residual), residual, _squares(residual)
    for step in range(1, ROW_STEPS + 1):
        along = products_at(direction, columns, row, block.column)
        curvature = _squares(direction) + (CONFIDENCE - 1) * np.bincount(row, along**2, len(size))
        length = (size / (curvature + tiny)).astype(np.float32)
        solution += length[:, None] * direction
        fitted += length.take(row) * along
        if step < ROW_STEPS:
            image = direction + by_row(block, (CONFIDENCE - 1) * along) @ columns
            residual, before = residual - length[:, None] * image, size
            size = _squares(residual)
            direction = residual + (size / (before + tiny))[:, None] * direction
    return solution @ whitening.T, fitted


@dataclass(frozen=True)
class InterestFactors:
    """The fit, held as its column side."""

    columns: Columns  # with "interest"
    gram: Array
    ridge: float

    def rows(self, block: Block, columns: Parameters) -> Array:
        return solve_rows(block, columns["interest"], self.gram, self.ridge)[0]

    def saved(self) -> dict:
        return {name: value for name, value in as_lists(self).items() if name != "columns"}

    @classmethod
    def restored(cls, **saved: Any) -> Self:
        return cls(NO_COLUMNS, **as_arrays(saved))

    def _send(self, block: Block, columns: Parameters) -> tuple[ColumnSums, Array]:
        rows, fitted = solve_rows(block, columns["interest"], self.gram, self.ridge)
        pull = by_row(block, CONFIDENCE - (CONFIDENCE - 1) * fitted).T @ rows.astype(np.float32)
        # Both sides have one Gram matrix once they are balanced.
        leverage = _squares(rows @ whitening_of(self.gram, self.ridge))
        sums = as_column_sums(block, pull, block.sum_by_column(leverage.take(block.row())))
        return sums, gram_of(rows, block.rows["count"])

    def _stepped(self, row_gram: Array, is_first: bool, columns: Parameters) -> Array:
        pull, leverage = columns["_sums"][:, :-1], columns["_sums"][:, -1:]
        # The column's curvature exceeds the preconditioner's by at most this factor.
        length = 1.0 if is_first else 1 / (1 + (CONFIDENCE - 1) * np.minimum(leverage, 1))
        inverse = np.linalg.inv(row_gram + self.ridge * np.eye(len(row_gram)))
        return (1 - length) * columns["interest"] + length * (pull @ inverse)

    def _exchange(self) -> Exchange:
        return Exchange(self._send, received, len(self.gram) + 1, ("interest",), np.float32)

    def swept(self, blocks: Blocks[Block], is_first: bool = False) -> Self:
        """Solve the rows, and move each column by one preconditioned gradient step."""
        columns, row_gram, _ = self.columns.exchange(blocks, self._exchange())
        moved = columns.map(
            lambda part: {
                "interest": self._stepped(row_gram, is_first, part),
                "_sums": part["_sums"][:, :0],
            }
        )
        gram = moved.total(lambda part: gram_of(part["interest"], part["count"]))
        change = balance(row_gram, gram)[0]
        balanced = moved.map(lambda part: {"interest": part["interest"] @ change})
        return replace(self, columns=balanced, gram=change.T @ gram @ change)


def received(columns: Parameters, totals: Array) -> tuple[Parameters, None]:
    """Keep the sums until the rows' Gram matrix, which the same pass gives, is known."""
    return {"_sums": totals}, None


def fading(ids: Parameters, half_at: float = FADING_COUNT) -> Array:
    """Return how far each id's direction can be trusted: a few ratings give a mere echo of them."""
    return (ids["count"] / (ids["count"] + half_at))[:, None]


def directions(ids: Parameters) -> Array:
    return ids["interest"] / (np.sqrt(_squares(ids["interest"]))[:, None] + 1e-300)


def with_further_cells(
    own: Array,
    other: Array,
    gram: Array,
    ridge: float,
    cells: Pairs,
    confidence: Array,
    is_liked: Array,
) -> Array:
    """Return the rows' factors once these cells count too, by one Newton step.

    `gram` is of all columns. The rows' earlier cells are not at hand, so their part of the
    curvature is left out.
    """
    weight = np.maximum(confidence - 1, 1e-9)
    target = confidence * is_liked / weight - products_at(own, other, cells.row, cells.column)
    block = pack(
        Entries(cells.row, cells.column, target, weight=weight),
        {"id": np.arange(len(own))},
        len(other),
    )
    whitening, moved = whitening_of(gram, ridge), own.copy()
    step = solve_ridge(
        block.row_segments(), other @ whitening, block.value, block.weight, np.ones(own.shape)
    )
    moved[block.rows["id"]] += step.coefficients @ whitening.T
    return moved

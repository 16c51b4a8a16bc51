"""Implicit ALS (Hu, Koren and Volinsky, 2008), of which cells are rated or of implicit feedback.

It minimises sum c (liked - x . y)^2 + ridge (|x|^2 + |y|^2) over all cells, where the confidence c
is 1 unless the cell is rated. The unrated cells enter through one Gram matrix, so a sweep costs
only the entries. Rows keep no state, and a column is sent a vector, never a matrix.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters, products_at
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import (
    NO_COLUMNS,
    Columns,
    ColumnSums,
    Exchange,
    as_column_sums,
)
from cmc_spark.matrix.records import Array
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


@dataclass(frozen=True)
class ImplicitAls:
    """The fit, held as its column side.

    With an `alpha`, a value has MLlib's confidence of 1 + alpha |value|, and is liked if it is
    positive. Without one, every rated cell is liked with the same CONFIDENCE.
    """

    columns: Columns  # with "interest"
    gram: Array  # of all columns
    ridge: float
    alpha: float | None = None

    def saved(self) -> dict:
        return {name: value for name, value in as_lists(self).items() if name != "columns"}

    @classmethod
    def restored(cls, **saved: Any) -> Self:
        return cls(NO_COLUMNS, **as_arrays(saved))

    def _confidences(self, value: Array, dtype: type) -> tuple[Array, Array]:
        """Return each entry's confidence beyond 1, and its confidence times whether it is liked."""
        if self.alpha is None:
            excess: Array = np.full(len(value), CONFIDENCE - 1, dtype)
            return excess, excess + 1
        excess = (self.alpha * np.abs(value)).astype(dtype)
        return excess, (excess + 1) * (value > 0)

    def rough_rows(self, block: Block, factors: Array) -> tuple[Array, Array]:
        """Return the rows' factors and each entry's fit, by a few conjugate gradients.

        Whitened by the Gram matrix, a row's system is near the identity.
        """
        whitening, row = whitening_of(self.gram, self.ridge), block.row()
        columns, tiny = (factors @ whitening).astype(np.float32), np.finfo(np.float32).tiny
        excess, liked = self._confidences(block.value, np.float32)
        residual, fitted = by_row(block, liked) @ columns, np.zeros(len(row), np.float32)
        solution, direction, size = np.zeros_like(residual), residual, _squares(residual)
        for step in range(1, ROW_STEPS + 1):
            along = products_at(direction, columns, row, block.column)
            curvature = _squares(direction) + np.bincount(row, excess * along**2, len(size))
            length = (size / (curvature + tiny)).astype(np.float32)
            solution += length[:, None] * direction
            fitted += length.take(row) * along
            if step < ROW_STEPS:
                image = direction + by_row(block, excess * along) @ columns
                residual, before = residual - length[:, None] * image, size
                size = _squares(residual)
                direction = residual + (size / (before + tiny))[:, None] * direction
        return solution @ whitening.T, fitted

    def moved(self, rows: Array, block: Block, factors: Array) -> Array:
        """Return the rows' factors once the block's entries count too, by one Newton step.

        From zero that is the exact solution. Otherwise the earlier entries are not at hand, so
        their part of the curvature is left out.
        """
        excess, liked = self._confidences(block.value, float)
        weight, whitening = np.maximum(excess, 1e-9), whitening_of(self.gram, self.ridge)
        target = liked / weight - products_at(rows, factors, block.row(), block.column)
        step = solve_ridge(
            block.row_segments(), factors @ whitening, target, weight, np.ones(rows.shape)
        )
        return rows + step.coefficients @ whitening.T

    def rows(self, block: Block, factors: Array) -> Array:
        """Return the rows' factors as a model keeps them: exact where they are its predictions."""
        if self.alpha is None:
            return self.rough_rows(block, factors)[0]
        return self.moved(np.zeros((block.n_rows, len(self.gram))), block, factors)

    def _send(self, block: Block, columns: Parameters) -> tuple[ColumnSums, tuple[Array, list]]:
        rows, fitted = self.rough_rows(block, columns["interest"])
        excess, liked = self._confidences(block.value, np.float32)
        pull = by_row(block, liked - excess * fitted).T @ rows.astype(np.float32)
        # Both sides have one Gram matrix once they are balanced.
        leverage = _squares(rows @ whitening_of(self.gram, self.ridge)).take(block.row()) * excess
        bounds = block.sum_by_column(leverage), block.sum_by_column(leverage * excess)
        summary = gram_of(rows, block.rows["count"]), [excess.max(initial=0)]
        return as_column_sums(block, pull, *bounds), summary

    def _stepped(
        self, row_gram: Array, largest_excess: float, is_first: bool, columns: Parameters
    ) -> Parameters:
        pull, trace, squares = np.split(columns["_sums"], [-2, -1], axis=1)
        # Each of the three bounds how far the column's curvature exceeds the preconditioner's.
        excess = np.minimum(trace, np.sqrt(squares)).clip(max=largest_excess)
        length = 1.0 if is_first else 1 / (1 + excess)
        inverse = np.linalg.inv(row_gram + self.ridge * np.eye(len(row_gram)))
        moved = (1 - length) * columns["interest"] + length * (pull @ inverse)
        return {"interest": moved, "_sums": pull[:, :0]}

    def swept(self, blocks: Blocks[Block], is_first: bool = False) -> Self:
        """Solve the rows, and move each column by one preconditioned gradient step."""
        step = Exchange(self._send, _received, len(self.gram) + 2, ("interest",), np.float32)
        columns, (row_gram, excesses), _ = self.columns.exchange(blocks, step)
        moved = columns.map(partial(self._stepped, row_gram, max(excesses), is_first))
        gram = moved.total(lambda part: gram_of(part["interest"], part["count"]))
        change = balance(row_gram, gram)[0]
        balanced = moved.map(lambda part: {"interest": part["interest"] @ change})
        return replace(self, columns=balanced, gram=change.T @ gram @ change)


def _received(columns: Parameters, totals: Array) -> tuple[Parameters, None]:
    """Keep the sums until the rows' Gram matrix, which the same pass gives, is known."""
    return {"_sums": totals}, None


def fading(ids: Parameters, half_at: float = FADING_COUNT) -> Array:
    """Return how far each id's direction can be trusted: a few ratings give a mere echo of them."""
    return (ids["count"] / (ids["count"] + half_at))[:, None]


def directions(ids: Parameters) -> Array:
    return ids["interest"] / (np.sqrt(_squares(ids["interest"]))[:, None] + 1e-300)

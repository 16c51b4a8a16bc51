"""A low-rank fit, held as its column side alone.

A row's factors are the solution of that row's own regression on the column factors. Tasks solve
them when needed, so an iteration keeps no state on the executors, needs no shuffle and grows no
lineage.
"""

from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.core.factorization.least_squares import solve_ridge
from cmc_spark.core.factorization.losses import Loss, Squared
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array

# Keeps the normal equations solvable when the caller asks for no regularisation.
MIN_REG_PARAM = 1e-7


@dataclass(frozen=True)
class RowFit:
    factors: Array
    bias: Array
    residual: Array  # per entry, like the next two, in standardised units
    target: Array  # what the columns are regressed on
    weight: Array | None


@dataclass(frozen=True)
class Factorization:
    """(value - centre) / spread = offset + row bias + column bias + row factors . column factors"""

    centre: float
    spread: float
    factors: Array
    bias: Array
    reg_param: float
    offset: float = 0.0
    bias_ridges: tuple[float, float] | None = None  # of rows and columns; None without biases
    loss: Loss = Squared()  # noqa: RUF009 - immutable
    penalise_by_count: bool = True  # as MLlib does; a constant penalty is the nuclear norm's

    @property
    def rank(self) -> int:
        return self.factors.shape[1]

    def standardise(self, value: Array) -> Array:
        return (value - self.centre) / self.spread

    def penalty_weights(self, counts: Array) -> Array:
        return np.maximum(counts, 1.0) if self.penalise_by_count else np.ones(len(counts))

    def penalty(self, counts: Array, side: int) -> Array:
        on_factors = max(self.reg_param, MIN_REG_PARAM) * self.penalty_weights(counts)
        penalty = np.repeat(on_factors[:, None], self.rank, axis=1)
        if self.bias_ridges is None:
            return penalty
        return np.column_stack([penalty, np.full(len(counts), self.bias_ridges[side])])

    def design(self, factors: Array) -> Array:
        if self.bias_ridges is None:
            return factors
        return np.column_stack([factors, np.ones(len(factors))])

    def split(self, coefficients: Array) -> tuple[Array, Array]:
        """Factors and biases."""
        return coefficients[:, : self.rank], coefficients[:, self.rank :].sum(axis=1)

    def fit_rows(self, block: Block) -> RowFit:
        value = self.standardise(block.value)
        baseline = (self.offset + self.bias).take(block.column)
        segments, design = block.row_segments(), self.design(self.factors)
        penalty = self.penalty(block.rows["count"], side=0)
        target, weight = self.loss.start(value)
        for _ in range(self.loss.steps + 1):
            solution = solve_ridge(
                segments,
                design,
                target - baseline,
                _combine(weight, block.weight),
                penalty,
            )
            fitted = baseline + solution.fitted
            target, weight = self.loss.reweight(value, fitted)
        factors, bias = self.split(solution.coefficients)
        weight = _combine(weight, block.weight)
        return RowFit(factors, bias, value - fitted, target, weight)

    def resized(self, rank: int, rng: np.random.Generator) -> "Factorization":
        """Keep the leading factors; fill up, and revive those that shrank away, with noise."""
        factors = rng.standard_normal((len(self.factors), rank)) / np.sqrt(max(rank, 1))
        kept = min(rank, self.rank)
        if kept:
            factors *= 0.1
            alive = np.flatnonzero(self.factors[:, :kept].std(axis=0) > factors.std())
            factors[:, alive] = self.factors[:, alive]
        return replace(self, factors=factors)


def _combine(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first * second

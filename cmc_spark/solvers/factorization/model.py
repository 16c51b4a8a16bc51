"""A low-rank fit, held as its column side alone.

A row's factors are the solution of that row's own regression on the column factors. Tasks solve
them when needed, so the rows keep no state between iterations.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.columns import (
    NO_COLUMNS,
    Columns,
    WholeColumns,
    normal_draws,
    whole_parameters,
)
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.factorization.least_squares import solve_ridge
from cmc_spark.solvers.factorization.losses import Cauchy, Loss, Squared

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
    columns: Columns  # with "_factors" and "_bias"
    reg_param: float
    rank: int = 0
    offset: float = 0.0
    bias_ridges: tuple[float, float] | None = None  # of rows and columns; None without biases
    loss: Loss = field(default_factory=Squared)
    penalise_by_count: bool = True  # as MLlib does; a constant penalty is the nuclear norm's

    @property
    def factors(self) -> Array:
        return whole_parameters(self.columns)["_factors"]

    @property
    def bias(self) -> Array:
        return whole_parameters(self.columns)["_bias"]

    def at(self, columns: Parameters) -> Self:
        """Return the fit as a task sees it."""
        return replace(self, columns=WholeColumns(columns))

    def saved(self) -> dict:
        """Return what solves further ids."""
        names = "centre", "spread", "reg_param", "rank", "offset", "bias_ridges"
        width = self.loss.width if isinstance(self.loss, Cauchy) else None
        return {name: getattr(self, name) for name in names} | {"width": width}

    @classmethod
    def restored(cls, width: float | None, **numbers: Any) -> Self:
        return cls(columns=NO_COLUMNS, loss=Cauchy(width) if width else Squared(), **numbers)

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
        """Split a regression's coefficients into factors and biases."""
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

    def with_factors(self, rank: int, factors_of: Callable[[Parameters], Array]) -> Self:
        columns = self.columns.map(lambda parameters: {"_factors": factors_of(parameters)})
        return replace(self, columns=columns, rank=rank)

    def with_random_factors(self, rank: int, seed: int) -> Self:
        return self.with_factors(
            rank, lambda parameters: normal_draws(rank, seed, "factors", parameters) / np.sqrt(rank)
        )


def blank_columns(columns: Parameters) -> Parameters:
    size = len(columns["count"])
    return {"_factors": np.zeros((size, 0)), "_bias": np.zeros(size)}


def _combine(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first * second

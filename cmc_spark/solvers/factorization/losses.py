"""Losses, as the weights and targets of iteratively reweighted least squares."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cmc_spark.matrix.records import Array

Working = tuple[Array, Array | None]  # target and weight of each entry


class Loss(Protocol):
    @property
    def steps(self) -> int:
        """Return how many times a row is reweighted and solved again."""

    def start(self, value: Array) -> Working: ...

    def reweight(self, value: Array, fitted: Array) -> Working: ...


@dataclass(frozen=True)
class Squared:
    """Least squares, on values winsorised at `limit` standard deviations."""

    limit: float = np.inf
    steps = 0

    def start(self, value: Array) -> Working:
        return (value if self.limit == np.inf else value.clip(-self.limit, self.limit)), None

    def reweight(self, value: Array, fitted: Array) -> Working:
        return self.start(value)


WINSORISED = Squared(limit=4.0)


@dataclass(frozen=True)
class Cauchy:
    """Weight 1 / (1 + (residual / width)^2), after a start on winsorised values."""

    width: float
    steps = 2

    @classmethod
    def for_median_residual(cls, median: float) -> "Cauchy":
        # 2.385 standard deviations keep 95% of the efficiency under Gaussian noise.
        return cls(width=max(2.385 * median / 0.6745, 1e-3))

    def start(self, value: Array) -> Working:
        return WINSORISED.start(value)

    def reweight(self, value: Array, fitted: Array) -> Working:
        return value, 1 / (1 + np.square((value - fitted) / self.width))

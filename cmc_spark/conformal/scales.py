"""Scales: how uncertain a prediction is, beside the others."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cmc_spark.matrix.cells import Cells
from cmc_spark.matrix.records import Array
from cmc_spark.parts import Part


class Scale(Part, ABC):
    @abstractmethod
    def of(self, cells: Cells, estimate: Array) -> Array: ...

    def leverage(self, cells: Cells) -> Array:
        """Return by what share of its error a training rating has moved its own prediction."""
        return np.array(0.0)


@dataclass(frozen=True)
class Constant(Scale, kind="constant"):
    def of(self, cells: Cells, estimate: Array) -> Array:
        return np.array(1.0)


@dataclass(frozen=True)
class GivenScale(Scale, kind="given"):
    def of(self, cells: Cells, estimate: Array) -> Array:
        assert cells.given.scale is not None
        return cells.given.scale


@dataclass(frozen=True)
class Leverage(Scale, kind="leverage"):
    """s^2 = sigma^2 (1 + (|U_i|^2 + |V_j|^2) / p), with U and V orthonormal (Chen et al., 2019)."""

    noise: float
    density: float

    def of(self, cells: Cells, estimate: Array) -> Array:
        return self.noise * np.sqrt(1 + cells.sum("leverage") / self.density)


@dataclass(frozen=True)
class Predictive(Scale, kind="predictive"):
    """s^2 = the noise of this user and item + the posterior variance of the prediction."""

    noise: float
    variance: float

    def _variances(self, cells: Cells) -> tuple[Array, Array]:
        """Return the prediction's posterior variance, and the noise's."""
        variance = cells.dot("uncertainty")
        variance += cells.user("variance") + self.variance
        variance += cells.item("variance")
        # These are differences from an unseen id's, so rounding can take their sum below zero.
        np.maximum(variance, 0, out=variance)
        of_user, of_item = np.exp(cells.user("log_noise")), np.exp(cells.item("log_noise"))
        return variance, self.noise * of_user * of_item

    def of(self, cells: Cells, estimate: Array) -> Array:
        variance, noise = self._variances(cells)
        variance += noise
        return np.sqrt(variance, out=variance)

    def leverage(self, cells: Cells) -> Array:
        variance, noise = self._variances(cells)
        return variance / noise

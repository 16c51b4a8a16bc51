"""Fitted completions: what is predicted for a cell."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cmc_spark.matrix.cells import Cells
from cmc_spark.matrix.records import Array
from cmc_spark.parts import Part

# A least-squares estimate of a probability can fall to zero or below.
MIN_PROBABILITY = 1e-3


class Completion(Part, ABC):
    @abstractmethod
    def predict(self, cells: Cells) -> Array: ...


@dataclass(frozen=True)
class LowRank(Completion, kind="low-rank"):
    offset: float

    def predict(self, cells: Cells) -> Array:
        prediction = cells.dot("factors")
        prediction += cells.user("bias") + self.offset
        prediction += cells.item("bias")
        return prediction


@dataclass(frozen=True)
class GivenPrediction(Completion, kind="given"):
    """Another model's predictions, with the training median where it has none."""

    fallback: float

    def predict(self, cells: Cells) -> Array:
        given = cells.given.prediction
        assert given is not None
        return np.where(np.isfinite(given), given, self.fallback)


@dataclass(frozen=True)
class LabelProbabilities(Completion, kind="labels"):
    """One low-rank fit of each label's indicator, normalised. Labels lie on the last axis."""

    offsets: list[float]

    def predict(self, cells: Cells) -> Array:
        fits = [
            offset + cells.sum(f"bias_{label}") + cells.dot(f"factors_{label}")
            for label, offset in enumerate(self.offsets)
        ]
        # A smooth floor keeps unlikely labels in order, where clipping would tie them.
        stacked = np.stack(fits, axis=-1)
        positive = (stacked + np.sqrt(stacked**2 + 4 * MIN_PROBABILITY**2)) / 2
        return positive / positive.sum(axis=-1, keepdims=True)

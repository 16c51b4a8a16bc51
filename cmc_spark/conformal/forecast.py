"""What is known of cells before calibration, and the regions that calibration makes of it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from cmc_spark.matrix.records import Array, Record

_ZERO: Any = np.int8(0)


@dataclass(frozen=True)
class Forecast(Record):
    """A cell's estimate, its relative uncertainty, its odds of being missing, and its group."""

    estimate: Array
    scale: Array
    odds: Array
    group: Array
    _: KW_ONLY
    # Stored forecasts leave out those of these that nothing reads.
    cold: Array = _ZERO
    user_count: Array = _ZERO
    item_count: Array = _ZERO
    interest: Array = _ZERO
    closed: Array = _ZERO

    def filled(self) -> Self:
        """Return a forecast of listed cells with one element per cell in every field."""
        size = len(self.estimate)
        return self.of(
            {k: array if array.ndim else np.full(size, array) for k, array in vars(self).items()}
        )


@dataclass(frozen=True)
class RatedForecast(Forecast):
    value: Array  # the cell's true rating


@dataclass(frozen=True)
class Interval(Record):
    lower: Array
    upper: Array

    @property
    def size(self) -> Array:
        return self.upper - self.lower

    def covers(self, value: Array) -> Array:
        return (self.lower <= value) & (value <= self.upper)

    def clip(self, low: Array | float, high: Array | float) -> "Interval":
        return Interval(self.lower.clip(low, high), self.upper.clip(low, high))

    def where(self, is_kept: Array, other: "Interval") -> "Interval":
        lower = np.where(is_kept, self.lower, other.lower)
        return Interval(lower, np.where(is_kept, self.upper, other.upper))


@dataclass(frozen=True)
class LabelSet(Record):
    labels: Array  # a mask, with the labels on its last axis

    @property
    def size(self) -> Array:
        return self.labels.sum(axis=-1).astype(float)

    def covers(self, value: Array) -> Array:
        position = value.astype(np.int64)
        return self.labels[np.arange(len(value)), position] & (position >= 0)


Region = Interval | LabelSet

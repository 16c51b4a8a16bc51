"""Nonconformity scores, each with the set of values whose score is within a threshold."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from cmc_spark.conformal.forecast import Interval, LabelSet, Region
from cmc_spark.matrix.records import Array
from cmc_spark.parts import Part
from cmc_spark.solvers.units import safe_exp, safe_log


class Score(Part, ABC):
    @abstractmethod
    def point(self, estimate: Array) -> Array:
        """Return the one value to show for what the completion estimated."""

    @abstractmethod
    def of(self, estimate: Array, scale: Array, value: Array) -> Array: ...

    @abstractmethod
    def region(self, estimate: Array, scale: Array, threshold: Array) -> Region:
        """Return the values whose score is within the threshold."""


class OrderedScore(Score):
    """A score of numbers, which therefore has one-sided bounds too."""

    @abstractmethod
    def signed(self, estimate: Array, scale: Array, value: Array) -> Array:
        """Return by how many scales the value exceeds the estimate."""

    @abstractmethod
    def value_at(self, estimate: Array, scale: Array, signed: Array) -> Array:
        """Invert `signed`."""


@dataclass(frozen=True)
class Absolute(OrderedScore, kind="absolute"):
    """The score is |value - prediction| / scale (Algorithm 1)."""

    def point(self, estimate: Array) -> Array:
        return estimate

    def of(self, estimate: Array, scale: Array, value: Array) -> Array:
        return np.abs(value - estimate) / scale

    def region(self, estimate: Array, scale: Array, threshold: Array) -> Region:
        width = scale * threshold
        return Interval(estimate - width, estimate + width)

    def signed(self, estimate: Array, scale: Array, value: Array) -> Array:
        return (value - estimate) / scale

    def value_at(self, estimate: Array, scale: Array, signed: Array) -> Array:
        return estimate + scale * signed


@dataclass(frozen=True)
class Logarithmic(OrderedScore, kind="logarithmic"):
    """The absolute score of a fit to logarithms. Its point is the median, not the mean."""

    knee: float

    def point(self, estimate: Array) -> Array:
        return safe_exp(estimate, self.knee)

    def signed(self, estimate: Array, scale: Array, value: Array) -> Array:
        return (safe_log(value, self.knee) - estimate) / scale

    def value_at(self, estimate: Array, scale: Array, signed: Array) -> Array:
        return self.point(estimate + scale * signed)

    def of(self, estimate: Array, scale: Array, value: Array) -> Array:
        return np.abs(self.signed(estimate, scale, value))

    def region(self, estimate: Array, scale: Array, threshold: Array) -> Region:
        width = scale * threshold
        return Interval(self.point(estimate - width), self.point(estimate + width))


@dataclass(frozen=True)
class Categorical(Score, kind="categorical"):
    """-log pi(label), which orders labels as the paper's -pi(label) does."""

    labels: list

    def point(self, estimate: Array) -> Array:
        return estimate.argmax(axis=-1)

    def of(self, estimate: Array, scale: Array, value: Array) -> Array:
        """Score the label at position `value`, which is -1 if the training part lacks it."""
        position = value.astype(np.int64)
        probability = np.take_along_axis(estimate, position[..., None], axis=-1)[..., 0]
        return np.where(position < 0, np.inf, -np.log(probability))

    def region(self, estimate: Array, scale: Array, threshold: Array) -> Region:
        likeliest = estimate == estimate.max(axis=-1, keepdims=True)
        return LabelSet((-np.log(estimate) <= threshold[..., None]) | likeliest)


@dataclass(frozen=True)
class Poisson(OrderedScore, kind="poisson"):
    """-log of the Poisson probability of a count. The set is an interval around the mode."""

    min_rate: float

    def point(self, estimate: Array) -> Array:
        return np.maximum(estimate, self.min_rate)

    def of(self, estimate: Array, scale: Array, value: Array) -> Array:
        rate = self.point(estimate)
        return rate - value * np.log(rate) + gammaln(value + 1)

    def region(self, estimate: Array, scale: Array, threshold: Array) -> Region:
        rate, bounded = self.point(estimate), np.isfinite(threshold)
        limit = np.where(bounded, threshold, 0)
        # Bernstein's inequality puts every count past this above the limit.
        beyond = np.ceil(rate + np.sqrt(2 * rate * limit) + limit + 1)
        lower = self._last_inside(rate, limit, np.full(rate.shape, -1.0))
        upper = self._last_inside(rate, limit, beyond)
        return Interval(np.where(bounded, lower, 0), np.where(bounded, upper, np.inf))

    def _last_inside(self, rate: Array, limit: Array, outside: Array) -> Array:
        """Bisect between the mode, which is always kept, and a count outside the set."""
        inside = np.floor(rate)
        for _ in range(int(np.log2(np.abs(outside - inside).max(initial=1))) + 1):
            middle = inside + np.trunc((outside - inside) / 2)
            fits = self.of(rate, np.array(1.0), middle) <= limit
            inside, outside = np.where(fits, middle, inside), np.where(fits, outside, middle)
        return inside

    def signed(self, estimate: Array, scale: Array, value: Array) -> Array:
        return (value - self.point(estimate)) / np.sqrt(self.point(estimate))

    def value_at(self, estimate: Array, scale: Array, signed: Array) -> Array:
        return (self.point(estimate) + signed * np.sqrt(self.point(estimate))).clip(0)

"""The calibration curve. It knows only scores and weights."""

from dataclasses import dataclass

import numpy as np

from cmc_spark.core.matrix.cells import Array

# Without this, rounding error would turn 9 >= 0.9 x 10 false and cost a whole rank.
_SLACK = 1 - 1e-12


@dataclass(frozen=True)
class Curve:
    """Distinct scores in ascending order, and the total weight up to and including each."""

    scores: Array
    cumulative: Array

    @classmethod
    def from_scores(cls, scores: Array, weights: Array) -> "Curve":
        distinct, totals = aggregate(scores, weights)
        return cls(distinct, np.cumsum(totals))

    @property
    def total(self) -> float:
        return float(self.cumulative[-1]) if len(self.cumulative) else 0.0

    def threshold(self, level: float, test_odds: Array) -> Array:
        """The level's quantile when the test cell puts its odds on an infinite score."""
        if self.total == 0:
            return np.full(np.shape(test_odds), np.inf)
        needed = (self.total + test_odds) * (level * _SLACK)
        # Odds are small beside the total, so the search spans few knots.
        first = np.searchsorted(self.cumulative, self.total * (level * _SLACK))
        last = np.searchsorted(self.cumulative, needed.max(initial=0))
        candidates = np.append(self.scores[first : last + 1], np.inf)
        return candidates.take(np.searchsorted(self.cumulative[first : last + 1], needed))


EMPTY_CURVE = Curve(np.zeros(0), np.zeros(0))


def aggregate(scores: Array, weights: Array) -> tuple[Array, Array]:
    distinct, position = np.unique(scores, return_inverse=True)
    return distinct, np.bincount(position, weights, len(distinct))


def round_up(scores: Array, bits: int) -> Array:
    """Thin a curve by keeping few significant bits. Rounding up can only widen an interval."""
    mantissa, exponent = np.frexp(scores)
    return np.ldexp(np.ceil(np.ldexp(mantissa, bits)), exponent - bits)


def guarded_level(confidence: float, sensitivity: float) -> float:
    """The share `below` must have for below / (below + sensitivity x above) >= confidence."""
    return confidence * sensitivity / (1 - confidence + confidence * sensitivity)


def worst_coverage(level: float, sensitivity: float) -> float:
    """What the level's quantile covers at least, if the odds are wrong by up to that factor."""
    return level / (level + sensitivity * (1 - level))


def members(group: Array) -> dict[int, Array]:
    """The positions of each group's elements."""
    order = np.argsort(group.astype(np.int16), kind="stable")
    ends = np.cumsum(np.bincount(group.astype(np.int64)))
    parts = enumerate(np.split(order, ends[:-1]))
    return {label: positions for label, positions in parts if len(positions)}


def grouped_threshold(
    curves: dict[int, Curve], level: float, test_odds: Array, group: Array
) -> Array:
    if group.ndim == 0:
        return curves.get(int(group), EMPTY_CURVE).threshold(level, test_odds)
    test_odds, group = np.broadcast_arrays(test_odds, group)
    flat_odds, thresholds = test_odds.ravel(), np.empty(group.size)
    for label, positions in members(group.ravel()).items():
        curve = curves.get(label, EMPTY_CURVE)
        thresholds[positions] = curve.threshold(level, flat_odds[positions])
    return thresholds.reshape(group.shape)


def grouped_curves(scores: Array, weights: Array, group: Array) -> dict[int, Curve]:
    return {
        label: Curve.from_scores(scores[positions], weights[positions])
        for label, positions in members(group).items()
    }

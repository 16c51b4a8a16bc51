"""The calibration curve. It knows only scores and weights."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cmc_spark.matrix.cells import Parameters, members
from cmc_spark.matrix.records import Array, Record

# Without this, rounding error would turn 9 >= 0.9 x 10 false and cost a whole rank.
_SLACK = 1 - 1e-12
Share = TypeVar("Share", float, Array)


@dataclass(frozen=True)
class Curve:
    """Distinct scores in ascending order, and the total weight up to and including each."""

    scores: Array
    cumulative: Array
    inside: Array | None = None  # the same for the entries within the training range

    @classmethod
    def from_scores(cls, scores: Array, weights: Array, inside: Array | None = None) -> "Curve":
        """Build the curve. `inside` marks the entries whose values lie in the training range."""
        if inside is None:
            distinct, totals = aggregate(scores, weights)
            return cls(distinct, np.cumsum(totals))
        distinct, totals, within = aggregate(scores, weights, weights * inside)
        return cls(distinct, np.cumsum(totals), np.cumsum(within))

    @property
    def total(self) -> float:
        return float(self.cumulative[-1]) if len(self.cumulative) else 0.0

    def without(self, scores: Array, weights: Array, inside: Array) -> "Curve":
        """Return the curve without some of its entries, whose scores it may have rounded up."""
        knot = np.searchsorted(self.scores, scores - 1e-9 * np.abs(scores))
        knot = knot.clip(max=len(self.scores) - 1)
        total, within = (
            (np.diff(cumulative, prepend=0) - np.bincount(knot, gone, len(cumulative))).clip(0)
            for cumulative, gone in (
                (self.cumulative, weights),
                (self._reached(True), weights * inside),
            )
        )
        is_left = total > self.total * (1 - _SLACK)
        return Curve(
            self.scores[is_left],
            np.cumsum(total[is_left]),
            np.cumsum(np.minimum(within, total)[is_left]),
        )

    def _reached(self, is_clipped: bool) -> Array:
        return self.inside if is_clipped and self.inside is not None else self.cumulative

    def finite_weight(self, is_clipped: bool) -> float:
        """Return the weight of the entries that some finite threshold covers."""
        return float(self._reached(is_clipped)[np.isfinite(self.scores)].max(initial=0))

    def share_up_to(self, scores: Array, test_odds: Array) -> Array:
        """Return the share of the weight, with each test cell's own, at or below its score."""
        below = np.append(0, self.cumulative)[np.searchsorted(self.scores, scores, side="right")]
        return (
            (below + test_odds) / (self.total + test_odds) if self.total else np.ones(len(scores))
        )

    def threshold(self, level: float, test_odds: Array, is_clipped: bool = False) -> Array:
        """Return the level's quantile when the test cell puts its odds on an infinite score.

        So do the entries outside the training range, if bounds will be clipped to it.
        """
        if self.total == 0:
            return np.full(np.shape(test_odds), np.inf)
        needed = (self.total + test_odds) * (level * _SLACK)
        reached = self._reached(is_clipped)
        # Odds are small beside the total, so the search spans few knots.
        first = np.searchsorted(reached, self.total * (level * _SLACK))
        last = np.searchsorted(reached, needed.max(initial=0))
        candidates = np.append(self.scores[first : last + 1], np.inf)
        return candidates.take(_search(reached[first : last + 1], needed))


EMPTY_CURVE = Curve(np.zeros(0), np.zeros(0))


def _search(knots: Array, needed: Array) -> Array:
    """Do as `searchsorted`, but faster where most values stop at the first few knots."""
    if needed.size < 1_000:
        return np.searchsorted(knots, needed)
    place = np.zeros(needed.shape, np.int8)
    for knot in knots[:4]:
        place += (needed > knot).view(np.int8)
    found, beyond = place.astype(np.intp, order="C"), np.flatnonzero(place == 4)
    found.ravel()[beyond] = np.searchsorted(knots, needed.take(beyond))
    return found


def aggregate(scores: Array, *weights: Array) -> tuple[Array, ...]:
    distinct, position = np.unique(scores, return_inverse=True)
    return distinct, *(np.bincount(position, array, len(distinct)) for array in weights)


def effective_size(weights: Array) -> float:
    """Return the number of equal weights that would give a mean as precise (Kish, 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def round_up(scores: Array, bits: int) -> Array:
    """Thin a curve by keeping few significant bits. Rounding up can only widen an interval."""
    mantissa, exponent = np.frexp(scores)
    return np.ldexp(np.ceil(np.ldexp(mantissa, bits)), exponent - bits)


def guarded_level(confidence: float, sensitivity: float) -> float:
    """Return the least `below` for which below / (below + sensitivity x above) suffices."""
    return confidence * sensitivity / (1 - confidence + confidence * sensitivity)


def worst_coverage(level: Share, sensitivity: float) -> Share:
    """Return the level's least coverage, if the odds are wrong by up to that factor."""
    return level / (level + sensitivity * (1 - level))


def grouped_threshold(
    curves: dict[int, Curve], level: float, test_odds: Array, group: Array, is_clipped: bool
) -> Array:
    if group.ndim == 0:
        return curves.get(int(group), EMPTY_CURVE).threshold(level, test_odds, is_clipped)
    test_odds, group = np.broadcast_arrays(test_odds, group)
    flat_odds, thresholds = test_odds.ravel(), np.empty(group.size)
    for label, positions in members(group.ravel()).items():
        curve = curves.get(label, EMPTY_CURVE)
        thresholds[positions] = curve.threshold(level, flat_odds[positions], is_clipped)
    return thresholds.reshape(group.shape)


def grouped_curves(scores: Array, weights: Array, group: Array, inside: Array) -> dict[int, Curve]:
    return {
        label: Curve.from_scores(scores[positions], weights[positions], inside[positions])
        for label, positions in members(group).items()
    }


@dataclass(frozen=True)
class _Knots(Record):
    group: Array
    score: Array
    cumulative: Array
    inside: Array


def saved_curves(curves: dict[int, Curve]) -> Parameters:
    parts = []
    for label, curve in (curves or {0: EMPTY_CURVE}).items():
        inside = curve.cumulative if curve.inside is None else curve.inside
        parts.append(_Knots(np.full(len(inside), label), curve.scores, curve.cumulative, inside))
    return _Knots.joined(parts).arrays()


def restored_curves(table: Parameters) -> dict[int, Curve]:
    knots = _Knots.of(table)
    by_group = {label: knots[positions] for label, positions in members(knots.group).items()}
    return {
        label: Curve(curve.score, curve.cumulative, curve.inside)
        for label, curve in by_group.items()
    }

"""Conformal p-values against "this rating is sound" (Bates et al., 2023)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cmc_spark.conformal.curve import EMPTY_CURVE, Curve, worst_coverage
from cmc_spark.conformal.decisions.reference import countable
from cmc_spark.matrix.cells import members
from cmc_spark.matrix.discoveries import is_beyond_body, is_discovery
from cmc_spark.matrix.records import Array

# A Pareto law extends the scores' tail from the two quantiles with these shares above them.
TAIL_SHARES = np.array([0.2, 0.05])


def tail_power(scores: Array) -> float:
    """Return the Pareto law's power. Whole stars bunch the scores, so the normal law caps it."""
    ratios = [
        far / near
        for near, far in (ndtri(1 - TAIL_SHARES / 2), np.quantile(scores, 1 - TAIL_SHARES))
        if near > 0
    ]
    return float(np.log(TAIL_SHARES[0] / TAIL_SHARES[1]) / np.log(max(ratios)))


def _decay(scores: Array, start: float, power: float) -> Array:
    return (start / np.maximum(scores, start)) ** power if start > 0 else np.ones(len(scores))


def is_gross(scores: Array) -> Array:
    """Mark the scores that even that law would not reach. They would make typos look ordinary."""
    # Where typos are many, they would set the law's own quantiles.
    sound = scores[~is_beyond_body(scores)]
    decay = _decay(scores, float(np.quantile(sound, 1 - TAIL_SHARES[1])), tail_power(sound))
    return is_discovery(np.where(decay < 1, TAIL_SHARES[1] * decay, 1))


@dataclass(frozen=True)
class Tails:
    """The calibration scores of each group, from the largest down, and the law beyond them."""

    curves: dict[int, Curve]
    largest: float = 0.0
    power: float = 0.0

    @classmethod
    def of(cls, scores: Array, odds: Array, group: Array) -> "Tails":
        if not len(scores):
            return cls({})
        is_kept = ~is_gross(scores)
        weight, by_group = odds * is_kept, members(group).items()
        curves = {label: Curve.from_scores(-scores[at], weight[at]) for label, at in by_group}
        return cls(curves, float(scores[is_kept].max()), tail_power(scores[is_kept]))

    def p_values(self, scores: Array, odds: Array, group: Array, sensitivity: float = 1.0) -> Array:
        """Return the share of the weight, with a cell's own, that has its score or a larger one."""
        shares = _decay(scores, self.largest, self.power)
        for label, at in members(group).items():
            shares[at] *= self.curves.get(label, EMPTY_CURVE).share_up_to(-scores[at], odds[at])
        return countable(worst_coverage(shares, 1 / sensitivity))

"""Conformal p-values, and the outliers among them (Bates et al., 2023)."""

from dataclasses import dataclass

import numpy as np

from cmc_spark.core.conformal.curve import EMPTY_CURVE, Curve, round_up, worst_coverage
from cmc_spark.core.matrix.cells import members
from cmc_spark.core.matrix.records import Array

# A p-value keeps so many bits, so that the driver can hold a count of each.
P_BITS = 12
# The scores' tail is extended from the two quantiles with these shares above them. What lies far
# beyond it is set aside, at this false discovery rate.
TAIL_SHARES, SET_ASIDE_RATE = (0.2, 0.05), 0.05


def discovery_limit(p_values: Array, counts: Array, rate: float) -> float:
    """Return the largest p-value that Benjamini and Hochberg's rule accepts, or -1 for none."""
    order = np.argsort(p_values)
    is_accepted = p_values[order] * counts.sum() <= rate * np.cumsum(counts[order])
    return float(p_values[order][is_accepted].max(initial=-1))


def is_gross(scores: Array) -> Array:
    """Mark the scores that even a Pareto tail would not reach.

    Typos among the calibration entries would make others of their kind look ordinary.
    """
    near, far = np.quantile(scores, 1 - np.array(TAIL_SHARES)) if len(scores) else (0, 0)
    if not 0 < near < far:
        return np.zeros(len(scores), bool)
    power = np.log(TAIL_SHARES[0] / TAIL_SHARES[1]) / np.log(far / near)
    beyond = np.where(scores > far, TAIL_SHARES[1] * (far / np.maximum(scores, far)) ** power, 1)
    return beyond <= discovery_limit(beyond, np.ones(len(scores)), SET_ASIDE_RATE)


@dataclass(frozen=True)
class Tails:
    """The calibration scores of each group, from the largest down."""

    curves: dict[int, Curve]

    @classmethod
    def of(cls, scores: Array, odds: Array, group: Array) -> "Tails":
        weight = odds * ~is_gross(scores)
        return cls(
            {k: Curve.from_scores(-scores[at], weight[at]) for k, at in members(group).items()}
        )

    def p_values(self, scores: Array, odds: Array, group: Array, sensitivity: float = 1.0) -> Array:
        """Return the share of the weight, with a cell's own, that has its score or a larger one."""
        shares = np.ones(len(scores))
        for label, at in members(group).items():
            if total := (curve := self.curves.get(label, EMPTY_CURVE)).total:
                place = np.searchsorted(curve.scores, -scores[at], side="right")
                shares[at] = (np.append(0, curve.cumulative)[place] + odds[at]) / (total + odds[at])
        return round_up(1 - worst_coverage(1 - shares, sensitivity), P_BITS).clip(max=1)


def left_out(scores: Array, leverage: Array) -> Array:
    """Return about what training ratings would have scored, had the fit not seen them."""
    return scores * (1 + leverage)

"""The pull b in logit p = user + item + b x rating, from the training entries alone.

It shows in two slopes on the predictions. Selection by value raises both, picking by taste only
the first, and a season only the second.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cmc_spark.matrix.records import Array, Record

# A slope counts from so many standard errors, and in part from one fewer.
SIGNIFICANT_Z = 2.0
NEWTON_STEPS = 20


class Slope(NamedTuple):
    value: float = 0.0
    error: float = np.inf


@dataclass(frozen=True)
class Swaps(Record):
    """Pairs of training cells whose items could be exchanged, as the other two cells are empty.

    Both arrangements have the same users and items, so those effects cancel (Charbonneau, 2017).
    """

    gain: Array  # the two cells' predictions, less those of the exchanged ones
    dilution: Array  # d logit P(training) / d logit P(observed), below 1 in a dense matrix

    def slope(self) -> Slope:
        gain, value, information = self.gain * self.dilution, 0.0, 0.0
        for _ in range(NEWTON_STEPS):
            other = expit(-value * gain)
            if not (information := float(other * (1 - other) @ gain**2)):
                return Slope()
            value += float(other @ gain) / information
        return Slope(value, information**-0.5)


@dataclass(frozen=True)
class ItemRates(Record):
    """A sample of the rated items."""

    prediction: Array  # for the average user
    logit: Array
    count: Array

    def slope(self, noise: float) -> Slope:
        """Regress the logits on the items' true means, of which the predictions are shrunk."""
        if len(self.count) < 3 or np.allclose(self.logit, self.logit[0]):
            return Slope()
        # A weight that is exponential in the logit leaves a Gaussian regression's slope as it is.
        weight = np.sqrt(self.count) / np.sqrt(self.count).sum()
        mean, logit = (values - weight @ values for values in (self.prediction, self.logit))
        variance = shown = float(weight @ mean**2)
        if not shown:
            return Slope()
        for _ in range(NEWTON_STEPS):
            variance = shown + weight @ (1 / (self.count / noise**2 + 1 / variance))
        value = float(weight @ (mean * logit) / variance)
        return Slope(
            value, float(np.linalg.norm(weight * mean * (logit - value * mean)) / variance)
        )


def _borne_out(within: Slope, between: Slope) -> float:
    """Return the slope within users and items, as far as the one between items bears it out."""
    sign, size = np.sign(between.value), abs(between.value)
    trust = np.clip(size / max(between.error, 1e-300) - SIGNIFICANT_Z + 1, 0, 1)
    if not trust or sign * within.value < -SIGNIFICANT_Z * within.error:
        return 0.0
    if sign * within.value > SIGNIFICANT_Z * within.error:
        # Too weak a pull loses more coverage than as strong a one gains, hence the errors.
        return float(sign * trust * min(sign * within.value + within.error, size + between.error))
    # With few factors or none, the first slope cannot contradict the second.
    return float(
        trust * between.value * (abs(within.value - between.value) < SIGNIFICANT_Z * within.error)
    )


def _unrefuted(within: Slope, between: Slope) -> float:
    """Return a very clear slope within, where the one between is too noisy to speak against it."""
    sign, size = np.sign(within.value), abs(within.value)
    if size < (SIGNIFICANT_Z + 1) * within.error or between.error == np.inf:
        return 0.0
    shortfall = (size - sign * between.value) / np.hypot(within.error, between.error)
    return float(sign * (size + within.error) * np.clip(SIGNIFICANT_Z + 1 - shortfall, 0, 1))


def pull_of(within: Slope, between: Slope) -> float:
    return max(_borne_out(within, between), _unrefuted(within, between), key=abs)

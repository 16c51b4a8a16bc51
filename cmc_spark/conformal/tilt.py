"""A second calibration, in which the missing ratings' law is tilted by exp(-pull x rating)."""

from dataclasses import dataclass, field

import numpy as np

from cmc_spark.conformal.chance import Chance
from cmc_spark.conformal.curve import Curve
from cmc_spark.matrix.records import Array

N_STRATA = 10
# Errors are cut to the size that this share stay within, so that no typo takes all the weight.
UNCUT_SHARE = 0.99


def tilted_odds(pull: float, estimate: Array, error: Array, odds: Array) -> Array:
    """Return the weights times exp(-pull x error), with each tenth of the estimates' total kept."""
    size = np.quantile(np.abs(error), UNCUT_SHARE)
    exponent = -pull * error.clip(-size, size)
    tilted = odds * np.exp(exponent - exponent.max())
    stratum = np.searchsorted(np.quantile(estimate, np.arange(1, N_STRATA) / N_STRATA), estimate)
    before, after = (np.bincount(stratum, weights)[stratum] for weights in (odds, tilted))
    return tilted * before / np.where(after > 0, after, 1)


@dataclass(frozen=True)
class Tilt:
    """What the tilted weights give. An empty one is still to be calibrated."""

    centre: float = 0.0  # the mean error, in scales
    curves: dict[int, Curve] = field(default_factory=dict)  # of the scores around that, by group
    chance: Chance | None = None

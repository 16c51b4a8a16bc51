"""The scale and the score that only models of format version 1 have."""

from dataclasses import dataclass

import numpy as np

from cmc_spark.conformal.forecast import Interval, Region
from cmc_spark.conformal.scales import Scale
from cmc_spark.conformal.scores import Absolute
from cmc_spark.matrix.cells import Cells
from cmc_spark.matrix.records import Array

LEVERAGE_BOUND = 30.0
TREND_BOUND = 2.0


@dataclass(frozen=True)
class FirstAdaptive(Scale, kind="adaptive"):
    """s^2 = (sigma a_i b_j c)^2 (1 + e_i l_j + l_i e_j)

    a and b are learned noise levels, l is leverage relative to the average id, and
    e = freedom / (count + prior_count) is how uncertain an id's factors are. c follows the
    prediction: high ratings, for one, are surer than low ones. With equal counts and noise levels
    this is the paper's scale.
    """

    noise: float
    freedom: float
    prior_count: float
    centre: float
    slope: float

    def of(self, cells: Cells, estimate: Array) -> Array:
        user_error = self.freedom / (cells.user("count") + self.prior_count)
        item_error = self.freedom / (cells.item("count") + self.prior_count)
        variance = user_error * _reach(cells.item("leverage"))
        variance += item_error * _reach(cells.user("leverage"))
        variance += 1
        scale = np.sqrt(variance, out=variance)
        scale *= self.noise * np.exp(cells.user("noise"))
        scale *= np.exp(cells.item("noise"))
        if self.slope:
            scale *= (1 + self.slope * (estimate - self.centre)).clip(1 / TREND_BOUND, TREND_BOUND)
        return scale


def _reach(leverage: Array) -> Array:
    # A thinly rated id has small factors because they are shrunk, not because they are known.
    return 0.5 + 0.5 * np.minimum(leverage, LEVERAGE_BOUND)


@dataclass(frozen=True)
class SkewedAbsolute(Absolute, kind="skewed-absolute"):
    """The absolute score, with its upper side stretched and its lower side shrunk."""

    skew: float

    def of(self, estimate: Array, scale: Array, value: Array) -> Array:
        residual = (value - estimate) / scale
        return np.maximum(residual / (1 + self.skew), -residual / (1 - self.skew))

    def region(self, estimate: Array, scale: Array, threshold: Array) -> Region:
        width = scale * threshold
        return Interval(estimate - width * (1 - self.skew), estimate + width * (1 + self.skew))

"""Intervals for the total of a group's missing cells, from the groups' calibration totals."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from cmc_spark.core.conformal.curve import Curve, guarded_level
from cmc_spark.core.conformal.forecast import Forecast, Interval, RatedForecast
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.scores import OrderedScore
from cmc_spark.core.matrix.records import Array, Record
from cmc_spark.core.settings import Settings

# Errors are cut to the size that this share stay within, so that no typo sets a correlation.
UNCUT_SHARE = 0.99


@dataclass(frozen=True)
class Sums(Record):
    """Numbers that add up over a group's cells. Scales are in the ratings' own units."""

    cells: Array
    prediction: Array
    scale: Array
    squared_scale: Array
    odds: Array

    @classmethod
    def of_cells(cls, predictor: Predictor, forecast: Forecast, settings: Settings) -> "Sums":
        score, parts = cast(OrderedScore, predictor.score), (forecast.estimate, forecast.scale)
        scale = (score.value_at(*parts, np.array(1.0)) - score.value_at(*parts, np.array(-1.0))) / 2
        point = predictor.point(forecast, settings)
        return Sums(np.ones(len(point)), point, scale, scale**2, forecast.odds)

    @property
    def weight(self) -> Array:
        return self.odds / self.cells

    def spread(self, correlation: float) -> Array:
        """Return the total's scale, if each two cells' errors have this correlation."""
        return np.sqrt((1 - correlation) * self.squared_scale + correlation * self.scale**2)


@dataclass(frozen=True)
class RatedSums(Sums):
    """The same over calibration entries, with their values and their standardised errors."""

    value: Array
    error: Array
    squared_error: Array

    @classmethod
    def of_entries(
        cls, predictor: Predictor, entries: RatedForecast, settings: Settings, cut: float = np.inf
    ) -> "RatedSums":
        sums = Sums.of_cells(predictor, entries, settings)
        error = ((entries.value - sums.prediction) / sums.scale).clip(-cut, cut)
        return cls(**vars(sums), value=entries.value, error=error, squared_error=error**2)

    def correlation(self) -> tuple[float, float]:
        """Return the errors' correlation among pairs that share a group, and its standard error."""
        products = self.weight * (self.error**2 - self.squared_error)
        squares = self.weight * (self.cells - 1) * self.squared_error
        if not (total := squares.sum()):
            return 1.0, 0.0
        correlation = float(products.sum() / total)
        return correlation, float(np.linalg.norm(products - correlation * squares) / total)


def error_cut(predictor: Predictor, sample: RatedForecast, settings: Settings) -> float:
    sizes = np.abs(RatedSums.of_entries(predictor, sample, settings).error)
    return float(np.quantile(sizes, UNCUT_SHARE)) if len(sizes) else np.inf


@dataclass(frozen=True)
class TotalCalibration:
    correlation: float
    curve: Curve
    bounds: str

    @classmethod
    def of(cls, groups: RatedSums, bounds: str) -> "TotalCalibration":
        correlation, error = groups.correlation()
        # Too low a correlation loses more coverage than as high a one gains.
        correlation = min(max(correlation, 0) + error / 2, 1)
        signed = (groups.value - groups.prediction) / groups.spread(correlation)
        scores = {"both": np.abs(signed), "upper": signed, "lower": -signed}[bounds]
        return cls(correlation, Curve.from_scores(scores, groups.weight), bounds)

    def interval(
        self, groups: Sums, level: float, sensitivity: float, ends: tuple[float, float] | None
    ) -> Interval:
        """Return the totals' bounds. `ends` are those of a single cell, if it has any."""
        threshold = self.curve.threshold(guarded_level(level, sensitivity), groups.weight)
        width, is_open = threshold * groups.spread(self.correlation), np.isinf(threshold)
        below, above = (np.inf if self.bounds == way else width for way in ("upper", "lower"))
        found = Interval(groups.prediction - below, groups.prediction + above)
        return found.where(is_open, found.clip(*np.outer(ends, groups.cells))) if ends else found

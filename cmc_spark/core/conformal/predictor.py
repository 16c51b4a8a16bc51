"""The one function behind every interval: of a row, a column and the calibration curve."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from cmc_spark.core.completion.models import Completion
from cmc_spark.core.completion.units import SharedUnits, Units
from cmc_spark.core.conformal.correction import Correction
from cmc_spark.core.conformal.curve import Curve, grouped_threshold, guarded_level
from cmc_spark.core.conformal.groups import Groups, Ungrouped
from cmc_spark.core.conformal.scales import Scale
from cmc_spark.core.conformal.scores import Score
from cmc_spark.core.matrix.cells import Array, Cells, Terms, concatenate, select
from cmc_spark.core.propensity.models import Propensity
from cmc_spark.core.settings import Settings

GIVEN = ("prediction", "scale", "probability")
# Cells per step, so that their copied terms stay in the cache.
CHUNK = 10_000


@dataclass(frozen=True)
class Predictor:
    completion: Completion
    scale: Scale
    propensity: Propensity
    score: Score
    groups: Groups = field(default_factory=Ungrouped)
    units: Units = field(default_factory=SharedUnits)
    training_range: tuple[float, float] | None = None
    curves: dict[int, Curve] = field(default_factory=dict)
    audit_curves: dict[int, Curve] | None = None  # where present, these set the widths
    correction: Correction | None = None

    def estimate(self, cells: Cells) -> Array:
        """What the prediction rises with, before a logarithm is undone or a range applied."""
        return self._corrected(cells, self.units.restore(cells, self.completion.predict(cells)))

    def _corrected(self, cells: Cells, estimate: Array) -> Array:
        if self.correction is None:
            return estimate
        return self.correction.of(estimate, cells.row("count"), cells.column("count"))

    def forecast(self, cells: Cells) -> Terms:
        """All that is known of the cells before calibration. Arrays broadcast to their shape."""
        estimate = self.units.restore(cells, self.completion.predict(cells))
        cold = (cells.row("count") == 0) | (cells.column("count") == 0)
        if "prediction" in cells.given:
            cold = cold | ~np.isfinite(cells.given["prediction"])
        return {
            "estimate": self._corrected(cells, estimate),
            "scale": self.units.stretch(cells, self.scale.of(cells, estimate)),
            "odds": self.propensity.odds(cells),
            "group": self.groups.of(cells),
            "cold": cold,
            "row_count": cells.row("count"),
            "column_count": cells.column("count"),
        }

    def scores(self, forecast: Terms, value: Array) -> Array:
        return self.score.of(forecast["estimate"], forecast["scale"], value)

    def in_training_range(self, value: Array) -> Array:
        low, high = self.training_range or (-np.inf, np.inf)
        return (low <= value) & (value <= high)

    def default_range(self, settings: Settings) -> tuple[float, float] | None:
        return self.training_range if settings.rating_range is None else None

    def threshold(self, forecast: Terms, level: float, settings: Settings) -> Array:
        if settings.is_model_based:
            return np.array(ndtri((1 + level) / 2))
        curves, odds = self.curves, forecast["odds"]
        if self.audit_curves is not None:
            curves, odds = self.audit_curves, np.array(1.0)
        elif settings.quantile == "one-shot":
            # An id that the fit never saw can be rarer still than any missing cell.
            largest = np.array(self.propensity.largest_odds)
            odds = largest if odds.max(initial=0) <= largest else np.maximum(odds, largest)
        guarded = guarded_level(level, settings.sensitivity)
        return grouped_threshold(
            curves, guarded, odds, forecast["group"], self.default_range(settings) is not None
        )

    def point(self, forecast: Terms, settings: Settings) -> Array:
        point = self.score.point(forecast["estimate"])
        ends = settings.declared_range or self.default_range(settings)
        return point if ends is None or settings.score == "categorical" else point.clip(*ends)

    def region(self, forecast: Terms, level: float, settings: Settings) -> Terms:
        threshold = self.threshold(forecast, level, settings)
        region = self.score.region(forecast["estimate"], forecast["scale"], threshold)
        if ends := self.default_range(settings):
            # Nothing says that the true range is this one, so an unbounded interval stays so.
            is_open = np.isinf(threshold)
            clipped = {name: bound.clip(*ends) for name, bound in region.items()}
            if not is_open.any():
                return clipped
            return {name: np.where(is_open, region[name], clipped[name]) for name in region}
        return region if "labels" in region else tighten(region, settings)

    def outputs(self, forecast: Terms, settings: Settings) -> Terms:
        """The output columns, in order."""
        outputs = {"prediction": self.point(forecast, settings)}
        for level, suffix in settings.level_suffixes.items():
            region = self.region(forecast, level, settings)
            outputs |= {name + suffix: values for name, values in region.items()}
        return outputs | {"cold": forecast["cold"]}


def tighten(bounds: Terms, settings: Settings) -> Terms:
    """Drop the values that cannot occur."""
    if settings.declared_range is None:
        return bounds
    low, high = settings.declared_range
    lower, upper = bounds["lower"].clip(low, high), bounds["upper"].clip(low, high)
    if (step := settings.rating_step) is None:
        return {"lower": lower, "upper": upper}
    first, last = np.ceil((lower - low) / step - 1e-9), np.floor((upper - low) / step + 1e-9)
    # An interval that holds no possible value becomes the nearest one.
    nearest, empty = np.round(((lower + upper) / 2 - low) / step), first > last
    return {
        name: np.round(low + step * np.where(empty, nearest, steps), 10)
        for name, steps in (("lower", first), ("upper", last))
    }


def flatten(forecast: Terms) -> Terms:
    """A forecast of listed cells, with one element per cell in every array."""
    size = len(forecast["cold"])
    return {
        name: np.full(size, values) if values.ndim == 0 else values
        for name, values in forecast.items()
    }


def forecast_entries(predictor: Predictor, rows: Terms, columns: Terms, entries: Terms) -> Terms:
    """Forecast the cells at entries["row"] and entries["column"]."""

    def chunks() -> Iterator[Terms]:
        for start in range(0, max(len(entries["row"]), 1), CHUNK):
            part = select(entries, slice(start, start + CHUNK))
            given = {name: part[name] for name in GIVEN if name in part}
            cells = Cells(select(rows, part["row"]), select(columns, part["column"]), given)
            yield flatten(predictor.forecast(cells))

    return concatenate(list(chunks()))

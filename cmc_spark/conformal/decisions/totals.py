"""Intervals for the total of a group's missing cells.

Many groups are calibrated on each other's calibration totals. A group with more calibration ratings
than there are groups is calibrated on its own, by their weighted mean error and its variance.
"""

import logging
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import ndtri, stdtrit

from cmc_spark.conformal.curve import Curve, effective_size, guarded_level
from cmc_spark.conformal.forecast import Forecast, Interval, RatedForecast
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.scores import Logarithmic, OrderedScore
from cmc_spark.errors import InputError
from cmc_spark.matrix.records import Array, Record
from cmc_spark.options.settings import Settings

# Errors are cut to the size that this share stay within, so that no typo sets a correlation.
UNCUT_SHARE = 0.99
# With fewer groups, or ratings in a group, a 90% interval's coverage strays by over 6 points.
MIN_EFFECTIVE_SIZE = 100
# The terms of `OwnErrors` that a held-out unit adds up, and the products of those.
UNIT_TERMS = {"m": "weighted_miss", "s": "weighted_scale", "w": "odds", "entries": "cells"}
PRODUCTS = ("mm", "ms", "ss", "ww", "mmm")

logger = logging.getLogger("cmc_spark")


@dataclass(frozen=True)
class Sums(Record):
    """Numbers that add up over a group's cells. Scales are in the ratings' own units."""

    cells: Array
    prediction: Array
    scale: Array
    squared_scale: Array
    odds: Array
    # Of 1 / (training count + 1): the share of a cell's variance that all its id's cells have.
    of_user: Array
    of_item: Array
    # The scales on dates without ratings, whose errors go together as no calibration rating shows.
    filled_scale: Array


@dataclass(frozen=True)
class RatedSums(Sums):
    """The same over calibration entries, with their values and their standardised errors."""

    value: Array
    error: Array
    squared_error: Array
    weighted_miss: Array
    weighted_scale: Array


@dataclass(frozen=True)
class Summands:
    """Turns forecasts into what is added up."""

    predictor: Predictor
    settings: Settings
    mean_ratio: float = 1.0  # of the ratings to their predictions
    cut: float = np.inf

    @classmethod
    def of(cls, predictor: Predictor, sample: RatedForecast, settings: Settings) -> "Summands":
        if not sample.odds.any():
            return cls(predictor, settings)
        ratio = 1.0
        if isinstance(predictor.score, Logarithmic):
            # A fit to logarithms predicts medians, which add up to less than the values do.
            point = predictor.point(sample, settings)
            ratio += (
                sample.odds @ (np.sign(point) * (sample.value - point)) / (sample.odds @ abs(point))
            )
        sizes = np.abs(cls(predictor, settings, ratio).of_entries(sample).error)
        return cls(predictor, settings, ratio, float(np.quantile(sizes, UNCUT_SHARE)))

    def of_cells(self, cells: Forecast) -> Sums:
        score, parts = cast(OrderedScore, self.predictor.score), (cells.estimate, cells.scale)
        scale = (score.value_at(*parts, np.array(1.0)) - score.value_at(*parts, np.array(-1.0))) / 2
        point = self.mean_ratio * self.predictor.point(cells, self.settings)
        of_user, of_item = (
            np.broadcast_to(1 / (n + 1.0), point.shape)
            for n in (cells.user_count, cells.item_count)
        )
        side = self.predictor.dated_side
        is_filled = getattr(cells, f"{side}_count") == 0 if side else False
        return Sums(
            np.ones(len(point)),
            point,
            scale,
            scale**2,
            cells.odds,
            of_user,
            of_item,
            scale * is_filled,
        )

    def of_entries(self, entries: RatedForecast) -> RatedSums:
        sums = self.of_cells(entries)
        miss = entries.value - sums.prediction
        error = (miss / sums.scale).clip(-self.cut, self.cut)
        return RatedSums(
            **vars(sums),
            value=entries.value,
            error=error,
            squared_error=error**2,
            weighted_miss=sums.odds * miss,
            weighted_scale=sums.odds * sums.scale,
        )


@dataclass(frozen=True)
class Groups(Sums):
    """Each group's sums, and whether all its cells have one user, or one item."""

    is_one_user: Array
    is_one_item: Array

    @property
    def weight(self) -> Array:
        return self.odds / self.cells

    @property
    def own_correlation(self) -> Array:
        """Return the errors' correlation that comes of an id which all the cells share."""
        return (self.is_one_user * self.of_user + self.is_one_item * self.of_item) / self.cells

    def spread(self, further_correlation: float) -> Array:
        """Return the total's scale, if each two errors have this correlation beside their own."""
        correlation = np.minimum(self.own_correlation + further_correlation, 1)
        return np.sqrt((1 - correlation) * self.squared_scale + correlation * self.scale**2)


@dataclass(frozen=True)
class RatedGroups(Groups, RatedSums):
    def further_correlation(self) -> tuple[float, float]:
        """Return the pairs' correlation beyond their group's own, and its standard error."""
        squares = self.weight * (self.cells - 1) * self.squared_error
        products = self.weight * (self.error**2 - self.squared_error)
        products -= self.own_correlation * squares
        if not (total := squares.sum()):
            return 1.0, 0.0
        correlation = float(products.sum() / total)
        return correlation, float(np.linalg.norm(products - correlation * squares) / total)


@dataclass(frozen=True)
class OwnErrors(Record):
    """Sums over a group's held-out units, which are its calibration ratings or their series.

    A unit has a weighted miss m, a weighted scale s and a weight w.
    """

    entries: Array
    m: Array
    s: Array
    w: Array
    mm: Array
    ms: Array
    ss: Array
    ww: Array
    mmm: Array

    @property
    def effective_size(self) -> Array:
        return self.w**2 / np.where(self.ww > 0, self.ww, 1)

    def margins(self, groups: Groups, share: float) -> Array:
        """Return the margins below and above, each of which holds with this probability.

        They lie around the ratio estimate of the missing cells' summed miss.
        """
        ratio, size = self.m / self.s, self.effective_size
        scatter = (self.mm - 2 * ratio * self.ms + ratio**2 * self.ss).clip(0) * size / (size - 1)
        # The missing cells are a sample too.
        variance = scatter * (1 + self.entries / groups.cells)
        shift, spread = ratio * groups.scale, np.sqrt(variance) * groups.scale / self.s
        # A sample of skewed misses understates their long side (Johnson, 1978).
        quantile = stdtrit(size - 1, share)
        skew = self.mmm / np.where(self.mm > 0, self.mm, 1) ** 1.5
        sign = np.array([[-1], [1]])
        further = (sign * skew).clip(0) * (2 * quantile**2 + 1) / 6
        return (spread * (quantile + further) + sign * shift).clip(0)


@dataclass(frozen=True)
class TotalCalibration:
    further_correlation: float
    curve: Curve
    effective_groups: float
    bounds: str

    @classmethod
    def of(cls, groups: RatedGroups, bounds: str) -> "TotalCalibration":
        correlation, error = groups.further_correlation()
        # Too low a correlation loses more coverage than as high a one gains.
        correlation = max(correlation, 0) + error / 2
        signed = (groups.value - groups.prediction) / groups.spread(correlation)
        scores = {"both": np.abs(signed), "upper": signed, "lower": -signed}[bounds]
        curve = Curve.from_scores(scores, groups.weight)
        n_groups = effective_size(groups.weight)
        if (size := max(n_groups, groups.cells.sum() / max(len(scores), 1))) < MIN_EFFECTIVE_SIZE:
            logger.warning(
                "The groups are few, and so are each one's calibration ratings: they count as only "
                "%.0f. Coverage may be far off. Make smaller groups, or larger ones.",
                size,
            )
        return cls(correlation, curve, n_groups, bounds)

    def _margins(self, groups: Groups, own: OwnErrors, level: float) -> Array:
        """Return how far below and above its prediction each total may lie."""
        width = self.curve.threshold(level, groups.weight) * groups.spread(self.further_correlation)
        margins = np.stack([width, width])
        is_own = own.effective_size > max(self.effective_groups, 1)
        share = (1 + level) / 2 if self.bounds == "both" else level
        margins[:, is_own] = own[is_own].margins(groups[is_own], share)
        return np.copysign(np.hypot(margins, ndtri(share) * groups.filled_scale), margins)

    def interval(
        self,
        groups: Groups,
        own: OwnErrors,
        level: float,
        sensitivity: float,
        ends: tuple[float, float] | None,
        tilt: float = 0.0,
    ) -> Interval:
        """Return the totals' bounds. `ends` are those of a single cell, if it has any.

        One bound moves out by the `tilt`: the missing cells' mean error under the pull, in scales.
        """
        margins = self._margins(groups, own, guarded_level(level, sensitivity))
        margins[int(tilt > 0)] += abs(tilt) * groups.scale
        below, above = (
            np.inf if self.bounds == way else margin
            for way, margin in zip(("upper", "lower"), margins, strict=True)
        )
        found = Interval(groups.prediction - below, groups.prediction + above)
        if ends is None:
            return found
        return found.where(np.isinf(margins[0]), found.clip(*np.outer(ends, groups.cells)))

    def columns(self, groups: Groups, own: OwnErrors, summands: Summands) -> list[Array]:
        """Return the bounds at each level, in the order of `bound_names`."""
        settings = summands.settings
        tilt = summands.predictor.tilt.centre if summands.predictor.tilt else 0.0
        ends = settings.declared_range or summands.predictor.default_range(settings)
        found = (
            self.interval(groups, own, level, settings.odds_factor, ends, tilt)
            for level in settings.confidence
        )
        return [end for interval in found for end in (interval.lower, interval.upper)]


def bound_names(keys: list[str], settings: Settings) -> list[str]:
    """Return the names of the totals' bounds, unless a key has an output column's name."""
    suffixes = settings.level_suffixes.values()
    bounds = [end + suffix for suffix in suffixes for end in ("lower", "upper")]
    for key in keys:
        if key.lower() in ("cells", "observed", settings.prediction_col.lower(), *bounds):
            raise InputError(f"The key {key!r} has an output column's name. Rename it with AS.")
    return bounds

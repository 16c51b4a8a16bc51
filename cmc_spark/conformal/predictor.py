"""The one function behind every interval: of a user, an item and the calibration curve."""

from dataclasses import asdict, dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtri

from cmc_spark.conformal.chance import Chance, RatingScale
from cmc_spark.conformal.correction import Correction
from cmc_spark.conformal.curve import (
    Curve,
    grouped_curves,
    grouped_threshold,
    guarded_level,
    restored_curves,
    saved_curves,
    worst_coverage,
)
from cmc_spark.conformal.forecast import Forecast, Interval, LabelSet, RatedForecast, Region
from cmc_spark.conformal.groups import Groups, Ungrouped
from cmc_spark.conformal.scales import Scale
from cmc_spark.conformal.scores import OrderedScore, Score
from cmc_spark.conformal.tilt import UNCUT_SHARE, Tilt, tilted_odds
from cmc_spark.conformal.tracking import UNCLIPPED_MULTIPLIER, Tracker
from cmc_spark.matrix.cells import CHUNK, Cells, Parameters
from cmc_spark.matrix.records import Array, Located
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import Propensity
from cmc_spark.solvers.interest.models import Interest
from cmc_spark.solvers.models import Completion
from cmc_spark.solvers.units import SharedUnits, Units


class Outputs(NamedTuple):
    prediction: Array
    regions: list[Region]  # one for each confidence level
    cold: Array
    chance: Array | None = None

    def without_claims(self, is_closed: Array) -> "Outputs":
        def blank(values: Array) -> Array:
            return np.where(is_closed, np.nan, values)

        regions: list[Region] = [
            Interval(*map(blank, vars(region).values())) for region in self.regions
        ]
        return Outputs(
            blank(self.prediction),
            regions,
            self.cold,
            None if self.chance is None else blank(self.chance),
        )


def is_closed(cells: Cells) -> Array:
    """Tell whether each cell's series is closed in a slot that its date has."""
    return cells.user("slots").astype(int) & cells.item("slots").astype(int) != 0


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
    interest: Interest | None = None
    rating_scale: RatingScale | None = None
    trackers: dict[str, Tracker] = field(default_factory=dict)  # by `bounds`
    pull: float = 0.0  # of a rating on the log odds of its being given
    # The side whose ids have a `log_stretch` of their scale while they are empty.
    dated_side: str | None = None
    has_closed_cells: bool = False  # both sides then have `slots`
    # These follow the settings, and are never saved.
    tilt: Tilt | None = None
    bounds: str = "both"
    chance: Chance | None = None

    def saved(self) -> tuple[dict, dict[str, Parameters]]:
        """Return the keys of a saved model's metadata, and its small tables by name."""
        roles = ("completion", "scale", "propensity", "score", "units", "groups")
        curves = {"curve": self.curves, "audit-curve": self.audit_curves}
        interest, tables = self.interest.saved() if self.interest else (None, {})
        return {
            "predictor": {role: getattr(self, role).saved() for role in roles},
            "trainingRange": self.training_range,
            "pull": self.pull,
            "datedSide": self.dated_side,
            "hasClosedCells": self.has_closed_cells,
            "correction": self.correction and asdict(self.correction),
            "interest": interest,
            "trackers": {bounds: asdict(tracker) for bounds, tracker in self.trackers.items()},
            "ratingScale": self.rating_scale and asdict(self.rating_scale),
        }, tables | {
            name: saved_curves(curve) for name, curve in curves.items() if curve is not None
        }

    @classmethod
    def restored(cls, metadata: dict, tables: dict[str, Parameters]) -> "Predictor":
        parts, audit = metadata["predictor"], tables.get("audit-curve")
        ends, correction = metadata["trainingRange"], metadata["correction"]
        interest, scale = metadata["interest"], metadata["ratingScale"]
        return cls(
            Completion.restored(parts["completion"]),
            Scale.restored(parts["scale"]),
            Propensity.restored(parts["propensity"]),
            Score.restored(parts["score"]),
            Groups.restored(parts["groups"]),
            Units.restored(parts["units"]),
            training_range=ends and (ends[0], ends[1]),
            curves=restored_curves(tables["curve"]),
            audit_curves=restored_curves(audit) if audit else None,
            correction=correction and Correction(**correction),
            pull=metadata["pull"],
            dated_side=metadata["datedSide"],
            has_closed_cells=metadata["hasClosedCells"],
            interest=interest and Interest.restored(interest, tables),
            trackers={bounds: Tracker(**saved) for bounds, saved in metadata["trackers"].items()},
            rating_scale=scale and RatingScale(**scale),
        )

    def forecast(self, cells: Cells, with_interest: bool = True) -> Forecast:
        """Return all that is known before calibration. Arrays broadcast to the cells' shape."""
        if self.interest and self.interest.is_prediction:
            estimate, with_interest = self.interest.of(cells), False
        else:
            estimate = self.units.restore(cells, self.completion.predict(cells))
        user_count, item_count = cells.user("count"), cells.item("count")
        cold = (user_count == 0) | (item_count == 0)
        if cells.given.prediction is not None:
            cold = cold | ~np.isfinite(cells.given.prediction)
        scale = self.units.restore_scale(cells, self.scale.of(cells, estimate))
        if side := self.dated_side:
            scale = scale * np.exp(cells.of(side, "log_stretch") * (cells.of(side, "count") == 0))
        parts = estimate, scale, self.propensity.odds(cells), self.groups.of(cells)
        forecast = Forecast(*parts, cold=cold, user_count=user_count, item_count=item_count)
        if self.has_closed_cells:
            forecast = replace(forecast, closed=is_closed(cells))
        if with_interest and self.interest:
            forecast = replace(forecast, interest=self.interest.of(cells))
        return self.correction.applied_to(forecast) if self.correction else forecast

    def z_score(self, forecast: Forecast, at_least: float) -> Array:
        """Return each estimate's z-score above the least good rating."""
        cut = np.array(self.rating_scale.boundary(at_least) if self.rating_scale else at_least)
        return -cast(OrderedScore, self.score).signed(forecast.estimate, forecast.scale, cut)

    def region_within(self, forecast: Forecast, threshold: Array) -> Region:
        """Return the values whose score is within the threshold, whatever their range."""
        if self.bounds == "both":
            return self.score.region(forecast.estimate, forecast.scale, threshold)
        sign = 1 if self.bounds == "upper" else -1
        bound = cast(OrderedScore, self.score).value_at(
            forecast.estimate, forecast.scale, sign * threshold
        )
        open_end = np.full(bound.shape, -sign * np.inf)
        return Interval(open_end, bound) if sign > 0 else Interval(bound, open_end)

    def scores(self, forecast: Forecast, value: Array) -> Array:
        if self.bounds == "both":
            return self.score.of(forecast.estimate, forecast.scale, value)
        signed = cast(OrderedScore, self.score).signed(forecast.estimate, forecast.scale, value)
        return signed if self.bounds == "upper" else -signed

    def in_training_range(self, value: Array) -> Array:
        low, high = self.training_range or (-np.inf, np.inf)
        return (low <= value) & (value <= high)

    def default_range(self, settings: Settings) -> tuple[float, float] | None:
        return self.training_range if settings.rating_range is None else None

    def multiplier(self, level: float) -> float:
        return self.trackers[self.bounds].multiplier(level) if self.trackers else 1.0

    def working_level(self, level: float) -> float:
        """Return the share of the recent scores that lie within a tracked threshold."""
        curve, odds = max(self.curves.values(), key=attrgetter("total")), np.ones(1)
        threshold = self.trackers[self.bounds].threshold(
            level, lambda own: curve.threshold(own, odds)
        )
        return float(curve.share_up_to(threshold, 0 * odds)[0])

    def threshold(self, forecast: Forecast, level: float, settings: Settings) -> Array:
        if not settings.plan.is_calibrated:
            return np.array(ndtri((1 + level) / 2 if self.bounds == "both" else level))
        curves, odds = self.curves, forecast.odds
        if self.audit_curves is not None:
            curves, odds = self.audit_curves, np.array(1.0)
        elif settings.quantile == "one-shot":
            # An id that the fit never saw can be rarer still than any missing cell.
            largest = np.array(self.propensity.largest_odds)
            odds = largest if odds.max(initial=0) <= largest else np.maximum(odds, largest)
        is_clipped = self.default_range(settings) is not None

        def quantile(own: float, group: Array = forecast.group) -> Array:
            return grouped_threshold(
                curves, guarded_level(own, settings.odds_factor), odds, group, is_clipped
            )

        if not self.trackers:
            return quantile(level)
        # Arrivals are not weighted, so a group has one threshold.
        odds, groups = np.array(1.0), np.arange(len(self.groups.names))
        tracker = self.trackers[self.bounds]
        by_group = tracker.threshold(level, lambda own: quantile(own, groups))
        return by_group[forecast.group.astype(int)]

    def point(self, forecast: Forecast, settings: Settings) -> Array:
        point = self.score.point(forecast.estimate)
        ends = settings.declared_range or self.default_range(settings)
        return point if ends is None or settings.plan.has_labels else point.clip(*ends)

    def calibrated_on(self, entries: RatedForecast) -> "Predictor":
        """Return the predictor with the curves and chances of these entries, weighted by odds."""
        scores, inside = self.scores(entries, entries.value), self.in_training_range(entries.value)
        curves = grouped_curves(scores, entries.odds, entries.group, inside)
        chance = self.chance and self.chance.fitted(
            self.z_score(entries, self.chance.at_least), entries
        )
        tilt = self.tilt and self._tilt_of(entries)
        return replace(self, curves=curves, chance=chance, tilt=tilt)

    def tilted(self, entries: RatedForecast) -> RatedForecast:
        """Return the entries with the weights that the pull gives them."""
        signed = cast(OrderedScore, self.score).signed(
            entries.estimate, entries.scale, entries.value
        )
        error = signed * entries.scale
        return replace(entries, odds=tilted_odds(self.pull, entries.estimate, error, entries.odds))

    def _tilt_of(self, plain: RatedForecast) -> Tilt:
        if not plain.odds.any():
            return Tilt()
        entries = self.tilted(plain)
        signed = cast(OrderedScore, self.score).signed(
            entries.estimate, entries.scale, entries.value
        )
        size = np.quantile(np.abs(signed), UNCUT_SHARE)
        centre = float(np.average(signed.clip(-size, size), weights=entries.odds))
        scores = self.scores(_moved(entries, centre), entries.value)
        curves = grouped_curves(scores, entries.odds, entries.group, np.ones(len(scores)))
        chance = self.chance and self.chance.fitted(
            self.z_score(entries, self.chance.at_least), entries
        )
        return Tilt(centre, curves, chance)

    def _hull(self, paper: Interval, forecast: Forecast, level: float) -> Interval:
        """Widen the paper's intervals to hold the tilted ones, on the missing ratings' side."""
        assert self.tilt is not None
        groups, nothing = np.arange(max(self.tilt.curves) + 2), np.array(0.0)
        threshold = grouped_threshold(self.tilt.curves, level, nothing, groups, False)
        own = threshold.take(forecast.group.astype(int), mode="clip")
        tilted = cast(Interval, self.region_within(_moved(forecast, self.tilt.centre), own))
        if self.pull > 0:
            return Interval(np.minimum(paper.lower, tilted.lower), paper.upper)
        return Interval(paper.lower, np.maximum(paper.upper, tilted.upper))

    def region(self, forecast: Forecast, level: float, settings: Settings) -> Region:
        threshold = self.threshold(forecast, level, settings)
        region = self.region_within(forecast, threshold)
        if isinstance(region, LabelSet):
            return region
        if self.tilt and self.tilt.curves:
            region = self._hull(region, forecast, level)
        if (ends := self.default_range(settings)) and self.multiplier(level) < UNCLIPPED_MULTIPLIER:
            # Nothing says that the true range is this one, so an unbounded interval stays so.
            is_open, clipped = np.isinf(threshold), region.clip(*ends)
            return region.where(is_open, clipped) if is_open.any() else clipped
        return tighten(region, settings)

    def outputs(self, forecast: Forecast, settings: Settings) -> Outputs:
        regions = [self.region(forecast, level, settings) for level in settings.level_suffixes]
        chance = None
        if self.chance:
            z_score = self.z_score(forecast, self.chance.at_least)
            chance = worst_coverage(self.chance.of(z_score, forecast.group), settings.odds_factor)
            if self.tilt and self.tilt.chance:
                chance = np.minimum(chance, self.tilt.chance.of(z_score, forecast.group))
        outputs = Outputs(self.point(forecast, settings), regions, forecast.cold, chance)
        return outputs.without_claims(forecast.closed) if forecast.closed.any() else outputs


def _moved(forecast: Forecast, scales: float) -> Forecast:
    return replace(forecast, estimate=forecast.estimate + scales * forecast.scale)


def tighten(bounds: Interval, settings: Settings) -> Interval:
    """Drop the values that cannot occur."""
    if settings.declared_range is None:
        return bounds
    low, bounds = settings.declared_range[0], bounds.clip(*settings.declared_range)
    if (step := settings.rating_step) is None:
        return bounds
    lower, upper = bounds.lower, bounds.upper
    first, last = np.ceil((lower - low) / step - 1e-9), np.floor((upper - low) / step + 1e-9)
    # An interval that holds no possible value becomes the nearest one.
    nearest, empty = np.round(((lower + upper) / 2 - low) / step), first > last
    ends = (low + step * np.where(empty, nearest, steps) for steps in (first, last))
    return Interval(*(np.round(end, 10) for end in ends))


def forecast_pairs(
    predictor: Predictor,
    users: Parameters,
    items: Parameters,
    cells: Located,
    with_interest: bool = True,
) -> Forecast:
    starts = range(0, max(len(cells.user), 1), CHUNK)
    chunks = (Cells.at(users, items, cells[start : start + CHUNK]) for start in starts)
    return Forecast.joined([predictor.forecast(chunk, with_interest).filled() for chunk in chunks])

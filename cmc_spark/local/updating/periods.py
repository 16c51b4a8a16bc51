"""A period's ratings evaluate the model that was served, and then recalibrate a tracked one."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import cast

import numpy as np

from cmc_spark.conformal.evidence import CALIBRATION_SAMPLE, Evidence, Sample
from cmc_spark.conformal.forecast import Forecast, RatedForecast
from cmc_spark.conformal.groups import CountGroups, Ungrouped
from cmc_spark.conformal.predictor import Predictor, forecast_pairs
from cmc_spark.conformal.timeline import Timeline
from cmc_spark.conformal.tracking import UNMOVED
from cmc_spark.diagnostics import metrics
from cmc_spark.diagnostics.record import pooled
from cmc_spark.fitting.fold_in import FoldIn
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import IdTable, Tables
from cmc_spark.local.updating.trending import evaluated_lists, with_chosen_mix
from cmc_spark.matrix.block import generator
from cmc_spark.matrix.records import SIDES, Array, Ratings
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import Uniform
from cmc_spark.solvers.interest.models import Interest

# The calibration keeps so many periods, and more where those hold too few ratings.
WINDOW_PERIODS, LEAST_WINDOW = 10, 1_000
# New users' errors follow a law of their own. They are calibrated apart from so many ratings on.
NEW_USERS_APART, LEAST_GROUP = CountGroups("user", [1]), 200


def _with_window(fit: Fit, window: Sample, sizes: list[int], settings: Settings) -> Fit:
    """Return the fit calibrated on these entries, with the facts that diagnostics read."""
    if settings.group_by is None:
        least = max(LEAST_GROUP, 2 / (1 - max(settings.confidence)))
        is_apart = np.bincount(window.user_bin, minlength=2).min() >= least
        window = replace(window, group=window.user_bin * is_apart)
        fit = replace(
            fit,
            predictor=replace(fit.predictor, groups=NEW_USERS_APART if is_apart else Ungrouped()),
        )
    bins = {}
    for way, side in zip(("user_activity", "item_popularity"), SIDES, strict=True):
        counts = np.bincount(getattr(window, f"{side}_bin"), minlength=2).tolist()
        sums = dict.fromkeys(("held_out", "odds", "squared_odds", "missing"), counts)
        bins[way] = {"names": [f"new {side}s", f"known {side}s"]} | sums
    data = fit.sizes | {"calibration": len(window.value)}
    evidence = Evidence(window, None, fit.evidence.facts)
    return replace(
        fit,
        predictor=fit.predictor.calibrated_on(window),
        evidence=evidence.noting(bins=bins, classes=None, largest_odds=1.0, data=data),
        timeline=replace(cast(Timeline, fit.timeline), window=sizes),
    )


def _as_sample(predictor: Predictor, forecast: Forecast, value: Array) -> Sample:
    bins = {f"{side}_bin": 1 * (getattr(forecast, f"{side}_count") > 0) for side in SIDES}
    own = {"odds": np.ones(len(value)), "value": value, "score": predictor.scores(forecast, value)}
    return Sample.of(vars(forecast) | bins | own).filled()


def recording(fit: Fit, timeline: Timeline) -> Fit:
    """Return the fit ready for its first period."""
    interest = fit.predictor.interest
    if cast(FoldIn, fit.fold_in).implicit and interest and not interest.is_prediction:
        weight = cast(dict, fit.evidence.facts["fit"]["chosen"])["popularity_weight"]
        interest = Interest(weight / fit.sizes["users"], True, is_prediction=True)
    if interest:
        timeline = replace(
            timeline, count_weight=interest.count_weight, factor_share=interest.factor_share
        )
    return replace(fit, predictor=replace(fit.predictor, interest=interest), timeline=timeline)


def tracked(fit: Fit, settings: Settings) -> Fit:
    """Return the fit calibrated for arrivals, unweighted. Its own entries stand in at first."""
    trackers = dict.fromkeys(("both", "lower", "upper"), UNMOVED)
    predictor = replace(fit.predictor, propensity=Uniform(1.0), trackers=trackers)
    fold_in = replace(cast(FoldIn, fit.fold_in), logits=None, interaction=None)
    sample = _thinned(fit.evidence.sample, LEAST_WINDOW)
    window = _as_sample(predictor, sample, sample.value)
    return _with_window(replace(fit, predictor=predictor, fold_in=fold_in), window, [], settings)


def _thinned(sample: Sample, size: int = CALIBRATION_SAMPLE // WINDOW_PERIODS) -> Sample:
    order = generator(0, "window").permutation(len(sample.value))
    return sample[order[:size]]


def _recalibrated(fit: Fit, arrived: Sample, settings: Settings) -> Fit:
    """Add the period to the window. The fit's own entries are in no period, and leave first."""
    sizes = [*cast(Timeline, fit.timeline).window, len(arrived.value)]
    while len(sizes) > WINDOW_PERIODS and sum(sizes[1:]) >= LEAST_WINDOW:
        sizes.pop(0)
    window = Sample.joined([fit.evidence.sample.filled(), arrived])
    return _with_window(fit, window[-max(sum(sizes), LEAST_WINDOW) :], sizes, settings)


def _misses(fit: Fit, arrived: Sample, settings: Settings) -> dict[str, Array]:
    """Return the misses at each tracked level, of two bounds and of each one alone."""
    misses, settings = {}, replace(settings, sensitivity=1.0)
    for bounds, tracker in fit.predictor.trackers.items():
        own = replace(fit.predictor, bounds=bounds).calibrated_on(fit.evidence.sample)
        regions = (
            own.region(arrived, level, settings)
            for level in tracker.following(settings.confidence).stated
        )
        misses[bounds] = np.array([np.sum(~region.covers(arrived.value)) for region in regions])
    return misses


def _interval_figures(
    predictor: Predictor, arrived: RatedForecast, is_wild: Array, settings: Settings
) -> dict:
    """Return the period's figures. A wild value counts as a miss, and in nothing else."""
    level, value, weight = settings.confidence[0], arrived.value, 1.0 * ~is_wild
    figures = metrics.region_figures(predictor.region(arrived, level, settings), value, level)
    squared_error = metrics.weighted_mean((predictor.point(arrived, settings) - value) ** 2, weight)
    return {
        "confidence": level,
        "working_level": predictor.working_level(level) if predictor.trackers else level,
        **{name: metrics.weighted_mean(figure, weight) for name, figure in figures.items()},
        "coverage": float(figures["coverage"].mean()),
        "rmse": squared_error and squared_error**0.5,
    }


@dataclass(frozen=True)
class Outcome:
    """How the served model fared on a part of a period's new ratings."""

    line: dict  # of the record
    misses: dict[str, Array]
    sample: Sample | None = None  # of those that are not wild
    timeline: Timeline | None = None  # with the lists' evidence

    @classmethod
    def of(
        cls,
        fit: Fit,
        tables: Tables,
        entries: Ratings,
        is_wild: Array,
        settings: Settings,
        with_lists: bool,
    ) -> "Outcome":
        line: dict = {
            "end": None,
            "ratings": len(entries.value),
            "users": 0,
            "ndcg": None,
            "chart_ndcg": None,
        }
        timeline = None
        if with_lists:
            timeline, of_lists = evaluated_lists(fit, tables, entries[~is_wild], settings)
            line |= of_lists
        if not settings.plan.has_ratings:
            return cls(line, {}, timeline=timeline)
        predictor = fit.under(settings).predictor
        sides = (tables.users.parameters, tables.items.parameters)
        forecast = forecast_pairs(predictor, *sides, entries, with_interest=False)
        line |= _interval_figures(
            predictor,
            RatedForecast.of(vars(forecast) | {"value": entries.value}),
            is_wild,
            settings,
        )
        arrived = _as_sample(fit.predictor, forecast, entries.value)
        users, user = np.unique(entries.user, return_inverse=True)
        arrived = replace(
            arrived, checksum=IdTable(tables.users.ids.take(users), {}).checksums[user]
        )
        return cls(line, _misses(fit, arrived, settings), _thinned(arrived[~is_wild]), timeline)


def closed(fit: Fit, outcomes: list[Outcome], settings: Settings) -> Fit:
    """Return the fit with a period in its record, and in its calibration if that is tracked."""
    timeline, of_lists = cast(Timeline, fit.timeline), cast(Timeline, outcomes[0].timeline)
    line = pooled([outcome.line for outcome in outcomes]) if len(outcomes) > 1 else outcomes[0].line
    if timeline.now is not None:
        line = line | {
            "end": datetime.fromtimestamp(timeline.now, UTC).isoformat(timespec="seconds")
        }
    timeline = replace(
        timeline,
        leads=of_lists.leads,
        chart_gains=of_lists.chart_gains,
        record=[*timeline.record, line],
    )
    fit = with_chosen_mix(replace(fit, timeline=timeline))
    if not (fit.predictor.trackers and settings.plan.has_ratings):
        return fit
    trackers = {
        bounds: tracker.following(settings.confidence).moved(
            np.sum([outcome.misses[bounds] for outcome in outcomes], axis=0), line["ratings"]
        )
        for bounds, tracker in fit.predictor.trackers.items()
    }
    arrived = _thinned(Sample.joined([cast(Sample, outcome.sample) for outcome in outcomes]))
    return _recalibrated(
        replace(fit, predictor=replace(fit.predictor, trackers=trackers)), arrived, settings
    )

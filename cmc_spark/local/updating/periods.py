"""One period in a model's life: predict its ratings, evaluate, recalibrate, and then learn."""

from dataclasses import replace
from datetime import UTC, datetime
from typing import cast

import numpy as np

from cmc_spark.conformal.evidence import CALIBRATION_SAMPLE, Evidence, Sample
from cmc_spark.conformal.forecast import Forecast
from cmc_spark.conformal.predictor import Predictor, forecast_pairs
from cmc_spark.conformal.timeline import Timeline
from cmc_spark.conformal.tracking import UNMOVED, WorkingLevel
from cmc_spark.diagnostics import metrics
from cmc_spark.fitting.fold_in import FoldIn
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import Tables
from cmc_spark.local.updating.learning import learned
from cmc_spark.local.updating.trending import evaluated_lists, with_chosen_mix
from cmc_spark.matrix.block import generator
from cmc_spark.matrix.records import SIDES, Array, Ratings
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import Uniform
from cmc_spark.solvers.interest.models import Interest

# The calibration keeps so many periods, and more where those hold too few ratings.
WINDOW_PERIODS, LEAST_WINDOW = 10, 1_000


def _with_window(fit: Fit, window: Sample, sizes: list[int]) -> Fit:
    """Return the parts calibrated on these entries, with the facts that diagnostics read."""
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
    return Sample.of(vars(forecast.filled()) | bins | own)


def tracking(fit: Fit, timeline: Timeline) -> Fit:
    """Return the parts ready for their first period. The fit's calibration stands in till then."""
    fold_in, interest = cast(FoldIn, fit.fold_in), fit.predictor.interest
    if fold_in.implicit and interest and not interest.is_prediction:
        weight = (
            cast(dict, fit.evidence.facts["fit"]["chosen"])["popularity_weight"]
            / fit.sizes["users"]
        )
        interest = Interest(weight, True, is_prediction=True)
    if interest:
        timeline = replace(
            timeline, count_weight=interest.count_weight, factor_share=interest.factor_share
        )
    predictor = replace(
        fit.predictor,
        propensity=Uniform(1.0),
        interest=interest,
        audit_curves=None,
        correction=None,
        working_levels=dict.fromkeys(("both", "lower", "upper"), UNMOVED),
    )
    fit = replace(
        fit,
        predictor=predictor,
        fold_in=replace(fold_in, logits=None, interaction=None),
        timeline=timeline,
    )
    sample = _thinned(fit.evidence.sample, LEAST_WINDOW)
    return _with_window(fit, _as_sample(predictor, sample, sample.value), [])


def _thinned(sample: Sample, size: int) -> Sample:
    order = generator(0, "window").permutation(len(sample.value))
    return sample[order[:size]]


def _recalibrated(fit: Fit, arrived: Sample) -> Fit:
    """Add the period to the window. The fit's own entries are in no period, and leave first."""
    arrived = _thinned(arrived, CALIBRATION_SAMPLE // WINDOW_PERIODS)
    sizes = [*cast(Timeline, fit.timeline).window, len(arrived.value)]
    while len(sizes) > WINDOW_PERIODS and sum(sizes[1:]) >= LEAST_WINDOW:
        sizes.pop(0)
    window = Sample.joined([fit.evidence.sample, arrived])
    return _with_window(fit, window[-max(sum(sizes), LEAST_WINDOW) :], sizes)


def _moved_levels(
    predictor: Predictor, arrived: Sample, window: Sample, settings: Settings
) -> dict[str, WorkingLevel]:
    moved, settings = {}, replace(settings, sensitivity=1.0)
    for bounds, levels in predictor.working_levels.items():
        own = replace(predictor, bounds=bounds, chance=None).calibrated_on(window)

        def coverage(level: float, own: Predictor = own) -> float:
            return float(own.region(arrived, level, settings).covers(arrived.value).mean())

        moved[bounds] = levels.following(settings.confidence).moved(coverage, len(arrived.value))
    return moved


def _interval_figures(predictor: Predictor, arrived: Sample, settings: Settings) -> dict:
    level, value, ones = settings.confidence[0], arrived.value, np.ones(len(arrived.value))
    figures = metrics.region_figures(predictor.region(arrived, level, settings), value, level)
    errors = predictor.point(arrived, settings) - value
    return {
        "confidence": level,
        "working_level": predictor.working_level(level),
        **{name: metrics.weighted_mean(figure, ones) for name, figure in figures.items()},
        "rmse": float(np.sqrt(np.mean(errors**2))),
    }


def _evaluated_intervals(
    fit: Fit, tables: Tables, entries: Ratings, settings: Settings
) -> tuple[Fit, dict]:
    predictor, sides = fit.predictor, (tables.users.parameters, tables.items.parameters)
    forecast = forecast_pairs(predictor, *sides, entries, with_interest=False)
    arrived = _as_sample(predictor, forecast, entries.value)
    figures = _interval_figures(fit.under(settings).predictor, arrived, settings)
    ends = np.append(entries.value, predictor.training_range or [])
    predictor = replace(
        predictor,
        working_levels=_moved_levels(predictor, arrived, fit.evidence.sample, settings),
        training_range=(float(ends.min()), float(ends.max())),
    )
    return _recalibrated(replace(fit, predictor=predictor), arrived), figures


def after_period(
    fit: Fit, tables: Tables, entries: Ratings, settings: Settings
) -> tuple[Fit, Tables]:
    """Evaluate the model on entries that it has not seen, and then learn from them."""
    timeline, of_lists = evaluated_lists(fit, tables, entries, settings)
    fit = replace(fit, timeline=timeline)
    figures: dict = {}
    if settings.plan.has_ratings:
        fit, figures = _evaluated_intervals(fit, tables, entries, settings)
    fit, tables = learned(fit, tables, entries, settings)
    timeline, end = cast(Timeline, fit.timeline), None
    if entries.time is not None and timeline.horizon:
        end = datetime.fromtimestamp(entries.time.max(), UTC).isoformat(timespec="seconds")
    line = {"end": end, "ratings": len(entries.value)} | figures | of_lists
    timeline = replace(timeline, record=[*timeline.record, line])
    return with_chosen_mix(replace(fit, timeline=timeline)), tables


def carried_on(fit: Fit, previous: Fit) -> Fit:
    """Return a refit with the record and the working levels of the model that it replaces."""
    timeline, earlier = cast(Timeline, fit.timeline), cast(Timeline, previous.timeline).record
    last = max((line["end"] or "" for line in earlier), default="")
    # A refit's own periods mostly repeat the last ones of the record.
    own = [line for line in timeline.record[-1:] if (line["end"] or "~") > last]
    return replace(
        fit,
        predictor=replace(fit.predictor, working_levels=previous.predictor.working_levels),
        timeline=replace(timeline, record=[*earlier, *own]),
    )

"""One period in a model's life: predict its ratings, judge, recalibrate, and then learn."""

from dataclasses import replace
from datetime import UTC, datetime
from typing import cast

import numpy as np

from cmc_spark.core.conformal.forecast import Forecast, Interval
from cmc_spark.core.conformal.predictor import Predictor, forecast_pairs
from cmc_spark.core.conformal.tracking import UNMOVED, WorkingLevel
from cmc_spark.core.diagnostics import metrics
from cmc_spark.core.interest.models import Interest
from cmc_spark.core.matrix.block import generator
from cmc_spark.core.matrix.records import Array, Entries, Pairs
from cmc_spark.core.memory.charts import judged_lists, with_chosen_mix
from cmc_spark.core.memory.excerpt import Excerpt
from cmc_spark.core.memory.learning import learned
from cmc_spark.core.propensity.models import Uniform
from cmc_spark.core.saving import FittedParts, Parts
from cmc_spark.core.settings import Settings
from cmc_spark.core.timeline import Timeline
from cmc_spark.core.training.calibration import CALIBRATION_SAMPLE, Evidence, Sample
from cmc_spark.core.training.newcomers import Newcomers

# The calibration keeps so many periods, and more where those hold too few ratings.
WINDOW_PERIODS, LEAST_WINDOW = 10, 1_000


def _with_window(parts: Parts, window: Sample, sizes: list[int]) -> Parts:
    """Return the parts calibrated on these entries, with the facts that diagnostics read."""
    sides = dict(zip(("user", "item"), parts.orientation.from_matrix("row", "column"), strict=True))
    bins = {}
    for way, (name, side) in zip(("user_activity", "item_popularity"), sides.items(), strict=True):
        counts = np.bincount(getattr(window, f"{side}_bin"), minlength=2).tolist()
        sums = dict.fromkeys(("held_out", "odds", "squared_odds", "missing"), counts)
        bins[way] = {"side": side, "names": [f"new {name}s", f"known {name}s"]} | sums
    facts = {
        name: one for name, one in parts.evidence.facts.items() if name not in ("classes", "audit")
    }
    data = facts["data"] | {"calibration": len(window.value)}
    return replace(
        parts,
        predictor=parts.predictor.calibrated_on(window),
        evidence=Evidence(window, None, facts | {"bins": bins, "largest_odds": 1.0, "data": data}),
        timeline=replace(cast(Timeline, parts.timeline), window=sizes),
    )


def _as_sample(predictor: Predictor, forecast: Forecast, value: Array) -> Sample:
    bins = {
        f"{side}_bin": 1 * (getattr(forecast, f"{side}_count") > 0) for side in ("row", "column")
    }
    own = {"odds": np.ones(len(value)), "value": value, "score": predictor.scores(forecast, value)}
    return Sample.of(vars(forecast.filled()) | bins | own)


def tracking(parts: Parts, timeline: Timeline) -> Parts:
    """Return the parts ready for their first period. The fit's calibration stands in till then."""
    newcomers, interest = cast(Newcomers, parts.newcomers), parts.predictor.interest
    if newcomers.implicit and interest and not interest.is_prediction:
        weight = parts.evidence.facts["fit"]["chosen"]["popularity_weight"] / parts.sizes["users"]
        interest = Interest(weight, interest.items_are_rows, True, is_prediction=True)
    if interest:
        timeline = replace(
            timeline, count_weight=interest.count_weight, factor_share=interest.factor_share
        )
    predictor = replace(
        parts.predictor,
        propensity=Uniform(1.0),
        interest=interest,
        audit_curves=None,
        correction=None,
        working_levels=dict.fromkeys(("both", "lower", "upper"), UNMOVED),
    )
    parts = replace(
        parts,
        predictor=predictor,
        newcomers=replace(newcomers, logits=None, interaction=None),
        timeline=timeline,
    )
    sample = _thinned(parts.evidence.sample, LEAST_WINDOW)
    return _with_window(parts, _as_sample(predictor, sample, sample.value), [])


def _thinned(sample: Sample, size: int) -> Sample:
    order = generator(0, "window").permutation(len(sample.value))
    return sample[order[:size]]


def _recalibrated(parts: Parts, arrived: Sample) -> Parts:
    """Add the period to the window. The fit's own entries are in no period, and leave first."""
    arrived = _thinned(arrived, CALIBRATION_SAMPLE // WINDOW_PERIODS)
    sizes = [*cast(Timeline, parts.timeline).window, len(arrived.value)]
    while len(sizes) > WINDOW_PERIODS and sum(sizes[1:]) >= LEAST_WINDOW:
        sizes.pop(0)
    window = Sample.joined([parts.evidence.sample, arrived])
    return _with_window(parts, window[-max(sum(sizes), LEAST_WINDOW) :], sizes)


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
    region = cast(Interval, predictor.region(arrived, level, settings))
    return {
        "confidence": level,
        "working_level": predictor.working_level(level),
        "coverage": float(region.covers(value).mean()),
        "mean_length": metrics.weighted_mean(region.size, ones),
        "unbounded_share": float(np.isinf(region.size).mean()),
        "rmse": float(np.sqrt(np.mean((predictor.point(arrived, settings) - value) ** 2))),
    }


def _judged_intervals(
    parts: Parts, excerpt: Excerpt, entries: Entries, settings: Settings
) -> tuple[Parts, dict]:
    predictor, turn = parts.predictor, parts.orientation.to_matrix
    sides = turn(excerpt.sides["user"].parameters, excerpt.sides["item"].parameters)
    forecast = forecast_pairs(
        replace(predictor, interest=None), *sides, Pairs(*turn(entries.row, entries.column))
    )
    arrived = _as_sample(predictor, forecast, entries.value)
    figures = _interval_figures(parts.under(settings).predictor, arrived, settings)
    ends = np.append(entries.value, predictor.training_range or [])
    predictor = replace(
        predictor,
        working_levels=_moved_levels(predictor, arrived, parts.evidence.sample, settings),
        training_range=(float(ends.min()), float(ends.max())),
    )
    return _recalibrated(replace(parts, predictor=predictor), arrived), figures


def after_period(
    parts: Parts, excerpt: Excerpt, entries: Entries, settings: Settings
) -> tuple[Parts, Excerpt]:
    """Judge the model on entries that it has not seen, and then learn from them."""
    timeline, of_lists = judged_lists(parts, excerpt, entries, settings)
    parts = replace(parts, timeline=timeline)
    figures: dict = {}
    if settings.plan.has_ratings:
        parts, figures = _judged_intervals(parts, excerpt, entries, settings)
    parts, excerpt = learned(parts, excerpt, entries, settings)
    timeline, end = cast(Timeline, parts.timeline), None
    if entries.time is not None and timeline.horizon:
        end = datetime.fromtimestamp(entries.time.max(), UTC).isoformat(timespec="seconds")
    line = {"end": end, "ratings": len(entries.value)} | figures | of_lists
    timeline = replace(timeline, record=[*timeline.record, line])
    return with_chosen_mix(replace(parts, timeline=timeline)), excerpt


def carried_on(parts: Parts, previous: FittedParts) -> Parts:
    """Return a refit with the record and the working levels of the model that it replaces."""
    timeline, earlier = cast(Timeline, parts.timeline), cast(Timeline, previous.timeline).record
    last = max((line["end"] or "" for line in earlier), default="")
    # A refit's own periods mostly repeat the last ones of the record.
    own = [line for line in timeline.record[-1:] if (line["end"] or "~") > last]
    return replace(
        parts,
        predictor=replace(parts.predictor, working_levels=previous.predictor.working_levels),
        timeline=replace(timeline, record=[*earlier, *own]),
    )

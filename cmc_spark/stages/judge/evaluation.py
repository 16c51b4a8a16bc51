"""Judging a model on ratings that it did not see."""

import logging
from operator import itemgetter

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.conformal.forecast import Interval
from cmc_spark.core.diagnostics import metrics, realised
from cmc_spark.core.diagnostics.estimates import CURVE_LEVELS
from cmc_spark.core.listing.intervals import JUDGED_LENGTH
from cmc_spark.core.listing.request import TopKRequest
from cmc_spark.core.matrix.arrow import from_arrow
from cmc_spark.core.settings import Settings, level_suffix
from cmc_spark.engine.arrow import to_table
from cmc_spark.engine.columns import find, id_text, is_infinite
from cmc_spark.errors import InputError
from cmc_spark.stages.judge.lists import evaluate_lists
from cmc_spark.stages.judge.truth import left_out, unobserved
from cmc_spark.stages.judge.unknown import unknown_id_advice
from cmc_spark.stages.prepare.entries import value_of
from cmc_spark.stages.prepare.times import LEAST_EPOCH, time_of
from cmc_spark.stages.score.pairs import PairForecast, map_forecasts
from cmc_spark.stages.state import State

logger = logging.getLogger("cmc_spark")

TRUTH_FROM = ("missing", "observed")
CLUSTERS = 128


def _times(truth: DataFrame, settings: Settings) -> tuple[Column, bool]:
    """Return each rating's day, or a counter in at most 1,000 steps, and whether it is a day."""
    nothing, name = F.lit(None).cast("double"), settings.timestamp_col
    if name.lower() not in map(str.lower, truth.columns):
        return nothing, False
    try:
        time = time_of(truth, find(truth, name)).cast("double")
    except InputError as error:
        logger.warning("The figures are not given by period. %s", error)
        return nothing, False
    time = F.when(~is_infinite(time), time)
    low, high = truth.agg(F.min(time), F.max(time)).head(1)[0]
    if high is None:
        return nothing, False
    if high < LEAST_EPOCH:
        step = (high - low) // 1_000 + 1
        return F.floor((time - low) / step) * step + low, False
    # Seconds, milliseconds, microseconds or nanoseconds.
    unit = 1_000.0 ** int(np.log10(high / LEAST_EPOCH) // 3)
    return F.when(time >= -unit * 1e10, F.floor(time / (86_400 * unit)).cast("double")), True


def _sums(
    state: State, cells: DataFrame, settings: Settings, truth_from: str, time: Column
) -> realised.Totals:
    predictor, labels, levels = state.predictor, state.labels, settings.confidence
    others = [level for level in CURVE_LEVELS if level not in levels]
    names = ["cold_share", "squared_error"]
    names += [name + level_suffix(level) for level in levels for name in realised.PER_LEVEL]
    names += ["coverage" + level_suffix(level) for level in others]

    def judge(forecast: PairForecast) -> list[pa.Array]:
        value, point = forecast.value, predictor.point(forecast, settings)
        weight = np.ones(len(value))
        if truth_from == "observed":
            # The odds turn observed cells into missing ones, and those have only known ids.
            weight = forecast.odds * (forecast.known_user & forecast.known_item)
        undefined = np.full(len(value), np.inf)
        error = undefined if labels else (point - value) ** 2
        if labels and not isinstance(labels[0], str):
            known = np.append(labels, np.inf)
            error = (known[point] - known[value.astype(int)]) ** 2
        figures = [weight, forecast.known_user, forecast.cold, error]
        for level in levels:
            region = predictor.region(forecast, level, settings)
            score = (
                metrics.interval_score(region, value, level)
                if isinstance(region, Interval)
                else undefined
            )
            figures += [region.covers(value), region.size, score, np.isinf(region.size)]
        figures += [predictor.region(forecast, one, settings).covers(value) for one in others]
        return [pa.array(figure.astype(float)) for figure in figures]

    fields = [pa.field(name, pa.float64()) for name in ("weight", "known_user", *names)]
    value = value_of(cells, settings.rating_col, labels)
    joined, judged = map_forecasts(state, cells, settings, judge, fields, value)
    cluster = F.pmod(F.hash(id_text(cells, settings.user_col)), F.lit(CLUSTERS))
    figures = joined.select(judged, cluster, time).toDF("judged", "cluster", "time")
    sums = {
        "cells": F.count("*"),
        "weightless": F.count_if(F.col("weight") == 0),
        "squared_weight": F.sum(F.col("weight") ** 2),
    }
    for name in names:
        weight = F.when(~is_infinite(F.col(name)), F.col("weight"))
        for key, term in ((name, weight * F.col(name)), (f"{name}_weight", weight)):
            sums[key] = F.coalesce(F.sum(term), F.lit(0.0))
    grouped = figures.select("judged.*", "cluster", "time").groupBy("cluster", "time", "known_user")
    found = from_arrow(to_table(grouped.agg(*(one.alias(k) for k, one in sums.items()))))
    found |= {name: np.column_stack([found[name], found[f"{name}_weight"]]) for name in names}
    for figure in realised.PER_LEVEL:
        found[figure] = np.stack([found[one] for one in names if one.startswith(figure)], axis=1)
    return realised.Totals.of(found)


def evaluate(
    state: State,
    truth: DataFrame,
    settings: Settings,
    truth_from: str,
    lists: TopKRequest | None = None,
) -> dict:
    if truth_from not in TRUTH_FROM:
        raise InputError(f"--truth-from must be missing or observed; got {truth_from!r}.")
    cells, settings, counts = unobserved(state, truth, settings, "The truth")
    if not settings.plan.has_ratings:
        judged = evaluate_lists(
            state, cells, settings, lists or TopKRequest(JUDGED_LENGTH, "prediction")
        )
        return left_out(counts, cells.count(), "The truth") | {"top_k": judged, "warnings": []}
    time, is_calendar = _times(truth, settings)
    sums, first = _sums(state, cells, settings, truth_from, time), settings.confidence[0]
    used = left_out(counts, int(sums.cells.sum()), "The truth")
    levels = list(enumerate(dict.fromkeys((*settings.confidence, *CURVE_LEVELS))))
    if not sums.squared_weight.any():
        raise InputError(
            "Every cell of the truth has an id that the model does not know, so none stands for a "
            "missing cell. Check the ids, or use --truth-from missing."
        )
    by_level = [realised.at_level(sums, one, n) for n, one in levels[: len(settings.confidence)]]
    if state.labels:
        by_level = [one | {"mean_set_size": one["mean_length"]} for one in by_level]
    cold_share = realised.mean(sums.cold_share)
    if advice := unknown_id_advice(state, cells, settings, cold_share):
        logger.warning(advice)
    curve = [realised.at_level(sums, one, n, ("coverage",)) for n, one in levels]
    return by_level[0] | {
        "rmse": realised.rmse(sums),
        "cold_share": cold_share,
        "truth_from": truth_from,
        **used,
        "unweighted_cells": int(sums.weightless.sum()),
        "levels": by_level,
        "by": {
            "user": realised.by_user(sums, first),
            "period": realised.by_period(sums, first, is_calendar),
        },
        **({"top_k": evaluate_lists(state, cells, settings, lists)} if lists else {}),
        "curve": sorted(curve, key=itemgetter("confidence")),
        "warnings": [{"code": "unknown-ids", "message": advice}] if advice else [],
    }

"""Uses of true ratings that the fit did not see: evaluation, and calibration on an audit sample."""

import logging
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.conformal import metrics
from cmc_spark.core.conformal.curve import grouped_curves
from cmc_spark.core.matrix.cells import Terms
from cmc_spark.core.settings import Settings, level_suffix
from cmc_spark.errors import InputError
from cmc_spark.stages.arrow import terms_from_arrow, terms_to_arrow, to_table
from cmc_spark.stages.checks import Check, id_checks, run_checks
from cmc_spark.stages.columns import find, id_text, is_infinite, is_missing
from cmc_spark.stages.judge.unknown import unknown_id_advice
from cmc_spark.stages.prepare.entries import rating_checks, value_of, without_unrated_values
from cmc_spark.stages.score.pairs import map_forecasts, with_found_ids
from cmc_spark.stages.state import State

logger = logging.getLogger("cmc_spark")

MAX_AUDIT = 1_000_000
TRUTH_FROM = ("missing", "observed")


def _unobserved(
    state: State, truth: DataFrame, settings: Settings, what: str
) -> tuple[DataFrame, Settings, dict]:
    settings, truth = (
        with_found_ids(truth, settings, what),
        without_unrated_values(truth, settings, what),
    )
    settings = replace(settings, rating_col=find(truth, settings.rating_col, "rating_col", what))
    shown = settings.user_col, settings.item_col, settings.rating_col
    checks = [*id_checks(truth, *shown[:2]), *rating_checks(truth, settings)]
    empty = is_missing(truth, settings.rating_col)
    counts = run_checks(truth, what, checks, shown, empty=F.count_if(empty))
    return state.tables.without_observed(truth.where(~empty), settings), settings, counts


def _left_out(counts: dict, used: int, what: str) -> dict:
    observed = counts["rows"] - counts["empty"] - used
    if not used:
        raise InputError(
            f"{what} has no usable cell: of {counts['rows']:,} rows, {observed:,} were observed in "
            f"the fit and {counts['empty']:,} are empty. Give ratings that the fit did not see."
        )
    return {"cells": used, "observed_left_out": observed, "empty_left_out": counts["empty"]}


def evaluate(state: State, truth: DataFrame, settings: Settings, truth_from: str) -> dict:
    if truth_from not in TRUTH_FROM:
        raise InputError(f"--truth-from must be missing or observed; got {truth_from!r}.")
    cells, settings, counts = _unobserved(state, truth, settings, "The truth")
    predictor, labels, levels = state.predictor, state.labels, settings.confidence
    per_level = ("coverage", "mean_length", "interval_score", "unbounded_share")
    names = ["weight", "cold_share", "squared_error"]
    names += [name + level_suffix(level) for level in levels for name in per_level]

    def judge(forecast: Terms) -> list[pa.Array]:
        value, point = forecast["value"], predictor.point(forecast, settings)
        # The odds turn a sample of observed cells into one of missing cells.
        weight = forecast["odds"] if truth_from == "observed" else np.ones(len(value))
        undefined = np.full(len(value), np.inf)
        error = undefined if labels else (point - value) ** 2
        if labels and not isinstance(labels[0], str):
            known = np.append(labels, np.inf)
            error = (known[point] - known[value.astype(int)]) ** 2
        figures = [weight, forecast["cold"], error]
        for level in levels:
            region = predictor.region(forecast, level, settings)
            score = undefined if labels else metrics.interval_score(region, value, level)
            size = metrics.size(region)
            figures += [metrics.covers(region, value), size, score, np.isinf(size)]
        return [pa.array(figure.astype(float)) for figure in figures]

    def mean(name: str) -> Column:
        weight = F.when(~is_infinite(F.col(name)), F.col("weight"))
        return F.try_divide(F.sum(weight * F.col(name)), F.sum(weight)).alias(name)

    fields = [pa.field(name, pa.float64()) for name in names]
    value = value_of(cells, settings.rating_col, labels)
    joined, judged = map_forecasts(state, cells, settings, judge, fields, value)
    figures = joined.select(judged.alias("judged")).select("judged.*")
    found = figures.agg(F.count("*").alias("cells"), *map(mean, names[1:])).head(1)[0]
    by_level = [
        {"confidence": level} | {name: found[name + level_suffix(level)] for name in per_level}
        for level in levels
    ]
    if labels:
        by_level = [one | {"mean_set_size": one["mean_length"]} for one in by_level]
    squared, advice = (
        found["squared_error"],
        unknown_id_advice(state, cells, settings, found["cold_share"]),
    )
    if advice:
        logger.warning(advice)
    return by_level[0] | {
        "rmse": None if squared is None else squared**0.5,
        "cold_share": found["cold_share"],
        "truth_from": truth_from,
        **_left_out(counts, found["cells"], "The truth"),
        "levels": by_level,
        "warnings": [{"code": "unknown-ids", "message": advice}] if advice else [],
    }


def with_audit(state: State, sample: DataFrame, settings: Settings) -> State:
    """Calibrate on missing cells drawn at random. They are exchangeable, so they weigh the same."""
    what = "The audit sample"
    if settings.is_model_based:
        raise InputError("--method model-based is not calibrated, so it takes no audit sample.")
    cells, settings, counts = _unobserved(state, sample, settings, what)
    if counts["rows"] > MAX_AUDIT:
        raise InputError(f"{what} has {counts['rows']:,} rows. Draw at most {MAX_AUDIT:,} of them.")
    ids = id_text(cells, settings.user_col), id_text(cells, settings.item_col)
    copies = cells.groupBy(*ids).count().toDF("user", "item", "count")
    repeated = Check(F.col("count") > 1, "a cell that is listed twice", "Keep one rating of each.")
    run_checks(copies, what, [repeated], ["user", "item"])

    predictor, kept = state.predictor, ("estimate", "scale", "odds", "group", "value", "score")

    def record(forecast: Terms) -> list[pa.Array]:
        forecast = forecast | {"score": predictor.scores(forecast, forecast["value"])}
        return list(terms_to_arrow({name: forecast[name].astype(float) for name in kept}).values())

    estimate = pa.list_(pa.float64()) if state.labels else pa.float64()
    fields = [pa.field(name, estimate if name == "estimate" else pa.float64()) for name in kept]
    value = value_of(cells, settings.rating_col, state.labels)
    joined, recorded = map_forecasts(state, cells, settings, record, fields, value)
    audit = terms_from_arrow(to_table(joined.select(recorded.alias("one")).select("one.*")))
    facts = state.evidence.facts | {"audit": _left_out(counts, len(audit["score"]), what)}
    inside = predictor.in_training_range(audit["value"])
    curves = grouped_curves(audit["score"], np.ones(len(inside)), audit["group"], inside)
    return replace(
        state,
        predictor=replace(predictor, audit_curves=curves),
        evidence=replace(state.evidence, facts=facts, audit=audit),
    )

"""A fit for the next period: a fit on the earlier ratings, and then the latest as arrivals."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.errors import InputError
from cmc_spark.local.updating.arrivals import COUNTS, after_period
from cmc_spark.local.updating.notes import with_update
from cmc_spark.local.updating.periods import recording, tracked
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.cells import members
from cmc_spark.matrix.records import SIDES
from cmc_spark.matrix.split import AMPLE_CALIBRATION
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings, seconds_in
from cmc_spark.solvers.interest.trend import FADED, HALF_LIVES, RATED_AT
from cmc_spark.spark.engine import caching
from cmc_spark.spark.engine.columns import hidden, is_missing
from cmc_spark.spark.fit.arrivals import by_users, rated_entries
from cmc_spark.spark.fit.fitting import FitInputs, fit_ratings
from cmc_spark.spark.prepare import entries
from cmc_spark.spark.prepare.ids import id_text
from cmc_spark.spark.prepare.times import Times, parsed_once, times_of
from cmc_spark.spark.state import State
from cmc_spark.stopwatch import Stopwatch

logger = logging.getLogger("cmc_spark")

# The periods before the latest are arrivals too, while the calibration is short of ratings and
# most are left to the fit.
MOST_PERIODS, MOST_ARRIVED_SHARE = 4, 0.2


def _period_ends(ratings: DataFrame, times: Times, horizon: float) -> tuple[list[float], int]:
    """Return where the fit's ratings and each period but the last end, and how many arrive."""
    ends = [times.last - horizon * n for n in range(1, MOST_PERIODS + 1)]
    total, *later = ratings.agg(
        F.count("*"), *(F.count_if(times.seconds > end) for end in ends)
    ).head(1)[0]
    size = 1
    while (
        size < MOST_PERIODS
        and later[size - 1] < AMPLE_CALIBRATION
        and later[size] <= MOST_ARRIVED_SHARE * total
    ):
        size += 1
    return ends[:size][::-1], later[size - 1]


def _with_trend(state: State, earlier: DataFrame, now: float, settings: Settings) -> State:
    """Return the state with its items' faded counts as of now, ready for its first period."""
    horizon = seconds_in(settings.horizon or "")
    signs = earlier.where(F.col("value") > settings.plan.least_sign)
    age = (now - F.col("time")).cast("double")
    sums = (
        F.sum(F.pow(0.5, F.greatest(age, F.lit(0.0)) / (life * horizon))).alias(name)
        for name, life in zip(FADED, HALF_LIVES, strict=True)
    )
    faded = (
        signs.groupBy(F.col("item").cast("string").alias("id"))
        .agg(*sums)
        .withColumn(RATED_AT, F.lit(now))
    )
    tables = state.tables_to_change(settings).with_values("item", faded)
    *totals, total = tables.side_frame("item").agg(*map(F.sum, (*FADED, "count"))).head(1)[0]
    fit = tracked(recording(state.fit, Timeline(horizon, now, totals, total)), settings)
    return replace(state, fit=fit, tables=tables.without("logit", "logit_factors"))


def _after_periods(
    state: State, parts: Iterator[pa.Table], ends: list[float], settings: Settings
) -> tuple[State, dict]:
    """Take the ratings as one period up to each of these times, and one after."""
    if not ends or (first := next(parts, None)) is None:
        fit, tables, counts = after_period(state.fit, state.tables, parts, settings)
        return replace(state, fit=fit, tables=tables), counts
    fit, ratings, total = state.fit, pa.concat_tables([first, *parts]), Counter[str]()
    ids = (pc.unique(ratings[side]) for side in SIDES)
    local, put_back = state.tables.checked_out(*ids, trending=fit.timeline)
    for at in members(np.searchsorted(ends, to_numpy(ratings["time"]))).values():
        fit, local, counts = after_period(fit, local, [ratings.take(at)], settings)
        total.update({name: counts[name] for name in COUNTS})
    return replace(state, fit=fit, tables=put_back(local)), dict(total)


def fit_for_horizon(
    ratings: DataFrame, inputs: FitInputs, settings: Settings
) -> tuple[State, Settings, caching.Lease]:
    settings.plan.require(Operation.ARRIVALS)
    settings = entries.with_found_columns(ratings, settings)
    with parsed_once(ratings, settings) as timed:
        return _fit_by_periods(timed, inputs, settings)


def _fit_by_periods(
    ratings: DataFrame, inputs: FitInputs, settings: Settings
) -> tuple[State, Settings, caching.Lease]:
    stopwatch, horizon = Stopwatch(), seconds_in(settings.horizon or "")
    with stopwatch.stage("periods"):
        times = times_of(ratings, settings)
        if times.last - horizon < times.first:
            raise InputError(
                f"--horizon {settings.horizon} is longer than the ratings' span of "
                f"{(times.last - times.first) / 86_400:.3g} days. Give a shorter one."
            )
        ends, n_latest = _period_ends(ratings, times, horizon)
        is_rated = ~is_missing(ratings, settings.rating_col)
        is_latest = F.coalesce(times.seconds > ends[0], F.lit(False)) & is_rated
        earlier, latest = _parted(ratings, is_latest, settings)
    state, settings, lease = fit_ratings(earlier, inputs, settings)
    with stopwatch.stage("arrivals"):
        profile = entries.profile(ratings.where(is_latest), settings)
        state = _with_trend(state, rated_entries(earlier, profile, times), ends[0], settings)
        parts = by_users(rated_entries(latest, profile, times), n_latest, state.tables)
        state, counts = _after_periods(state, parts, ends[1:], settings)
    # The fit has also seen the latest repeats of earlier cells.
    timeline = cast(Timeline, state.fit.timeline).with_events(
        np.array([times.last]), np.array([False]), 0
    )
    fit = with_update(replace(state.fit, timeline=timeline), counts, counts["ratings"])
    fit.sizes["duplicates_merged"] += counts["duplicates_merged"] + counts["ratings_changed"]
    fit.sizes["future_times"] = times.n_future
    seconds = fit.evidence.facts["stage_seconds"] | stopwatch.seconds
    fit = replace(fit, evidence=fit.evidence.noting(updates=[], stage_seconds=seconds))
    return replace(state, fit=fit), settings, lease


def _parted(
    ratings: DataFrame, is_latest: Column, settings: Settings
) -> tuple[DataFrame, DataFrame]:
    """Part the ratings by time. A cell's repeats go with its first, to be resolved together."""
    ids, keys = [*map(id_text, SIDES)], [hidden(f"{side}_key") for side in SIDES]
    is_same = [text == F.col(key) for text, key in zip(ids, keys, strict=True)]
    earlier, latest = ratings.where(~is_latest), ratings.where(is_latest)
    rated = earlier.where(~is_missing(ratings, settings.rating_col))
    repeats = (
        rated.join(latest.select(*ids).toDF(*keys), is_same, "left_semi").select(*ids).toDF(*keys)
    )
    if repeats.isEmpty():
        return earlier, latest
    repeats = caching.shuffled(repeats.distinct(), *keys)
    again, first = (latest.join(repeats, is_same, how) for how in ("left_semi", "left_anti"))
    return earlier.union(again), first

"""A model that follows its arrivals: each batch is a period, which judges and teaches it."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.diagnostics.warnings import other_scale_advice
from cmc_spark.core.interest.trend import RATED_AT
from cmc_spark.core.matrix.arrow import whole
from cmc_spark.core.matrix.cells import members
from cmc_spark.core.memory.charts import LEADING_ITEMS
from cmc_spark.core.memory.given import one_per_cell, placed
from cmc_spark.core.memory.periods import after_period, carried_on, tracking
from cmc_spark.core.memory.tables import as_text, in_type
from cmc_spark.core.memory.updates import with_update
from cmc_spark.core.plan import Operation
from cmc_spark.core.record import pooled
from cmc_spark.core.settings import Settings
from cmc_spark.core.timeline import Timeline
from cmc_spark.engine.arrow import to_table
from cmc_spark.engine.checkpoints import checkpoint
from cmc_spark.engine.columns import hidden
from cmc_spark.errors import EmptyInputError, InputError, counted
from cmc_spark.stages.fit.excerpts import (
    excerpt_of,
    on_driver_if_small,
    widths_of,
    with_excerpt,
    without_parameters,
)
from cmc_spark.stages.fit.update import (
    PART_SIZE,
    by_users,
    given_entries,
    id_type_of,
    range_figures,
)
from cmc_spark.stages.prepare import entries
from cmc_spark.stages.prepare.times import Times, times_of
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import Tables

logger = logging.getLogger("cmc_spark")
SIDES = ("user", "item")


def following(state: State, timeline: Timeline, settings: Settings) -> State:
    """Return the state ready for its first period. Arrivals are not weighted, so the odds go."""
    if state.evidence.audit is not None:
        logger.warning("The arrivals take the audit sample's place, in calibration and correction.")
    tables = without_parameters(on_driver_if_small(state, settings), "logit", "logit_factors")
    return tracking(replace(state, tables=tables), timeline)


def timed_entries(ratings: DataFrame, profile: entries.Profile, times: Times | None) -> DataFrame:
    if times is None:
        return given_entries(ratings, profile)
    timed = ratings.withColumn(hidden("time"), times.seconds)
    return given_entries(timed, profile, ("time",))


def _leading_items(state: State) -> pa.Array:
    """Return the items that lists are judged among, where the driver does not hold them all."""
    tables, timeline = state.tables, cast(Timeline, state.timeline)
    is_whole = (
        tables.local_rows is not None
        if state.orientation.is_rows("item")
        else tables.long_columns is None
    )
    if is_whole:
        return pa.array([], pa.string())
    prominence = F.col("count").cast("double")
    for fading in timeline.fadings:
        age = (fading.now - F.col(RATED_AT)) / fading.half_life
        prominence += fading.unit * F.col(fading.parameter) * F.pow(0.5, age)
    leading = tables.side_frame("item").orderBy(prominence.desc(), "id").limit(LEADING_ITEMS)
    return whole(to_table(leading.select(F.col("id").cast("string")))["id"])


def _check_ids(tables: Tables, ids: dict[str, pa.Array]) -> None:
    for side in SIDES:
        if in_type(ids[side], kind := id_type_of(tables, side)).type != kind:
            others = (
                one for one in as_text(ids[side]) if in_type(pa.array([one]), kind).type != kind
            )
            raise InputError(
                f"The model's {side}s are of type {kind}, but the ratings have "
                f"{next(others)!r:.60}. Write the ids as the fit's were, or fit again."
            )


def _after_part(
    state: State, part: pa.Table, settings: Settings, ends: Sequence[float], changes: Counter
) -> State:
    """Take some ratings as one period, or as one up to each of these times and one after."""
    ids = {side: pc.unique(part[side]) for side in SIDES}
    _check_ids(state.tables, ids)
    items = pa.concat_arrays([ids["item"].cast(pa.string()), _leading_items(state)])
    excerpt = excerpt_of(state.tables, ids | {"item": items})
    for side in SIDES:
        n_known = len(excerpt.sides[side])
        excerpt = excerpt.with_ids(side, ids[side], widths_of(state.tables, side))
        changes[f"{side}s_added"] += len(excerpt.sides[side]) - n_known
    given = placed(excerpt, part)
    table, n_merged = one_per_cell(
        part.filter(~excerpt.is_rated(given.row, given.column)), settings
    )
    if not table.num_rows:
        return state
    changes.update(ratings=table.num_rows, duplicates_merged=n_merged)
    arrived = placed(excerpt, table)
    arrived = arrived[np.lexsort((arrived.column, arrived.row))]
    period = (
        np.zeros(table.num_rows, int)
        if arrived.time is None
        else np.searchsorted(ends, arrived.time)
    )
    for positions in members(period).values():
        state, excerpt = after_period(state, excerpt, arrived[positions], settings)
    return replace(state, tables=with_excerpt(state.tables, excerpt))


def after_periods(
    state: State, given: DataFrame, size: int, settings: Settings, ends: Sequence[float] = ()
) -> tuple[State, Counter]:
    """Follow at most `size` ratings, of which those that the model has seen are skipped."""
    changes = Counter(users_added=0, items_added=0, ratings=0, duplicates_merged=0)
    if size > PART_SIZE:
        own = replace(settings, user_col="user", item_col="item")
        given = checkpoint(state.tables.without_observed(given, own))
        size = given.count()
    earlier = cast(Timeline, state.timeline).record
    for part in by_users(given, size):
        state = _after_part(state, part, settings, ends, changes)
    if size > PART_SIZE:
        timeline = cast(Timeline, state.timeline)
        line = pooled(timeline.record[len(earlier) :])
        state = replace(state, timeline=replace(timeline, record=[*earlier, line]))
    return state, changes


def with_ratings(state: State, ratings: DataFrame, settings: Settings) -> State:
    state.plan(settings).require(Operation.ARRIVALS)
    ratings = entries.usable_ratings(ratings, settings)
    try:
        profile = entries.profile(ratings, settings)
    except EmptyInputError:
        return _unchanged(state, 0)
    ends, timeline = state.predictor.training_range, state.timeline or Timeline()
    times = times_of(ratings, profile.settings, timeline.now) if timeline.horizon else None
    given = timed_entries(ratings, profile, times)
    before = state if state.timeline else following(state, timeline, settings)
    before = replace(before, tables=on_driver_if_small(before, settings))
    after, changes = after_periods(before, given, profile.n_ratings, profile.settings)
    if not changes["ratings"]:
        return _unchanged(state, profile.n_ratings)
    skipped = profile.n_ratings - changes["ratings"] - changes["duplicates_merged"]
    update = {**changes, "seen_ratings": skipped, "empty_ratings": profile.n_empty}
    if ends and after.predictor.training_range != ends:
        update |= range_figures(given, ends)
        if update["ratings_outside_range"] > update["ratings"] / 2:
            raise InputError(
                cast(str, other_scale_advice(update, ends, replace(settings, confidence=(0.5,))))
            )
    logger.info(
        "%s arrived; %s were seen before", counted(update["ratings"], "rating"), f"{skipped:,}"
    )
    return with_update(after, update, changes["ratings"])


def _unchanged(state: State, n_seen: int) -> State:
    logger.info("No rating has arrived, so the model stays as it is.")
    nothing = dict.fromkeys(("users_added", "items_added", "ratings"), 0)
    return with_update(state, nothing | {"seen_ratings": n_seen}, 0)


def with_record_of(state: State, previous: State, settings: Settings) -> State:
    if previous.timeline is None:
        logger.info("The previous model has followed no period, so there is no record to carry on.")
        return state
    state.plan(settings).require(Operation.ARRIVALS)
    return carried_on(state if state.timeline else following(state, Timeline(), settings), previous)

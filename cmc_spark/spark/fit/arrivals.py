"""Updating a model: the driver takes the given ratings in parts, with the ids that they touch."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.errors import EmptyInputError
from cmc_spark.local.updating import arrivals, users
from cmc_spark.local.updating.notes import with_users_noted
from cmc_spark.local.updating.store import GivenRatings
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import to_table
from cmc_spark.spark.engine.checkpoints import checkpoint
from cmc_spark.spark.engine.columns import hidden
from cmc_spark.spark.prepare import entries
from cmc_spark.spark.prepare.ids import ID
from cmc_spark.spark.prepare.times import Times, times_of
from cmc_spark.spark.state import State

logger = logging.getLogger("cmc_spark")

# The driver takes given ratings in parts of about this many.
PART_SIZE = 500_000


def rated_entries(
    ratings: DataFrame, profile: entries.Profile, times: Times | None = None
) -> DataFrame:
    timed = ratings if times is None else ratings.withColumn(hidden("time"), times.seconds)
    selected = entries.select_entries(timed, profile, [], ("time",) if times else ())
    return selected.drop("draw").where(F.col("value").isNotNull())


def by_users(given: DataFrame, size: int) -> Iterator[pa.Table]:
    """Yield the ratings in parts, each with all ratings of its users."""
    n_parts = -(-size // PART_SIZE)
    part = F.pmod(F.xxhash64(F.col("user").cast("string")), F.lit(n_parts))
    for number in range(n_parts):
        if (table := to_table(given.where(part == number) if n_parts > 1 else given)).num_rows:
            yield table


def _profiled(
    state: State, ratings: DataFrame, settings: Settings
) -> tuple[DataFrame, entries.Profile]:
    ratings, _ = entries.usable_ratings(ratings, settings, state.fit.spellings)
    profile = entries.profile(ratings, settings)
    for advice in profile.id_advice:
        logger.warning(advice)
    return ratings, profile


def with_users(state: State, ratings: DataFrame, settings: Settings) -> State:
    state.fit.plan(settings).require(Operation.NEW_USERS)
    ratings, profile = _profiled(state, ratings, settings)
    parts = by_users(rated_entries(ratings, profile), profile.n_ratings)
    given = GivenRatings(parts, profile.n_ratings, profile.n_empty)
    tables, update = users.with_users(
        state.fit, state.tables_to_change(settings), given, profile.settings
    )
    return replace(state, fit=with_users_noted(state.fit, update), tables=tables)


def _arrived(state: State, ratings: DataFrame, settings: Settings) -> GivenRatings:
    try:
        ratings, profile = _profiled(state, ratings, settings)
    except EmptyInputError:
        return GivenRatings([], 0, 0)
    timeline, size = state.fit.timeline, profile.n_ratings
    times = (
        times_of(ratings, profile.settings, timeline.now) if timeline and timeline.horizon else None
    )
    given = rated_entries(ratings, profile, times)
    if size > PART_SIZE:
        # The whole table may be given, of which the driver needs only what is new.
        keyed = given.withColumns({name: F.col(side) for side, name in ID.items()})
        given = checkpoint(state.tables.without_observed(keyed).drop(*ID.values()))
        size = given.count()
    return GivenRatings(by_users(given, size), profile.n_ratings, profile.n_empty)


def with_ratings(state: State, ratings: DataFrame, settings: Settings) -> State:
    state.fit.plan(settings).require(Operation.ARRIVALS)
    given = _arrived(state, ratings, settings)
    fit, tables = arrivals.with_ratings(
        state.fit, state.tables_to_change(settings), given, settings
    )
    return replace(state, fit=fit, tables=tables)


def with_record_of(state: State, previous: State, settings: Settings) -> State:
    fit, tables = arrivals.with_record_of(state.fit, state.tables, previous.fit, settings)
    return replace(state, fit=fit, tables=tables)

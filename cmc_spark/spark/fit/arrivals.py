"""Updating a model: the driver takes the given ratings in parts, with the ids that they touch."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.errors import EmptyInputError, InputError
from cmc_spark.local.updating import arrivals, removal, users
from cmc_spark.local.updating.batch import SAME_VALUE
from cmc_spark.local.updating.notes import with_users_noted
from cmc_spark.local.updating.store import GivenRatings
from cmc_spark.matrix.arrow import from_arrow, whole
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine import caching, runtime
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.engine.columns import hidden
from cmc_spark.spark.prepare import entries
from cmc_spark.spark.prepare.ids import ID
from cmc_spark.spark.prepare.times import Times, times_of
from cmc_spark.spark.score.grid import Ids
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import SparkTables

logger = logging.getLogger("cmc_spark")

# The driver takes given ratings in parts of about this many, with this much of the model's tables.
PART_SIZE, PART_BYTES = 500_000, 250e6
# Under Connect a part goes back inside a plan, which may have 128 MB.
CONNECT_PART_BYTES = 100e6
BYTES_PER_RATING = 64
# The most users that are removed at once, and the most calibration ratings of theirs.
MAX_REMOVED = 2_000_000


def rated_entries(
    ratings: DataFrame, profile: entries.Profile, times: Times | None = None
) -> DataFrame:
    timed = ratings if times is None else ratings.withColumn(hidden("time"), times.seconds)
    selected = entries.select_entries(timed, profile, [], ("time",) if times else ())
    return selected.drop("draw").where(F.col("value").isNotNull())


def by_users(given: DataFrame, size: int, tables: SparkTables) -> Iterator[pa.Table]:
    """Yield the ratings in parts that the driver can take, each with all ratings of its users."""
    spark = given.sparkSession
    most_bytes = min(PART_BYTES, runtime.largest_result(spark) / 4)
    if runtime.is_connect(spark):
        most_bytes = min(most_bytes, CONNECT_PART_BYTES)
    n_bytes = tables.bytes_of(given) + BYTES_PER_RATING * size
    n_parts = math.ceil(max(size / PART_SIZE, n_bytes / most_bytes))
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
    tables = state.tables_to_change(settings)
    parts = by_users(rated_entries(ratings, profile), profile.n_ratings, tables)
    given = GivenRatings(parts, profile.n_ratings, profile.n_empty)
    tables, update = users.with_users(state.fit, tables, given, profile.settings)
    return replace(state, fit=with_users_noted(state.fit, update), tables=tables)


def _news(state: State, given: DataFrame, settings: Settings) -> DataFrame:
    """Return the ratings of every cell that `Batch` may find to be new or changed."""
    keys, timeline = [hidden(side) for side in SIDES], state.fit.timeline
    keyed = given.withColumns({hidden(side): F.col(side).cast("string") for side in SIDES})
    stored = state.tables.rated_cells().select(
        *(F.col(side).cast("string") for side in SIDES), "value"
    )
    joined = keyed.join(stored.toDF(*keys, "stored").hint("merge"), keys, "left")
    differs = ~F.isnan("stored") & (
        F.abs(F.col("value") - F.col("stored")) > SAME_VALUE * F.abs("stored")
    )
    if settings.duplicate_rule == "sum":
        is_timed = timeline and timeline.now is not None
        differs = (
            F.col("time") > F.lit(timeline and timeline.now) if is_timed else ~F.isnan("stored")
        )
    cells = joined.where(F.col("stored").isNull() | differs).select(keys)
    return keyed.join(cells, keys, "left_semi").drop(*keys)


def _arrived(state: State, ratings: DataFrame, settings: Settings) -> GivenRatings:
    try:
        ratings, profile = _profiled(state, ratings, settings)
    except EmptyInputError:
        return GivenRatings([], 0, 0)
    timeline, size = state.fit.timeline, profile.n_ratings
    times = times_of(ratings, profile.settings, timeline) if timeline and timeline.horizon else None
    given = rated_entries(ratings, profile, times)
    if size > PART_SIZE:
        # The whole table may be given, of which the driver needs only the news.
        given = caching.shuffled(_news(state, given, settings), "user")
        size = given.count()
    parts = by_users(given, size, state.tables)
    return GivenRatings(parts, profile.n_ratings, profile.n_empty, times.n_future if times else 0)


def with_ratings(state: State, ratings: DataFrame, settings: Settings) -> State:
    state.fit.plan(settings).require(Operation.ARRIVALS)
    tables = state.tables_to_change(settings)
    given = _arrived(replace(state, tables=tables), ratings, settings)
    fit, tables = arrivals.with_ratings(state.fit, tables, given, settings)
    return replace(state, fit=fit, tables=tables)


def with_record_of(state: State, previous: State, settings: Settings) -> State:
    def unseen() -> GivenRatings:
        rated = state.tables.rated_cells().where(~F.isnan("value"))
        keyed = rated.withColumns({name: F.col(side) for side, name in ID.items()})
        given = caching.shuffled(previous.tables.without_observed(keyed).drop(*ID.values()), "user")
        return GivenRatings(by_users(given, size := given.count(), previous.tables), size, 0)

    return replace(
        state,
        fit=arrivals.with_record_of(state.fit, previous.fit, previous.tables, unseen, settings),
    )


def _removed(rows: DataFrame, what: str) -> pa.Table:
    if len(table := to_table(rows.limit(MAX_REMOVED + 1))) > MAX_REMOVED:
        raise InputError(
            f"At most {MAX_REMOVED:,} {what} are removed at once. Give the users in parts, or fit "
            "again without them."
        )
    return table


def without_users(state: State, listed_users: Ids, settings: Settings) -> State:
    tables = state.tables_to_change(settings)
    wanted = state.wanted([] if listed_users is None else listed_users, "user", settings)
    assert wanted is not None
    known = tables.known_ids("user").join(
        wanted.select(F.col("id").cast("string")), "id", "left_semi"
    )
    ids = whole(_removed(known, "users")["id"])
    if not len(ids):
        logger.warning("The model has none of these users. Check how their ids are written.")
    listed = F.broadcast(to_frame(state.spark, pa.table({"gone": ids})))
    is_gone = F.col("user").cast("string") == F.col("gone")
    rated, held = (
        cells.join(listed, is_gone, "left_semi")
        for cells in (tables.rated_cells(), tables.held_entries())
    )
    entries = RatedForecast.of(from_arrow(_removed(held, "calibration ratings"), SIDES))
    fit = removal.without_users(state.fit, ids, rated.count(), entries)
    return replace(state, fit=fit, tables=tables.without_users(ids))

"""A model with further users in its tables, in place of any that it had by those ids."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.memory import users as in_memory
from cmc_spark.core.memory.given import one_per_cell
from cmc_spark.core.memory.tables import in_type
from cmc_spark.core.memory.updates import with_users_noted
from cmc_spark.core.plan import Operation
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import to_table
from cmc_spark.stages.fit.excerpts import (
    excerpt_of,
    on_driver_if_small,
    widths_of,
    with_excerpt,
    with_ids_as_text,
)
from cmc_spark.stages.prepare import entries
from cmc_spark.stages.score.grid import id_type
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import Tables

logger = logging.getLogger("cmc_spark")

# The driver takes given ratings in parts of about this many.
PART_SIZE = 500_000


def given_entries(
    ratings: DataFrame, profile: entries.Profile, further: tuple[str, ...] = ()
) -> DataFrame:
    for advice in profile.id_advice:
        logger.warning(advice)
    selected = entries.select_entries(ratings, profile.settings, [], further).drop("draw")
    return selected.where(F.col("value").isNotNull())


def by_users(given: DataFrame, size: int) -> Iterator[pa.Table]:
    """Yield the ratings in parts, each with all ratings of its users."""
    n_parts = -(-size // PART_SIZE)
    part = F.pmod(F.xxhash64(F.col("user").cast("string")), F.lit(n_parts))
    for number in range(n_parts):
        if (table := to_table(given.where(part == number) if n_parts > 1 else given)).num_rows:
            yield table


def id_type_of(tables: Tables, side: str) -> pa.DataType:
    return id_type(tables.rows) if tables.orientation.is_rows(side) else tables.column_ids.type


def range_figures(given: DataFrame, ends: tuple[float, float] | None) -> dict:
    if ends is None:
        return {}
    value = F.col("value")
    low, high, outside = given.agg(
        F.min(value), F.max(value), F.count_if(~value.between(*ends))
    ).head(1)[0]
    return {"range": [low, high], "ratings_outside_range": outside}


def with_users(state: State, ratings: DataFrame, settings: Settings) -> State:
    state.plan(settings).require(Operation.NEW_USERS)
    ratings = entries.usable_ratings(ratings, settings)
    profile = entries.profile(ratings, settings)
    given, tables = given_entries(ratings, profile), on_driver_if_small(state, settings)
    changes: Counter = Counter()
    for part in by_users(given, profile.n_ratings):
        table, n_merged = one_per_cell(part, profile.settings)
        ids = {side: pc.unique(table[side]) for side in ("user", "item")}
        if in_type(ids["user"], kind := id_type_of(tables, "user")).type != kind:
            tables = with_ids_as_text(tables, "user")
        excerpt = excerpt_of(tables, ids, with_raters_items=True)
        n_known = len(excerpt.sides["user"])
        excerpt = excerpt.with_ids("user", ids["user"], widths_of(tables, "user"))
        excerpt = excerpt.with_ids("item", ids["item"][:0], widths_of(tables, "item"))
        excerpt, of_part = in_memory.with_users(state, excerpt, table, n_known)
        tables = with_excerpt(tables, excerpt)
        changes.update(of_part, duplicates_merged=n_merged)
    update = {**changes, "empty_ratings": profile.n_empty} | range_figures(
        given, state.predictor.training_range
    )
    return with_users_noted(replace(state, tables=tables), update, settings)

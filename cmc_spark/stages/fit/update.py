"""A model with further users in its tables, in place of any that it had by those ids."""

import json
import logging
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.diagnostics.warnings import other_scale_advice
from cmc_spark.core.matrix.arrow import from_arrow, to_numpy, whole
from cmc_spark.core.matrix.cells import concatenate
from cmc_spark.core.matrix.duplicates import Duplicates
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.plan import Operation
from cmc_spark.core.settings import Settings
from cmc_spark.engine import caching
from cmc_spark.engine.arrow import to_frame, to_table
from cmc_spark.engine.columns import number
from cmc_spark.errors import InputError, counted
from cmc_spark.stages.fit.newcomers import infer_users
from cmc_spark.stages.prepare import entries
from cmc_spark.stages.prepare.catalogues import with_common_id_type
from cmc_spark.stages.prepare.indexing import MAX_WHOLE_COLUMNS
from cmc_spark.stages.prepare.packing import count_merged
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import Tables

logger = logging.getLogger("cmc_spark")


def _as_rows(tables: Tables, users: DataFrame) -> tuple[Tables, int, int]:
    """Return the tables with the users as rows, and how many users and ratings they replace."""
    old, users = with_common_id_type(tables.rows, "id", users)
    replaced = old.join(users.select("id"), "id", "left_semi")
    n_users, n_ratings = replaced.agg(F.count("*"), F.sum(F.size("rated"))).head(1)[0]
    others = old.join(users.select("id"), "id", "left_anti") if n_users else old
    return (
        replace(tables, rows=others.unionByName(users.select(old.columns))),
        n_users,
        n_ratings or 0,
    )


def _as_columns(tables: Tables, users: DataFrame) -> tuple[Tables, int, int]:
    users = with_common_id_type(tables.column_frame(with_parameters=False), "id", users)[1]
    new = to_table(
        users.drop("rated", "held", "held_items", "given", "notes").limit(MAX_WHOLE_COLUMNS + 1)
    )
    if len(tables.column_ids) + new.num_rows > MAX_WHOLE_COLUMNS:
        raise InputError(f"This model holds at most {MAX_WHOLE_COLUMNS:,} users. Fit it again.")
    ids, old_ids = whole(new["id"]), tables.column_ids.cast(new["id"].type)
    index = to_numpy(pc.index_in(ids, old_ids).fill_null(-1)).copy()
    replaced, is_new = index[index >= 0], index < 0
    index[is_new] = len(old_ids) + np.arange(is_new.sum())
    parameters = from_arrow(new, skip=("id",))
    columns = concatenate(
        [tables.columns, {name: parameters[name][is_new] for name in tables.columns}]
    )
    for name in columns:
        columns[name][index] = parameters[name]

    places = to_frame(users.sparkSession, pa.table({"id": ids, "index": index.astype(np.int32)}))
    users = users.join(places, "id", "inner")
    cells = users.select("index", F.explode("rated").alias("item"))
    added = cells.groupBy("item").agg(F.collect_list("index").alias("added"))
    again = users.select("index", F.inline(F.arrays_zip("held_items", "held")))
    entry = F.col("held").withField("column", F.col("index"))
    held = again.groupBy(F.col("held_items").alias("item")).agg(
        F.collect_list(entry).alias("again")
    )
    added = added.join(held, "item", "left")
    gone = ", ".join(map(str, [-1, *replaced]))
    kept = F.expr(f"filter(rated, one -> one NOT IN ({gone}))")
    n_ratings = tables.rows.agg(F.sum(F.size("rated") - F.size(kept))).head(1)[0][0]
    rows = tables.rows.join(added, F.col("id").cast("string") == F.col("item"), "left").withColumns(
        {
            "rated": F.concat(kept, F.coalesce("added", F.array().cast("array<int>"))),
            "held": F.expr(
                f"concat(filter(held, one -> one.column NOT IN ({gone})), nvl(again, array()))"
            ),
        }
    )
    all_ids = pa.concat_arrays([old_ids, ids.filter(is_new)])
    changed = replace(
        tables, rows=rows.drop("item", "added", "again"), column_ids=all_ids, columns=columns
    )
    return changed, len(replaced), n_ratings


def _range_figures(
    ratings: DataFrame, settings: Settings, ends: tuple[float, float] | None
) -> dict:
    if ends is None:
        return {}
    value = number(ratings, settings.rating_col)
    figures = F.min(value), F.max(value), F.count_if(~value.between(*ends))
    low, high, outside = ratings.agg(*figures).head(1)[0]
    return {"range": [low, high], "ratings_outside_range": outside}


def with_users(state: State, ratings: DataFrame, settings: Settings) -> tuple[State, DataFrame]:
    """Return the state with these users, and the cached table that it rests on."""
    state.plan(settings).require(Operation.NEW_USERS)
    caching.require(ratings.sparkSession)
    ratings = entries.without_unrated_values(ratings, settings)
    profile = entries.profile(ratings, settings)
    users = caching.keep(infer_users(state, ratings, profile))
    try:
        figures = F.count("*"), F.sum("given"), F.sum(F.size("rated")), F.collect_list("notes")
        n_users, n_given, n_rated, notes = users.agg(*figures).head(1)[0]
        found = [Duplicates(*one) for one in map(json.loads, notes) if one]
        n_merged = count_merged([*found], profile.settings, Orientation())
        merge = _as_rows if state.tables.orientation.is_rows("user") else _as_columns
        tables, n_replaced, n_dropped = merge(
            replace(state.tables, even_tasks=0, local_rows=None), users
        )
    except BaseException:
        users.unpersist()
        raise
    for suspicion in profile.id_advice:
        logger.warning(suspicion)
    if n_given > n_rated:
        logger.warning(
            "%s of items that the model does not have. They inform their users' level; the items "
            "stay cold until the next fit.",
            counted(n_given - n_rated, "rating"),
        )
    data = dict(state.sizes)
    data["users"] += n_users - n_replaced
    data["ratings"] += n_rated - n_dropped
    data["missing_cells"] = data["users"] * data["items"] - data["ratings"]
    update = {
        "users_added": n_users - n_replaced,
        "users_replaced": n_replaced,
        "ratings": n_given,
        "ratings_of_unknown_items": n_given - n_rated,
        "empty_ratings": profile.n_empty,
        "duplicates_merged": n_merged,
    } | _range_figures(ratings, profile.settings, state.predictor.training_range)
    if advice := other_scale_advice(update, state.predictor.training_range, settings):
        logger.warning(advice)
    facts = state.evidence.facts
    facts = facts | {"data": data, "updates": [*facts.get("updates", []), update]}
    return replace(state, tables=tables, evidence=replace(state.evidence, facts=facts)), users

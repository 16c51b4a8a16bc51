"""Fetching the part of a model's tables that some ratings touch, and putting it back."""

from dataclasses import replace

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.matrix.arrow import NOT_PARAMETERS, from_arrow, whole
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.memory.excerpt import Excerpt
from cmc_spark.core.memory.tables import Side
from cmc_spark.core.settings import Settings
from cmc_spark.engine import caching, runtime
from cmc_spark.engine.arrow import to_frame, to_table
from cmc_spark.engine.checkpoints import checkpoint
from cmc_spark.errors import InputError
from cmc_spark.stages.prepare.indexing import MAX_WHOLE_COLUMNS
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import Tables


def on_driver_if_small(state: State, settings: Settings) -> Tables:
    tables = state.tables
    if tables.local_rows is None and tables.long_columns is None and state.is_small(settings):
        return with_local_rows(tables, to_table(tables.rows))
    return tables


def with_local_rows(tables: Tables, rows: pa.Table) -> Tables:
    return replace(
        tables, rows=to_frame(tables.rows.sparkSession, rows), local_rows=rows, folder=None
    )


def with_ids_as_text(tables: Tables, side: str) -> Tables:
    text = F.col("id").cast("string")
    if not tables.orientation.is_rows(side):
        long = None if tables.long_columns is None else tables.long_columns.withColumn("id", text)
        return replace(tables, column_ids=tables.column_ids.cast(pa.string()), long_columns=long)
    if (rows := tables.local_rows) is None:
        return replace(tables, rows=tables.rows.withColumn("id", text))
    return with_local_rows(tables, rows.set_column(0, "id", rows["id"].cast(pa.string())))


def _listed(frame: DataFrame, ids: pa.Array) -> DataFrame:
    asked = pa.table({"asked": ids.cast(pa.string())})
    return F.broadcast(to_frame(frame.sparkSession, asked))


def _among(frame: DataFrame, ids: pa.Array, how: str = "left_semi") -> DataFrame:
    return frame.join(_listed(frame, ids), F.col("id").cast("string") == F.col("asked"), how)


def excerpt_of(
    tables: Tables, ids: dict[str, pa.Array], with_raters_items: bool = False
) -> Excerpt:
    """Return these users and items, and whatever else the driver holds anyway.

    `with_raters_items` also fetches every item that one of the users has rated.
    """
    row_ids, column_ids = tables.orientation.to_matrix(ids["user"], ids["item"])
    if tables.long_columns is None:
        columns, next_index = tables.column_table(), len(tables.column_ids)
    else:
        columns = to_table(_among(tables.long_columns, column_ids))
        next_index = tables.long_columns.agg(F.max("index")).head(1)[0][0] + 1
    rows = tables.local_rows
    if rows is None:
        if with_raters_items and tables.orientation.is_rows("item"):
            index = Side(tables.column_ids, {}).positions(column_ids)
            listed = ", ".join(map(str, [-1, *index[index >= 0]]))
            rated = tables.rows.where(f"exists(rated, one -> one IN ({listed}))").select("id")
            row_ids = pa.concat_arrays(
                [one.cast(pa.string()) for one in (row_ids, whole(to_table(rated)["id"]))]
            )
        rows = to_table(_among(tables.rows, row_ids))
    return Excerpt.of(rows, columns, tables.orientation, next_index)


def widths_of(tables: Tables, side: str) -> dict[str, int | None]:
    if tables.orientation.is_rows(side):
        return tables.widths(tables.rows)
    if tables.long_columns is not None:
        return tables.widths(tables.long_columns)
    return Side(tables.column_ids, tables.columns).widths


def _merged(frame: DataFrame, changed: pa.Table) -> DataFrame:
    """Return the frame with these rows in place of its own, under a plan that does not grow."""
    spark = frame.sparkSession
    caching.require(spark)
    others = _among(frame, whole(changed["id"]), "left_anti")
    merged = others.unionByName(to_frame(spark, changed))
    return checkpoint(merged.coalesce(max(2 * runtime.parallelism(spark), 2)))


def with_excerpt(tables: Tables, excerpt: Excerpt) -> Tables:
    rows, columns = excerpt.tables()
    if tables.long_columns is not None:
        tables = replace(tables, long_columns=_merged(tables.long_columns, columns))
    elif columns.num_rows > MAX_WHOLE_COLUMNS:
        side = tables.orientation.to_matrix("users", "items")[1]
        raise InputError(f"This model holds at most {MAX_WHOLE_COLUMNS:,} {side}. Fit it again.")
    else:
        parameters = from_arrow(columns, NOT_PARAMETERS)
        tables = replace(tables, column_ids=whole(columns["id"]), columns=parameters)
    if tables.local_rows is not None:
        return with_local_rows(tables, rows)
    return replace(tables, rows=_merged(tables.rows, rows), even_tasks=0, folder=None)


def without_parameters(tables: Tables, *names: str) -> Tables:
    long = None if tables.long_columns is None else tables.long_columns.drop(*names)
    columns = {name: one for name, one in tables.columns.items() if name not in names}
    tables = replace(tables, rows=tables.rows.drop(*names), columns=columns, long_columns=long)
    if (rows := tables.local_rows) is None:
        return tables
    return with_local_rows(
        tables, rows.select([one for one in rows.schema.names if one not in names])
    )


def with_item_values(tables: Tables, values: DataFrame) -> Tables:
    """Add numbers to the items, from a table with their text as `item`. Others get zeros."""
    names = values.columns[1:]

    def joined(items: DataFrame) -> DataFrame:
        both = items.join(values, F.col("id").cast("string") == F.col("item"), "left")
        return checkpoint(both.drop("item").fillna(0.0, names))

    def looked_up(ids: pa.Array) -> Parameters:
        found = to_table(values)
        side = Side(whole(found["item"]), from_arrow(found, ("item",)))
        return side.at(side.positions(ids))

    if tables.long_columns is not None:
        return replace(tables, long_columns=joined(tables.long_columns))
    if not tables.orientation.is_rows("item"):
        return replace(tables, columns=tables.columns | looked_up(tables.column_ids))
    if (rows := tables.local_rows) is None:
        return replace(tables, rows=joined(tables.rows), even_tasks=0)
    for name, one in looked_up(whole(rows["id"])).items():
        rows = rows.append_column(name, pa.array(one))
    return with_local_rows(tables, rows)

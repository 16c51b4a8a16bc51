"""A DataFrame's ids in the model's form. `local/ids.py` converts all but integers and text."""

from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.local.checks import Check, id_check
from cmc_spark.local.frames import listed_ids
from cmc_spark.local.ids import Spelling, Spellings, canonical_ids, id_type_error
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.arrow import to_frame
from cmc_spark.spark.engine.checks import run_checks
from cmc_spark.spark.engine.columns import find, hidden, is_table, named

# `with_ids` adds these two columns.
ID = {side: hidden(side) for side in SIDES}


def session_spelling(spark: SparkSession) -> Spelling:
    return Spelling(runtime.setting(spark, "spark.sql.session.timeZone") or "UTC")


def _is_padded(field: T.StructField) -> bool:
    """Tell whether a column is CHAR(n), which Spark gives as padded text with a note."""
    declared = (field.metadata or {}).get("__CHAR_VARCHAR_TYPE_STRING", "")
    return isinstance(field.dataType, T.CharType) or declared.startswith("char(")


def _converted(column: Column, kind: T.DataType, name: str, spelling: Spelling) -> Column:
    is_instant, is_number = isinstance(kind, T.TimestampType), isinstance(kind, T.FractionalType)

    def convert(values: pd.Series) -> pd.Series:
        # Spark would give instants on the session's clock, so they come as microseconds.
        values = pd.to_datetime(values, unit="us", utc=True) if is_instant else values
        ids = canonical_ids(pa.array(values, from_pandas=True), name, spelling)
        return (
            ids.cast(pa.int64()).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
            if is_number
            else ids.to_pandas()
        )

    pandas_udf: Any = F.pandas_udf
    converter = pandas_udf(convert, T.LongType() if is_number else T.StringType())
    return converter(
        F.unix_micros(column) if is_instant else column.cast("double") if is_number else column
    )


def id_value(frame: DataFrame, name: str, spelling: Spelling) -> Column:
    """Return a column's ids as a model keeps them, and null for no id."""
    field, column = frame.schema[name], named(name)
    kind, is_date = field.dataType, isinstance(field.dataType, T.DateType)
    is_whole = isinstance(kind, T.IntegralType) or getattr(kind, "scale", None) == 0
    if is_whole or (is_date and not spelling.midnight):
        return column
    if is_date or isinstance(kind, T.StringType | T.VarcharType | T.CharType | T.NullType):
        text = F.rtrim(column) if _is_padded(field) else column.cast("string")
        respelled = text
        for pattern, replacement in () if spelling.midnight is None else spelling.rewrites:
            respelled = F.regexp_replace(respelled, pattern, replacement.replace("\\", "$"))
        return F.when(text != "", respelled)
    if not isinstance(kind, T.FractionalType | T.TimestampType | T.TimestampNTZType | T.BinaryType):
        raise id_type_error(name, kind.simpleString())
    zone = spelling.zone or session_spelling(frame.sparkSession).zone
    return _converted(column, kind, name, replace(spelling, zone=zone))


def with_ids(
    cells: DataFrame, settings: Settings, spellings: Spellings, what: str = "The input"
) -> DataFrame:
    """Add each cell's user and item in the model's form, as the columns ID."""
    names = {side: find(cells, settings.id_name(side), f"{side}_col", what) for side in SIDES}
    return cells.withColumns(
        {ID[side]: id_value(cells, names[side], spellings[side]) for side in SIDES}
    )


def id_text(side: str) -> Column:
    """Return the text by which ids match: 7 and "7" are the same id, and "007" is another."""
    return F.col(ID[side]).cast("string")


def id_checks(settings: Settings, of_ratings: bool = False) -> list[Check]:
    return [
        id_check(F.col(ID[side]).isNull(), settings.id_name(side), of_ratings) for side in SIDES
    ]


def checked_pairs(
    cells: DataFrame, settings: Settings, spellings: Spellings, what: str
) -> DataFrame:
    """Return the columns `user` and `item` of cells that all have both."""
    keyed = with_ids(cells, settings, spellings, what)
    run_checks(keyed, what, id_checks(settings), [settings.user_col, settings.item_col])
    return keyed.select(*ID.values()).toDF(*SIDES)


def checked_ids(
    table: DataFrame, side: str, settings: Settings, spelling: Spelling, what: str
) -> Column:
    """Return the ids of a table that lists one side, in its only column or in the usual one."""
    is_alone = len(table.columns) == 1
    name = (
        table.columns[0] if is_alone else find(table, settings.id_name(side), f"{side}_col", what)
    )
    ids = id_value(table, name, spelling)
    run_checks(table, what, [id_check(ids.isNull(), name)], table.columns[:4])
    return ids


def wanted_ids(
    spark: SparkSession, ids: Any, side: str, settings: Settings, spellings: Spellings
) -> DataFrame | None:
    """Return the distinct ids of a DataFrame or of any container, in a column `id`."""
    if ids is None:
        return None
    if not is_table(ids):
        return to_frame(spark, pa.table({"id": listed_ids(ids, side, settings, spellings)}))
    checked = checked_ids(ids, side, settings, spellings[side], f"The list of {side}s")
    return ids.select(checked.alias("id")).distinct()

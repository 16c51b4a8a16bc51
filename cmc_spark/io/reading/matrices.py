"""A typed table with a column for each item, as a row for each cell."""

import ast
import re
from contextlib import suppress

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.errors import InputError
from cmc_spark.io.reading.columnar import ROW_NUMBER
from cmc_spark.io.reading.names import Wanted
from cmc_spark.io.reading.options import ReadOptions
from cmc_spark.local.calendar.strays import refuse_running_counts, refuse_undated, stray_columns
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.spark.engine.arrow import to_table
from cmc_spark.spark.engine.columns import is_missing, named, number

SAMPLED_ROWS = 100


def cell_names(corner: str, wanted: Wanted) -> list[str]:
    user, item, rating = list(wanted.names.values())[:3]
    is_usable = corner and corner[0] != "_" and corner.lower() not in (item.lower(), rating.lower())
    return [corner if is_usable and "user_col" not in wanted.exact else user, item, rating]


def _labels(names: list[str]) -> list[str]:
    """Undo how pandas writes labels: "('rating', 101)" in a pivot_table, and 101.0."""
    with suppress(ValueError, SyntaxError):
        levels = [ast.literal_eval(name) for name in names if name.startswith("(")]
        is_pivot = len(levels) == len(names) and all(isinstance(level, tuple) for level in levels)
        if is_pivot and len({level[:-1] for level in levels}) == 1:
            names = [str(level[-1]) for level in levels]
    is_whole = all(re.fullmatch(r"-?\d+\.0", name) for name in names)
    return [name.removesuffix(".0") for name in names] if is_whole else names


def _row_ids(
    frame: DataFrame, columns: list[str], index: str | dict | None, wanted: Wanted
) -> tuple[Column, str]:
    """Return the ids, and the name of their column."""
    texts = [name for name in columns if isinstance(frame.schema[name].dataType, T.StringType)]
    known = [index] if index in columns else wanted.candidates("user_col", columns)
    if isinstance(index, dict) and ROW_NUMBER in frame.columns and (index["name"] or not known):
        # pandas stores no column for an index that is a range. An unnamed one may mean nothing.
        first = frame.schema[columns[0]].dataType
        if index["name"] or not (texts or isinstance(first, T.IntegralType | T.DateType)):
            return index["start"] + index["step"] * F.col(ROW_NUMBER), index["name"] or ""
    label = str(known[0]) if known else texts[0] if len(texts) == 1 else columns[0]
    return named(label), label


def melted(
    frame: DataFrame, index: str | dict | None, wanted: Wanted, how: ReadOptions, what: str
) -> DataFrame:
    columns = [name for name in frame.columns if name != ROW_NUMBER][how.skip_columns :]
    if len(columns) < 2:
        raise InputError(f"{what} has too few columns for a matrix. Check --skip-columns.")
    if how.layout == "wide":
        ids, corner = _row_ids(frame, columns, index, wanted)
    elif ROW_NUMBER in frame.columns and index not in columns:
        ids, corner = F.col(ROW_NUMBER) + 1, ""
    else:
        raise InputError(
            f"{what} has row labels, or no order of rows. --layout matrix takes one text or "
            "Parquet file without labels; use --layout wide otherwise."
        )
    columns = [name for name in columns if name != corner]
    is_text = {field.name: isinstance(field.dataType, T.StringType) for field in frame.schema}
    if (
        wanted.numbers
        and 0 < len(texts := [name for name in columns if is_text[name]]) < len(columns) / 2
    ):
        sample = frame.select(
            *(number(frame, name).isNull() & ~is_missing(frame, name) for name in texts)
        ).head(SAMPLED_ROWS)
        if worded := [
            name for n, name in enumerate(texts) if sum(row[n] for row in sample) > len(sample) / 2
        ]:
            raise stray_columns(worded, what, "of text")
    refuse_undated(columns, what)
    if wholes := [
        name for name in columns if isinstance(frame.schema[name].dataType, T.IntegralType)
    ]:
        first = to_table(frame.select(*map(named, wholes)).limit(SAMPLED_ROWS))
        refuse_running_counts(
            dict.fromkeys(columns, ())
            | {name: to_numpy(first[name]).astype(float).tolist() for name in wholes},
            what,
        )
    cells = [
        F.struct(
            F.lit(label).alias("column"),
            (named(name) if is_text[name] else number(frame, name)).alias("value"),
        )
        for name, label in zip(columns, _labels(columns), strict=True)
    ]
    return frame.select(ids, F.inline(F.array(*cells))).toDF(*cell_names(corner, wanted))

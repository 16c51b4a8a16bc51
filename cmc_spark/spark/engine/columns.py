"""Finding the caller's columns, and reading numbers alike with ANSI mode on or off."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.errors import InputError, either
from cmc_spark.local.checks import MISSING_WORDS, NUMBER, find_column


def is_table(value: object) -> bool:
    # Spark 3.5's Connect DataFrame is no subclass of the classic one, and a Column has every
    # attribute.
    return hasattr(type(value), "sparkSession")


def quoted(name: str) -> str:
    """Return a column's name as an identifier, so that dots and backticks stay text."""
    return "`" + name.replace("`", "``") + "`"


def named(name: str) -> Column:
    return F.col(quoted(name))


def position_among(values: list, column: Column) -> Column:
    """Return the column's position among the values from 1, and 0 for another or a null."""
    # Spark 3.5's own wrapper takes only a literal to look for.
    position = F.call_function("array_position", F.array(*map(F.lit, values)), column)
    return F.coalesce(position, F.lit(0))


def hidden(name: str) -> str:
    """Return a name for a working column that sits beside the caller's own."""
    return f"_cmc_{name}"


def find(frame: DataFrame, name: str, option: str | None = None, what: str = "The input") -> str:
    """Return the frame's own spelling of a column, found in any letter case as Spark would."""
    return find_column(frame.columns, name, option, what)


def uuid_text(column: Column) -> Column:
    """Return 16 bytes as a UUID is written, and any other number of them in hexadecimal."""
    parts = "^(.{8})(.{4})(.{4})(.{4})(.{12})$"
    return F.regexp_replace(F.lower(F.hex(column)), parts, "$1-$2-$3-$4-$5")


def is_missing(frame: DataFrame, name: str) -> Column:
    kind, column = frame.schema[name].dataType, named(name)
    if isinstance(kind, T.StringType):
        return column.isNull() | F.lower(F.trim(column)).isin(*MISSING_WORDS)
    if isinstance(kind, T.FloatType | T.DoubleType):
        return column.isNull() | F.isnan(column)
    return column.isNull()


def number(frame: DataFrame, name: str) -> Column:
    """Return a double; null where the value is missing or is no number."""
    kind, column = frame.schema[name].dataType, named(name)
    if isinstance(kind, T.StringType):
        return F.when(F.trim(column).rlike(NUMBER), F.trim(column).cast("double"))
    if not isinstance(kind, T.NumericType | T.BooleanType | T.NullType):
        raise InputError(
            f"Column {name!r} has type {kind.simpleString()}, but must hold numbers. "
            + either("Choose another column, or save it as numbers.", "Cast it.")
        )
    return F.when(~is_missing(frame, name), column.cast("double"))


def is_infinite(value: Column) -> Column:
    return F.abs(value) == float("inf")

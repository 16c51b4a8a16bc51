"""Finding the caller's columns, and reading ids and numbers alike with ANSI mode on or off."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.core.columns import find_column, id_type_error
from cmc_spark.errors import InputError, either

MISSING_WORDS = ("", "na", "n/a", "#n/a", "nan", "null", "\\n")
NUMBER = r"^[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|(?i:inf|infinity))$"


# Printable UTF-8, in hexadecimal.
_UTF8_TEXT = "^(?:[2-7].|[cd].[89ab].|e.(?:[89ab].){2}|f[0-4](?:[89ab].){3})*+$"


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


def _binary_id(column: Column) -> Column:
    """Return the text that the bytes spell, and otherwise their UUID or their hexadecimal form."""
    is_text = F.lower(F.hex(column)).rlike(_UTF8_TEXT)
    return F.when(is_text, column.cast("string")).otherwise(uuid_text(column))


def _is_padded(field: T.StructField) -> bool:
    """Tell whether a column is CHAR(n), which Spark gives as padded text with a note."""
    declared = (field.metadata or {}).get("__CHAR_VARCHAR_TYPE_STRING", "")
    return isinstance(field.dataType, T.CharType) or declared.startswith("char(")


def id_value(frame: DataFrame, name: str) -> Column:
    """Return an id in the type that the dictionary keeps; null where there is none."""
    kind, column = frame.schema[name].dataType, named(name)
    if isinstance(kind, T.FractionalType) and getattr(kind, "scale", 1) > 0:
        # pandas turns integers into floats, which are exact up to 2^53.
        whole = F.expr(f"try_cast({quoted(name)} AS BIGINT)")
        return F.when((whole == column) & whole.between(-(2**53), 2**53), whole)
    if _is_padded(frame.schema[name]):
        return F.when(F.rtrim(column) != "", F.rtrim(column))
    if isinstance(kind, T.StringType | T.VarcharType | T.NullType):
        return F.when(column != "", column.cast("string"))
    if isinstance(kind, T.NumericType | T.DateType):
        return column
    if isinstance(kind, T.TimestampType | T.TimestampNTZType):
        # A time at midnight is the same id as its date.
        return F.regexp_replace(column.cast("string"), " 00:00:00$", "")
    if isinstance(kind, T.BinaryType):
        return F.when(F.length(column) > 0, _binary_id(column))
    raise id_type_error(name, kind.simpleString())


def id_text(frame: DataFrame, name: str) -> Column:
    """Return an id's canonical text, by which 7 and "7" are the same id and "007" is another."""
    return id_value(frame, name).cast("string")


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
        return F.when(F.trim(column).rlike(NUMBER), F.expr(f"try_cast({quoted(name)} AS DOUBLE)"))
    if not isinstance(kind, T.NumericType | T.BooleanType | T.NullType):
        raise InputError(
            f"Column {name!r} has type {kind.simpleString()}, but must hold numbers. "
            + either("Choose another column, or save it as numbers.", "Cast it.")
        )
    return F.when(~is_missing(frame, name), column.cast("double"))


def is_infinite(value: Column) -> Column:
    return F.abs(value) == float("inf")

"""Giving text columns their types, where that loses nothing."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.engine.columns import is_missing, named, number, quoted

# As pandas, R and Java write a float: 20.0, 1e+05, 1.0E7. A code such as 12e3 or 007 is none.
_FLOAT = r"^-?((0|[1-9][0-9]*)\.0+|[1-9]\.[0-9]+[eE]\+?[0-9]{1,2}|[1-9][eE]\+[0-9]{1,2})$"


def _as_id(name: str) -> Column:
    """Return the text as an integer, or null if it is no whole number."""
    text, plain = named(name), F.expr(f"try_cast({quoted(name)} AS BIGINT)")
    exact = f"try_cast({quoted(name)} AS DECIMAL(38, 18))"
    whole = F.expr(f"try_cast({exact} AS BIGINT)")
    is_float = text.rlike(_FLOAT) & (whole == F.expr(exact))
    return F.when(plain.cast("string") == text, plain).when(is_float, whole)


def typed(frame: DataFrame, ids: list[str], numbers: list[str], perhaps: list[str]) -> DataFrame:
    """Make ids integers, and `perhaps` columns numbers, where all their values are such."""
    loses = {name: _as_id(name).isNull() & named(name).isNotNull() for name in ids}
    loses |= {name: number(frame, name).isNull() & ~is_missing(frame, name) for name in perhaps}
    counts = frame.agg(*map(F.count_if, loses.values())).head(1)[0] if loses else []
    kept = [name for name, count in zip(loses, counts, strict=True) if not count]
    columns = {
        name: _as_id(name) if name in ids else number(frame, name) for name in kept + numbers
    }
    return frame.select(*(columns.get(name, named(name)).alias(name) for name in frame.columns))

"""Giving text columns their types, where that loses nothing."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.spark.engine.columns import is_missing, named, number

# As pandas, R and Java write a float: 20.0, 1e+05, 1.0E7. A code such as 12e3 or 007 is none.
_FLOAT = r"^-?((0|[1-9][0-9]*)\.0+|[1-9]\.[0-9]+[eE]\+?[0-9]{1,2}|[1-9][eE]\+[0-9]{1,2})$"


def _as_id(name: str) -> Column:
    """Return the text as an integer, or null if it is no whole number."""
    text = named(name)
    plain = F.when(text.rlike("^-?[0-9]{1,19}$"), text.cast("decimal(20, 0)"))
    # Spark 3.5 has try_cast only in SQL text, in which it would expand a name such as ${usd}.
    is_float = text.rlike(_FLOAT) & (F.abs(F.when(text.rlike(_FLOAT), text.cast("double"))) < 1e19)
    exact = F.when(plain.cast("string") == text, plain).when(is_float, text.cast("decimal(38, 18)"))
    return F.when(exact.between(-(2**63), 2**63 - 1) & (exact % 1 == 0), exact.cast("long"))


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

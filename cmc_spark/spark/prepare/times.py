"""A DataFrame's column of times. `local/times.py` reads all but plain numbers and typed times."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.local import times
from cmc_spark.local.calendar.dates import LOOKS_LIKE_DATE
from cmc_spark.local.checks import no_ratings, time_check
from cmc_spark.local.times import Survey
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.options.settings import Settings, seconds_in
from cmc_spark.spark.engine import caching
from cmc_spark.spark.engine.arrow import to_table
from cmc_spark.spark.engine.checks import run_checks
from cmc_spark.spark.engine.columns import hidden, is_missing, named, number
from cmc_spark.spark.engine.transport import total
from cmc_spark.spark.prepare.ids import ID

PARSED = hidden("parsed_time")


def looks_like_date(frame: DataFrame, name: str) -> Column:
    kind, column = frame.schema[name].dataType, named(name)
    if isinstance(kind, T.StringType):
        return column.rlike(LOOKS_LIKE_DATE)
    if isinstance(kind, T.IntegralType):
        return column.between(1900_01_01, 2099_12_31)
    return F.lit(isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType))


def _common_unit(frame: DataFrame, name: str) -> float | None:
    """Return the parts of a second that all the times count, if they are plain numbers."""
    value = number(frame, name)
    is_text = value.isNull() & ~is_missing(frame, name)
    n_texts, *ends = frame.agg(F.count_if(is_text), F.min(value), F.max(value)).head(1)[0]
    if n_texts or ends[0] is None:
        return None if n_texts else 1.0
    low, high = np.nan_to_num(times.unit_of(np.array(ends)), nan=0)
    digits = pd.Series([f"{end:.0f}" for end in ends])
    return None if low != high or Survey.of(digits).reader(name).has_compact_dates else low or 1.0


def _read(frame: DataFrame, name: str) -> tuple[Column, float]:
    """Return numbers in the times' order, and how many of them make a second."""
    kind, column = frame.schema[name].dataType, named(name)
    if PARSED in frame.columns:
        return F.col(PARSED), 1.0
    if isinstance(kind, T.DateType | T.TimestampNTZType):
        elapsed = column.cast("timestamp_ntz") - F.lit("1970-01-01").cast("timestamp_ntz")
        return elapsed.cast("decimal(24, 6)").cast("double"), 1.0
    if isinstance(kind, T.TimestampType):
        return column.cast("double"), 1.0
    if unit := _common_unit(frame, name):
        # A double would merge neighbouring nanoseconds.
        is_whole = isinstance(kind, T.IntegralType)
        return (column.cast("long") if is_whole else number(frame, name)), unit
    return _parsed(frame, name), 1.0


def _parsed(frame: DataFrame, name: str) -> Column:
    text = named(name).cast("string")
    if isinstance(frame.schema[name].dataType, T.FractionalType):
        text = F.format_string("%.6f", number(frame, name))
    text = F.when(~is_missing(frame, name), text)
    survey = total(frame.select(text), lambda part: Survey.of(part[0].unique().to_pandas()))
    reader = (survey or Survey()).reader(name)

    def parse(texts: pd.Series) -> pd.Series:
        return pd.Series(reader.seconds(texts))

    pandas_udf: Any = F.pandas_udf
    return pandas_udf(parse, T.DoubleType())(text)


@contextmanager
def parsed_once(ratings: DataFrame, settings: Settings) -> Iterator[DataFrame]:
    """Yield the ratings, cached with their seconds if their times are text that must be parsed."""
    name = times.horizon_column(ratings.columns, settings)
    is_text = isinstance(ratings.schema[name].dataType, T.StringType)
    if not is_text or _common_unit(ratings, name) or not caching.is_supported(ratings.sparkSession):
        yield ratings
        return
    own = settings.user_col, settings.item_col, settings.rating_col, settings.weight_col, name
    needed = map(named, dict.fromkeys(filter(None, (*own, *ID.values()))))
    parsed = caching.working(ratings.select(*needed, _parsed(ratings, name).alias(PARSED)))
    try:
        yield parsed
    finally:
        parsed.unpersist()


def time_of(frame: DataFrame, name: str) -> Column:
    """Return numbers in the times' order, and null for no time. This scans the column."""
    return _read(frame, name)[0]


def seconds_of(frame: DataFrame, name: str) -> Column:
    order, unit = _read(frame, name)
    return order / float(unit)


@dataclass(frozen=True)
class Times:
    """The ratings' times in seconds since 1970."""

    seconds: Column
    first: float
    last: float
    n_future: int = 0  # that lay far beyond the rest, and now are `last`


def times_of(frame: DataFrame, settings: Settings, known: Timeline | None = None) -> Times:
    """Return the times that a horizon needs. Each rating must have one, and not far ahead."""
    name = times.horizon_column(frame.columns, settings)
    horizon = seconds_in(settings.horizon or "")
    seconds, is_rated = seconds_of(frame, name), ~is_missing(frame, settings.rating_col)
    untimed = is_rated & (seconds.isNull() | (seconds < 0))
    time = F.col("time")
    timed = frame.where(is_rated).select(F.when(~untimed, seconds).alias("time"))
    periods = timed.groupBy(F.rint(time / horizon))
    found = to_table(periods.agg(F.min(time), F.max(time), F.count("*")))
    if found[0].null_count:
        run_checks(frame, "The input", [time_check(untimed, name)], [name])
    if not found.num_rows:
        raise no_ratings(frame.count(), settings)
    first, latest, count = map(to_numpy, found.columns[1:])
    last = times.last_plausible(latest, count, horizon, known)
    times.refuse_day_numbers(first.min(), last, name)
    until = (
        known.now
        if known and known.now
        else float(np.average(latest.clip(max=last), weights=count))
    )
    if times.future_check(last, until, name).fails:
        run_checks(frame, "The input", [times.future_check(seconds, until, name)], [name])
    clamped = F.when(seconds > last, last).otherwise(seconds)
    return Times(clamped, float(first.min()), last, int(count[latest > last].sum()))

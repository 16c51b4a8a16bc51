"""Reading a column of times as numbers that order them, whatever forms it mixes."""

import time
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.core.settings import Settings
from cmc_spark.engine.checks import Check, run_checks
from cmc_spark.engine.columns import find, is_missing, named, number, quoted
from cmc_spark.errors import InputError
from cmc_spark.stages.prepare.spelled_times import DAY_AND_MONTH, ZONE_NAME, spelled_seconds

# Seconds since 1970 lie between these from 1973 to 2286. Other numbers are taken as a counter.
LEAST_EPOCH, LAST_EPOCH = 1e8, 1e10
FARTHEST_AHEAD = 366 * 86_400
UNITS = (1.0, 1e3, 1e6, 1e9)
# A date, and perhaps its hour, minute, second and millisecond, without punctuation.
_COMPACT = r"^(19[7-9]\d|20\d\d)(\d\d)(\d\d)(\d\d){0,3}(\d{3}(?<=\d{17}))?$"
# Without a year, a lenient parser would make one up.
_HAS_YEAR = rf"\d{{4}}|{DAY_AND_MONTH}|^\d\d?[ -][A-Za-z]{{3,9}}[ -]\d\d"


def _in_seconds(value: Column) -> Column:
    """Read each number in the unit that makes it a plausible time, or give null."""
    seconds = (
        F.when((value / unit).between(LEAST_EPOCH, LAST_EPOCH), value / unit) for unit in UNITS
    )
    return F.coalesce(*seconds)


def looks_like_date(frame: DataFrame, name: str) -> Column:
    kind, column = frame.schema[name].dataType, named(name)
    if isinstance(kind, T.StringType):
        return column.rlike(rf"^\d{{4}}[-/]\d\d?\b|{DAY_AND_MONTH}|^(19|20)\d{{6}}$")
    if isinstance(kind, T.IntegralType):
        return column.between(1900_01_01, 2099_12_31)
    return F.lit(isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType))


def _compact(frame: DataFrame, name: str) -> tuple[Column, Column]:
    """Return whether a number looks like the date 2023010112, and that time or null."""
    digits = F.expr(f"try_cast(try_cast({quoted(name)} AS DECIMAL(38, 6)) AS BIGINT)").cast(
        "string"
    )
    is_so = digits.rlike(_COMPACT)
    parts = r"(.{4})(..)(..)(..)(..)(..)(...)"
    written = F.regexp_replace(F.rpad(digits, 17, "0"), parts, "$1-$2-$3 $4:$5:$6.$7")
    return is_so, F.when(is_so, F.try_to_timestamp(written).cast("double"))


def _parsed(text: Column, is_day_first: bool) -> Column:
    def parse(texts: pd.Series) -> pd.Series:
        return spelled_seconds(is_day_first, texts)

    pandas_udf: Any = F.pandas_udf
    return F.nanvl(
        pandas_udf(parse, T.DoubleType())(F.when(text.rlike(_HAS_YEAR), text)), F.lit(None)
    )


def _is_day_first(found: Row, name: str) -> bool:
    if found.day_first and found.month_first:
        cause = (
            f"both {found.day_first!r} and {found.month_first!r}, of which one has the day first"
        )
    elif not found.month_first and found.short_years > found.short_days:
        # A column of times has more days than years.
        cause = f"dates such as {found.short!r}, in which the first number could be the year"
    elif not (found.day_first or found.month_first) and found.unclear:
        cause = f"dates such as {found.unclear!r}, in which either number could be the month"
    else:
        return not found.month_first
    raise InputError(f"Column {name!r} has {cause}. Write the times as in 2024-03-31 17:02.")


def time_of(frame: DataFrame, name: str) -> Column:
    """Return numbers in the times' order, and null where there is no time.

    This scans the column.
    """
    kind, text = frame.schema[name].dataType, F.trim(named(name).cast("string"))
    as_time = F.expr(f"try_cast({quoted(name)} AS TIMESTAMP)").cast("double")
    if not isinstance(kind, T.NumericType | T.StringType):
        return as_time
    value, (is_compact, compact) = number(frame, name), _compact(frame, name)
    is_date = F.lit(False)
    if isinstance(kind, T.StringType):
        is_date = value.isNull() & ~is_missing(frame, name)
        # Spark takes BST for Bangladesh, and PST for whatever California keeps on that day.
        as_time = F.when(~text.rlike(ZONE_NAME), as_time)
    first, second, last = (
        F.regexp_extract(F.when(is_date & text.rlike(DAY_AND_MONTH), text), DAY_AND_MONTH, n)
        for n in (1, 2, 3)
    )
    is_short, unit = F.length(last) == 2, value / _in_seconds(value)
    first, second = first.cast("int"), second.cast("int")
    is_counter = value.isNotNull() & (value != 0) & unit.isNull()
    found = frame.agg(
        F.coalesce(F.max(unit) > 2 * F.min(unit), F.lit(False)).alias("mixes_units"),
        F.min(F.when(is_counter, text)).alias("counter"),
        F.bool_or(is_compact).alias("has_compact"),
        F.bool_or(compact.isNull() & (is_compact | is_counter)).alias("has_other_numbers"),
        F.min(F.when(is_short, text)).alias("short"),
        F.approx_count_distinct(F.when(is_short, first)).alias("short_days"),
        F.approx_count_distinct(F.when(is_short, last)).alias("short_years"),
        F.min(F.when(is_date, text)).alias("date"),
        F.min(F.when(is_date & as_time.isNull(), text)).alias("spelled"),
        F.min(F.when(first > 12, text)).alias("day_first"),
        F.min(F.when(second > 12, text)).alias("month_first"),
        # With dots, the day comes first wherever people write so.
        F.min(F.when((first != second) & ~text.rlike(r"^\d+\."), text)).alias("unclear"),
    ).head(1)[0]
    # Numbers are such dates only if all that look so are, and none is a counter.
    compacts = [compact] if found.has_compact and not found.has_other_numbers else []
    if not (found.date or found.mixes_units or compacts):
        return named(name).cast("long") if isinstance(kind, T.IntegralType) else value
    if found.date and found.counter and not compacts:
        raise InputError(
            f"Column {name!r} has both dates, such as {found.date!r:.60}, and numbers that are no "
            f"time since 1970, such as {found.counter}. Write all times in one form."
        )
    spelled = (
        [_parsed(F.when(is_date & as_time.isNull(), text), _is_day_first(found, name))]
        if found.spelled
        else []
    )
    return F.coalesce(*compacts, _in_seconds(value), value, as_time, *spelled)


@dataclass(frozen=True)
class Times:
    """The ratings' times in seconds since 1970."""

    seconds: Column
    first: float
    last: float


def times_of(frame: DataFrame, settings: Settings, known_until: float | None = None) -> Times:
    """Return the times that a horizon needs. Each rating must have one, and not far ahead."""
    if settings.timestamp_col.lower() not in map(str.lower, frame.columns):
        raise InputError(
            f"--horizon needs each rating's time, but there is no column "
            f"{settings.timestamp_col!r} among {frame.columns[:20]}. Name it with --timestamp-col."
        )
    name = find(frame, settings.timestamp_col, "timestamp_col")
    value = time_of(frame, name).cast("double")
    seconds, is_rated = (
        F.coalesce(_in_seconds(value), value),
        ~is_missing(frame, settings.rating_col),
    )
    remedy = "Give seconds since 1970, or dates such as 2024-03-31 17:02."
    untimed = Check(is_rated & (seconds.isNull() | (seconds < 0)), f"no time in {name!r}", remedy)
    of_rated = F.when(is_rated, seconds)
    ends = {"first": F.min(of_rated), "last": F.max(of_rated), "mean": F.avg(of_rated)}
    found = run_checks(frame, "The input", [untimed], [name], **ends)
    # One such time would age every other rating out of the trend.
    latest = max(time.time(), min(known_until or found["mean"] or 0, LAST_EPOCH)) + FARTHEST_AHEAD
    if (found["last"] or 0) > latest:
        ahead = Check(seconds > latest, f"a time in {name!r} that is far in the future", remedy)
        run_checks(frame, "The input", [ahead], [name])
    return Times(seconds, found["first"], found["last"])

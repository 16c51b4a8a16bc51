"""Reading a column of times as seconds since 1970, whatever forms it mixes.

pandas parses each distinct text. A time without a zone is taken as UTC. What a single text leaves
open, such as the order of day and month, is settled by a `Survey` of the whole column.
"""

import re
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.errors import InputError
from cmc_spark.local.checks import FEW, FEW_SHARE, MISSING_WORDS, Check, find_column
from cmc_spark.matrix.records import Array
from cmc_spark.options.settings import Settings

DAY = 86_400
# Seconds since 1970 lie between these from 1973 to 2286. Other numbers are taken as a counter.
LEAST_EPOCH, LAST_EPOCH = 1e8, 1e10
UNITS = (1.0, 1e3, 1e6, 1e9)
# What a spreadsheet counts from 1954 to 2119.
SPREADSHEET_DAYS = (20_000, 80_000)
FARTHEST_AHEAD = 366 * DAY
# A time lies far beyond the rest after a silence of so many horizons.
FAR_HORIZONS = 3
DAY_AND_MONTH = r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d\d)(?!\d)"
_YEAR_FIRST = r"\d{4}[-/]\d\d[-/]\d\d([ T](?!24)\d\d:\d\d(:\d\d(\.\d+)?)?)?$"
# A date, and perhaps its hour, minute, second and millisecond, without punctuation.
_COMPACT = r"(19[7-9]\d|20\d\d)\d{4}(\d\d){0,3}$|(19[7-9]\d|20\d\d)\d{13}$"
# Without a year, the parser would make one up.
_HAS_YEAR = rf".*\d{{4}}|{DAY_AND_MONTH}|\d\d?[ -][A-Za-z]{{3,9}}[ -]\d\d"
_HOUR_24 = r"(?<=[ T])24(?=:00(?::00)?(?![\d:]))"
# Hours ahead of UTC. Of zones that share a name, CST and AST are North America's, BST Britain's
# and IST India's.
_ZONES = (
    "HST-10 AKST-9 AKDT-8 PST-8 PDT-7 MST-7 MDT-6 CST-6 CDT-5 EST-5 EDT-4 AST-4 ADT-3 BRT-3 UTC+0 "
    "GMT+0 WET+0 WEST+1 BST+1 CET+1 CEST+2 EET+2 SAST+2 EEST+3 MSK+3 IST+5.5 SGT+8 HKT+8 AWST+8 "
    "JST+9 KST+9 ACST+9.5 AEST+10 ACDT+10.5 AEDT+11 NZST+12 NZDT+13"
)
ZONES = {name: float(hours) for name, hours in re.findall(r"([A-Z]+)(\S+)", _ZONES)}
_ZONE_NAME = rf"(?<![A-Za-z/])({'|'.join(ZONES)})(?![A-Za-z+/-])"
# Forms that pandas would refuse or misread.
_REWRITES = {
    # JavaScript ends on the zone's long name, and pandas would reverse the sign after GMT.
    r"\s*\([^)]*\)$|^\[|\]$": "",
    r"\s*(?:GMT|UTC)\s*(?=[+-]\d)": " ",
    # Oracle parts the hour by points, and a web server's log joins it to the year by a colon.
    r"(?<= )(\d\d?)\.(\d\d)\.(\d\d)(?=[., ]|$)": r"\1:\2:\3",
    r"(/\d{4}):": r"\1 ",
}


def seconds_of(times: pd.Series) -> Array:
    return (
        (pd.to_datetime(times, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
    )


def _parsed(texts: pd.Series, form: str, is_day_first: bool = False) -> Array:
    return seconds_of(
        pd.to_datetime(texts, format=form, dayfirst=is_day_first, utc=True, errors="coerce")
    )


def _spelled_seconds(texts: pd.Series, is_day_first: bool) -> Array:
    for pattern, replacement in _REWRITES.items():
        texts = texts.str.replace(pattern, replacement, regex=True)
    has_offset = texts.str.contains(r":\d\d\S*\s*[+-]\d\d?:?\d\d|\dZ$")
    hours = texts.str.extract(_ZONE_NAME)[0].map(ZONES).astype(float).mask(has_offset).fillna(0)
    hours -= 24 * texts.str.contains(_HOUR_24)
    texts = texts.str.replace(_HOUR_24, "00", regex=True)
    texts = texts.str.replace(_ZONE_NAME, "", regex=True).str.strip()
    # The parser would pass over the name of a zone that it does not know.
    is_readable = texts.str.match(_HAS_YEAR) & ~texts.str.contains(r":\d\d.* [A-Z]{2,4}T\b")
    has_year_last = texts.str.match(DAY_AND_MONTH)
    if is_day_first:
        # It would also swap the day and the month where they cannot be in this order.
        is_readable &= ~(texts.str.extract(DAY_AND_MONTH)[1].astype(float) > 12)
    seconds = pd.Series(np.nan, texts.index)
    # Before pandas 2.2, a time without an offset takes that of the text before it.
    for (year_last, _), alike in texts[is_readable].groupby([has_year_last, has_offset]):
        seconds[alike.index] = _parsed(alike, "mixed", is_day_first and year_last)
    return (seconds - 3_600 * hours).to_numpy()


def unit_of(numbers: Array) -> Array:
    """Return the parts of a second that make each number a plausible time, or NaN."""
    fits = [(numbers >= LEAST_EPOCH * unit) & (numbers <= LAST_EPOCH * unit) for unit in UNITS]
    return np.select(fits, UNITS, np.nan)


def _compact(texts: pd.Series) -> tuple[Array, Array]:
    """Return which numbers look like the date 2023010112, and that time or NaN."""
    digits = texts.str.replace(r"\.0*$", "", regex=True)
    is_compact = digits.str.match(_COMPACT).to_numpy(bool)
    padded = digits.where(is_compact, "").str.ljust(17, "0")
    return is_compact, _parsed(padded, "%Y%m%d%H%M%S%f")


def _distinct(values: pd.Series) -> tuple[Array, pd.Series, Array]:
    """Return each value's place among the distinct texts, those texts, and their numbers or NaN."""
    place, distinct = pd.factorize(values)
    texts = pd.Series([str(value).strip() for value in distinct], dtype=object)
    return place, texts, pd.to_numeric(texts, errors="coerce").to_numpy(float)


@dataclass(frozen=True)
class TimeReader:
    is_day_first: bool = True
    has_compact_dates: bool = False

    def seconds(self, values: pd.Series) -> Array:
        """Return the times, with a counter as it is, and NaN where there is none."""
        place, texts, numbers = _distinct(values)
        seconds, is_number = numbers / np.nan_to_num(unit_of(numbers), nan=1), ~np.isnan(numbers)
        if self.has_compact_dates:
            is_compact, dates = _compact(texts[is_number])
            seconds[is_number] = np.where(is_compact, dates, seconds[is_number])
        is_plain = texts.str.match(_YEAR_FIRST).to_numpy(bool)
        seconds[is_plain] = _parsed(texts[is_plain], "ISO8601")
        if (is_spelled := ~is_plain & ~is_number).any():
            seconds[is_spelled] = _spelled_seconds(texts[is_spelled], self.is_day_first)
        return np.append(seconds, np.nan)[place]


@dataclass(frozen=True)
class Survey:
    """An example of each form that a column has. The surveys of its parts add up."""

    examples: dict[str, str] = field(default_factory=dict)
    # The first and the last numbers of dates such as 17/04/23.
    short_firsts: frozenset[int] = frozenset()
    short_lasts: frozenset[int] = frozenset()

    @classmethod
    def of(cls, values: pd.Series) -> "Survey":
        _, texts, numbers = _distinct(values)
        is_number = ~np.isnan(numbers)
        dates = texts[~is_number & ~texts.str.lower().isin(MISSING_WORDS)]
        is_counter = (numbers[is_number] != 0) & np.isnan(unit_of(numbers[is_number]))
        is_compact, compact = _compact(texts := texts[is_number])
        year_last = dates[dates.str.match(DAY_AND_MONTH).to_numpy(bool)]
        parts = year_last.str.extract(DAY_AND_MONTH)
        first, second, last = (parts[number].astype(int) for number in range(3))
        is_short = parts[2].str.len() == 2
        forms = {
            "date": dates,
            "counter": texts[is_counter],
            "compact": texts[is_compact],
            "not compact": texts[np.isnan(compact) & (is_compact | is_counter)],
            "short": year_last[is_short],
            "day first": year_last[first > 12],
            "month first": year_last[second > 12],
            # With dots, the day comes first wherever people write so.
            "unclear": year_last[(first != second) & ~year_last.str.match(r"\d+\.")],
        }
        examples = {form: found.iloc[0] for form, found in forms.items() if len(found)}
        return cls(examples, frozenset(first[is_short]), frozenset(last[is_short]))

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            other.examples | self.examples,
            self.short_firsts | other.short_firsts,
            self.short_lasts | other.short_lasts,
        )

    def _ambiguity(self, has_compact_dates: bool) -> str | None:
        found = self.examples
        if "date" in found and "counter" in found and not has_compact_dates:
            numbers = f"numbers that are no time since 1970, such as {found['counter']}"
            return f"both dates, such as {found['date']!r:.60}, and {numbers}"
        if "day first" in found and "month first" in found:
            both = f"both {found['day first']!r} and {found['month first']!r}"
            return f"{both}, of which one has the day first"
        # A column of times has more days than years.
        if "month first" not in found and len(self.short_lasts) > len(self.short_firsts):
            return f"dates such as {found['short']!r}, in which the first number could be the year"
        if "unclear" in found and not {"day first", "month first"} & found.keys():
            return f"dates such as {found['unclear']!r}, in which either number could be the month"
        return None

    def reader(self, name: str) -> TimeReader:
        # Numbers are such dates only if all that look so are, and none is a counter.
        has_compact_dates = "compact" in self.examples and "not compact" not in self.examples
        if cause := self._ambiguity(has_compact_dates):
            raise InputError(
                f"Column {name!r} has {cause}. Write the times as in 2024-03-31 17:02."
            )
        return TimeReader("month first" not in self.examples, has_compact_dates)


def read_times(values: pd.Series, name: str) -> Array:
    """Return a whole column's times."""
    if values.dtype.kind == "M":
        return seconds_of(values)
    return Survey.of(values).reader(name).seconds(values)


def horizon_column(columns: list[str], settings: Settings) -> str:
    if settings.timestamp_col.lower() not in map(str.lower, columns):
        raise InputError(
            f"--horizon needs each rating's time, but there is no column "
            f"{settings.timestamp_col!r} among {columns[:20]}. Name it with --timestamp-col."
        )
    return find_column(columns, settings.timestamp_col, "timestamp_col")


def refuse_day_numbers(first: float, last: float, name: str) -> None:
    if SPREADSHEET_DAYS[0] <= first and last <= SPREADSHEET_DAYS[1]:
        raise InputError(
            f"Column {name!r} has numbers such as {last:.10g}, which look like a spreadsheet's day "
            "numbers. Format them as dates, or give (number - 25569) x 86400."
        )


def last_plausible(time: Array, count: Array, horizon: float, known: Timeline | None) -> float:
    """Return the latest of some times, each held by a count of ratings, but for a few far beyond.

    Those would age every other rating out of the trend.
    """
    if known and known.now is not None and (time.min() > known.now):
        time, count = np.append(time, known.now), np.append(count, known.faded_totals[-2])
    order = np.argsort(time)
    time, up_to = time[order], np.append(0, np.cumsum(count[order]))
    before, after = up_to[1:-1], up_to[-1] - up_to[1:-1]
    lately = before - up_to[np.searchsorted(time, time[:-1] - FAR_HORIZONS * horizon)]
    is_few = (after <= np.maximum(FEW_SHARE * lately, FEW)) & (after <= FEW_SHARE * before)
    cuts = np.flatnonzero(is_few & (np.diff(time) > FAR_HORIZONS * horizon))
    return float(time[cuts[0] if len(cuts) else -1])


def future_check(seconds: Any, known_until: float, name: str) -> Check:
    """Return the check against a time that would age every other rating out of the trend."""
    latest = max(time.time(), min(known_until, LAST_EPOCH)) + FARTHEST_AHEAD
    problem = f"a time in {name!r} that is far in the future"
    return Check(seconds > latest, problem, "Give seconds since 1970, or dates.")

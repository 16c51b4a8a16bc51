"""A side's ids as dates: their order, their weekdays and hours, and the holes among them."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import gammaln

from cmc_spark.local.ids import Spelling
from cmc_spark.local.times import DAY, DAY_AND_MONTH, Survey, TimeReader
from cmc_spark.matrix.records import Array

LOOKS_LIKE_DATE = rf"^\d{{4}}[-/]\d\d?\b|{DAY_AND_MONTH}|^(19|20)\d{{6}}$"
# A date has two *slots*, as bits: its weekday, and above those its hour.
N_WEEKDAYS, N_SLOTS = 7, 31
# A slot is closed if chance would leave it empty less often than this.
CLOSED_CHANCE = 1e-4
# A calendar with a larger share of holes, or fewer dates, is not taken to be regular.
MOST_HOLES, LEAST_DATES = 0.25, 10
_DAY_FORMS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y%m%d",
    "%Y-%m",
    *(
        f"{a}{mark}{b}{mark}{year}"
        for a, b in (("%m", "%d"), ("%d", "%m"))
        for mark in "/.-"
        for year in ("%Y", "%y")
    ),
)
_FORMS = [
    day + time
    for day in _DAY_FORMS
    for time in ("", " %H:%M:%S", " %H:%M", "T%H:%M:%S", "T%H:%M:%SZ")
]


def _log_choose(n: Array, k: Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(np.maximum(n - k, 0) + 1)


def _slots(seconds: Array) -> Array:
    weekday, hour = (seconds // DAY % N_WEEKDAYS).astype(int), (seconds % DAY // 3_600).astype(int)
    return 1 << weekday | 1 << N_WEEKDAYS + hour


def _bits(slots: Array) -> Array:
    return slots[:, None] >> np.arange(N_SLOTS) & 1


def closed_slots(slots: Array, seen: Array, count: Array, first: Array, last: Array) -> Array:
    """Return the slots in which each series never has a value, beyond chance.

    A series has `count` values in the slots `seen`, from the `first` to the `last` of the dates.
    """
    up_to = np.cumsum(np.vstack([np.zeros(N_SLOTS, int), _bits(slots)]), axis=0)
    chances = up_to[last + 1] - up_to[first]
    span = (last + 1 - first)[:, None]
    count = count[:, None]
    is_rare = _log_choose(span - chances, count) - _log_choose(span, count) < np.log(CLOSED_CHANCE)
    return (is_rare & ~_bits(seen).astype(bool)) @ (1 << np.arange(N_SLOTS))


@dataclass(frozen=True)
class Dates:
    ids: pa.Array  # as text, from the earliest
    seconds: Array  # as their clock shows them

    @classmethod
    def of(cls, ids: pa.Array) -> "Dates | None":
        """Return distinct ids as dates, or None if one is none."""
        ids = ids.cast(pa.string())
        texts = pd.Series(ids.to_pylist(), dtype=object)
        if not len(texts) or not texts.str.match(LOOKS_LIKE_DATE).all():
            return None
        survey = Survey.of(texts)
        reader = TimeReader("month first" not in survey.examples, "compact" in survey.examples)
        seconds = reader.seconds(texts.str.replace(r"(?<=:\d\d)[+-]\d{4}$", "", regex=True))
        order = np.argsort(seconds, kind="stable")
        return None if np.isnan(seconds).any() else cls(ids.take(order), seconds[order])

    @cached_property
    def slots(self) -> Array:
        return _slots(self.seconds)

    def _grid(self) -> Array | None:
        """Return every time in their span at the usual step, if all lie on those."""
        months = self.seconds.astype("datetime64[s]").astype("datetime64[M]")
        if (months.astype("datetime64[s]").astype(float) == self.seconds).all():
            return np.arange(months[0], months[-1] + 1).astype("datetime64[s]").astype(float)
        steps, counts = np.unique(np.diff(np.unique(self.seconds)), return_counts=True)
        places = (self.seconds - self.seconds[0]) / (step := steps[counts.argmax()])
        if (places % 1).any() or places[-1] > N_SLOTS * len(places):
            return None
        return self.seconds[0] + step * np.arange(places[-1] + 1)

    def _written(self, seconds: Array, spelling: Spelling) -> pa.Array | None:
        """Return times as these ids are written, if that is a known form."""
        is_plain = ~pd.Series(self.ids.to_pylist()).str.contains(r":\d\d[+-]\d{4}$").to_numpy(bool)
        some = np.flatnonzero(is_plain)[:: len(is_plain) // 500 + 1]
        for form in _FORMS:
            for padding in ("", r"(?<![\d:])0(?=\d[/.:-])"):
                known, asked = (
                    pa.array(
                        [
                            re.sub(padding, "", text)
                            for text in pd.to_datetime(times, unit="s").strftime(form)
                        ],
                        pa.string(),
                    )
                    for times in (self.seconds[some], seconds)
                )
                if spelling.midnight is not None:
                    known, asked = spelling.of(known), spelling.of(asked)
                if known.equals(self.ids.take(some)):
                    return asked
        return None

    def with_holes(self, spelling: Spelling) -> "Dates":
        """Return these with the dates that a regular calendar has between them."""
        if len(np.unique(self.seconds)) < LEAST_DATES or (grid := self._grid()) is None:
            return self
        # A weekday or an hour that no date has is not part of the calendar.
        as_series = np.bitwise_or.reduce(self.slots), len(self.seconds), 0, len(grid) - 1
        (closed,) = closed_slots(_slots(grid), *(np.array([value]) for value in as_series))
        holes = np.setdiff1d(grid[_slots(grid) & closed == 0], self.seconds)
        holes = holes[spelling.shows(holes)]
        if (
            not 0 < len(holes) <= MOST_HOLES * len(self.seconds)
            or (ids := self._written(holes, spelling)) is None
        ):
            return self
        order = np.argsort(seconds := np.append(self.seconds, holes), kind="stable")
        return Dates(pa.concat_arrays([self.ids, ids]).take(order), seconds[order])

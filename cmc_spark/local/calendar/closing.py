"""What a fit knows of the calendar before it starts: above all, when each series is closed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from cmc_spark.fitting.problem import Openness
from cmc_spark.local.calendar.dates import Dates, closed_slots
from cmc_spark.local.calendar.runs import run_lengths
from cmc_spark.local.tables import IdTable
from cmc_spark.matrix.block import Block
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array


@dataclass(frozen=True)
class Calendar:
    side: str  # of the dates
    dates: Dates
    series: IdTable  # those that close, with their closed `slots`
    n_series: int

    @classmethod
    def of(cls, side: str, dates: Dates, ids: pa.Array, spans: list[Array]) -> "Calendar":
        """Find the closed slots. `spans` has the series' arrays that `closed_slots` takes."""
        series = IdTable(ids, {"slots": closed_slots(dates.slots, *spans)})
        return cls(side, dates, series.take(np.flatnonzero(series.parameters["slots"])), len(ids))

    @cached_property
    def _patterns(self) -> tuple[Array, Array, Array]:
        """Return the distinct closed slots, their numbers of series, and the dates they close."""
        patterns, sizes = np.unique(self.series.parameters["slots"], return_counts=True)
        return patterns, sizes, patterns[:, None] & self.dates.slots != 0

    def n_closed(self, slots: Array) -> int:
        """Return the number of closed cells on dates with these slots."""
        patterns, sizes, _ = self._patterns
        return int(sizes @ (patterns[:, None] & slots != 0).sum(axis=1))

    def _closed_of(self, ids: pa.Array) -> Array:
        return self.series.at(self.series.positions(ids))["slots"]

    def run_lengths(self, series: pa.Array, place: Array) -> list[int]:
        """Return the lengths of the gaps in some series, of which closed dates are no part."""
        encoded, (patterns, _, is_closed) = series.dictionary_encode(), self._patterns
        open_up_to = np.cumsum(np.vstack([np.ones(len(self.dates.ids), bool), ~is_closed]), axis=1)
        pattern = np.searchsorted(np.append(0, patterns), self._closed_of(encoded.dictionary))
        number = encoded.indices.to_numpy()
        return run_lengths(number, open_up_to[pattern[number], place] - 1, open_up_to[pattern, -1])

    def _open_share(self, side: str, ids: pa.Array) -> Array:
        patterns, sizes, is_closed = self._patterns
        if side == self.side:
            dates = IdTable(self.dates.ids, {"closed": sizes @ is_closed / self.n_series})
            return 1 - dates.at(dates.positions(ids))["closed"]
        closed = np.append(0, is_closed.mean(axis=1))
        return 1 - closed[np.searchsorted(np.append(0, patterns), self._closed_of(ids))]

    def openness(self, orientation: Orientation, column_ids: pa.Array) -> Openness | None:
        if not (len(self.series) and len(column_ids)):
            return None
        row_side, column_side = orientation.to_matrix("user", "item")

        def of_rows(block: Block) -> Array:
            return self._open_share(row_side, pa.array(block.rows["id"]))

        return Openness(of_rows, self._open_share(column_side, column_ids))

"""The calendar of a matrix in memory, whose ids are positions and whose labels are dates."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.evidence import Runs
from cmc_spark.local.calendar.closing import Calendar
from cmc_spark.local.calendar.dates import Dates
from cmc_spark.local.calendar.filling import date_parameters, noting, with_empty_dates
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import IdTable, Tables
from cmc_spark.matrix.orientation import first, other_side
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.split import hashed_draws
from cmc_spark.options.settings import Settings


@dataclass(frozen=True)
class DatedMatrix:
    calendar: Calendar
    series: Array  # of each rating
    place: Array  # of its date among the dates

    @classmethod
    def of(cls, side: str, labels: pa.Array, user: Array, item: Array) -> "DatedMatrix | None":
        if len(labels.unique()) < len(labels) or (dates := Dates.of(labels)) is None:
            return None
        positions = IdTable(labels, {}).positions(dates.ids)
        date, series = first(side, user, item)
        place, (ids, number) = np.argsort(positions)[date], np.unique(series, return_inverse=True)
        order, counts = np.argsort(number, kind="stable"), np.bincount(number)
        starts = np.cumsum(counts) - counts
        seen, earliest, latest = (
            reduction.reduceat(values[order], starts)
            for reduction, values in (
                (np.bitwise_or, dates.slots[place]),
                (np.minimum, place),
                (np.maximum, place),
            )
        )
        dates = replace(dates, ids=pa.array(positions).cast(pa.string()))
        return cls(
            Calendar.of(side, dates, pa.array(ids), [seen, counts, earliest, latest]), series, place
        )

    def runs(self, settings: Settings) -> Runs | None:
        lengths = self.calendar.run_lengths(pa.array(self.series), self.place)
        side = self.calendar.side
        return Runs(along=settings.id_name(side), side=side, lengths=lengths) if lengths else None

    def draws(self, runs: Runs, seed: int) -> Array:
        """Return a draw for each run. Each series has a length and a first cut of its own."""
        choice, shift = (
            hashed_draws(self.series, np.full(len(self.series), -use), seed) for use in (1, 2)
        )
        length = np.take(runs["lengths"], (choice * len(runs["lengths"])).astype(int))
        return hashed_draws(self.series, (self.place / length + shift).astype(int), seed)

    def applied(
        self, fit: Fit, tables: Tables, settings: Settings, can_fill: bool
    ) -> tuple[Fit, Tables]:
        calendar, side = self.calendar, self.calendar.side
        dates = IdTable(calendar.dates.ids, date_parameters(calendar, calendar.dates))
        for own, values in {side: dates, other_side(side): calendar.series}.items():
            ids = tables[own]
            tables = tables.with_table(
                own, IdTable(ids.ids, ids.parameters | values.at(values.positions(ids.ids)))
            )
        fit = noting(fit, calendar, calendar.dates, settings.id_name(side))
        return fit, with_empty_dates(fit, tables, calendar, calendar.dates) if can_fill else tables

"""Giving a fitted model its calendar: closed slots, holes, and the empty dates' parameters."""

from dataclasses import replace

import pyarrow as pa

from cmc_spark.local.calendar.closing import Calendar
from cmc_spark.local.calendar.filling import date_parameters, noting, with_empty_dates
from cmc_spark.matrix.arrow import whole
from cmc_spark.matrix.orientation import first, other_side
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.prepare.calendar import SAMPLED_CELLS
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import is_sampled

# Where the dates are the longer side, the driver fetches them with all their cells.
MAX_FETCHED_RATINGS = 20_000_000


def with_calendar(state: State, calendar: Calendar, settings: Settings) -> State:
    side, fit, n_ratings = calendar.side, state.fit, state.fit.sizes["ratings"]
    can_fill = not state.sources.names and (
        state.tables.long_side != side or n_ratings <= MAX_FETCHED_RATINGS
    )
    dates = calendar.dates.with_holes(fit.spellings[side]) if can_fill else calendar.dates
    values = {side: {"id": dates.ids} | date_parameters(calendar, dates)}
    if len(series := calendar.series):
        values[other_side(side)] = {
            "id": series.ids,
            "slots": series.parameters["slots"].astype(float),
        }
    tables = state.tables_to_change(settings)
    fit = noting(fit, calendar, dates, settings.id_name(side))
    for own, columns in values.items():
        tables = tables.with_values(own, to_frame(state.spark, pa.table(columns)))
    has_holes = len(dates.ids) > len(calendar.dates.ids)
    if can_fill and (has_holes or not tables.side_frame(side).where("count = 0").isEmpty()):
        known = tables.known_ids(other_side(side))
        sampled = known.where(is_sampled("id", SAMPLED_CELLS / n_ratings))
        part, put_back = tables.checked_out(*first(side, dates.ids, whole(to_table(sampled)["id"])))
        tables = put_back(with_empty_dates(fit, part, calendar, dates))
    return replace(state, fit=fit, tables=tables)

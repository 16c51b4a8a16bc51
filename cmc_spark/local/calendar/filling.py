"""Dates without ratings take after the dates around them, and are calibrated on whole dates."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.conformal.predictor import Predictor
from cmc_spark.errors import counted
from cmc_spark.local.calendar.closing import Calendar
from cmc_spark.local.calendar.dates import Dates
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import Held, Tables, as_text
from cmc_spark.local.times import DAY
from cmc_spark.matrix.cells import Cells, Parameters, members, select
from cmc_spark.matrix.orientation import first, other_side
from cmc_spark.matrix.records import Array

logger = logging.getLogger("cmc_spark")

# A date takes after the nearest dates, or after those at the same time of the day or the week.
CYCLES = (1, DAY, 7 * DAY)
TRIED_ENTRIES, MATCHED_SHARE = 20_000, 0.9
_NOT_BLENDED = ("count", "slots", "group", "place", "history")


@dataclass(frozen=True)
class _Rated:
    """The dates that have training ratings, by their phase in a cycle and then by their time."""

    keys: Array
    parameters: Parameters
    cycle: float
    span: float  # exceeds any distance between two dates

    @classmethod
    def of(cls, seconds: Array, parameters: Parameters, cycle: float, span: float) -> "_Rated":
        order = np.argsort(keys := seconds % cycle * 4 * span + seconds)
        return cls(keys[order], select(parameters, order), cycle, span)

    def around(self, seconds: Array, least: tuple[float, float] = (0, 0)) -> tuple[Array, Array]:
        """Return the nearest dates at least so far before and after, and how far those are."""
        key = seconds % self.cycle * 4 * self.span + seconds
        reach = np.minimum(least, self.span)
        at = np.stack(
            [
                np.searchsorted(self.keys, key - reach[0], "right") - 1,
                np.searchsorted(self.keys, key + reach[1]),
            ]
        )
        distance = np.abs(np.append(self.keys, np.inf)[at] - key)
        return at.clip(0, len(self.keys) - 1), np.where(distance < self.span, distance, np.inf)

    def blended(self, at: Array, distance: Array) -> Parameters:
        """Interpolate linearly. With a date on one side only, that is the date itself."""
        weight = 1 / distance
        share = weight[0] / np.maximum(weight.sum(axis=0), 1e-300)
        before, after = (select(self.parameters, own) for own in at)
        return {
            name: 0 * values
            if name in _NOT_BLENDED
            else (share * values.T + (1 - share) * after[name].T).T
            for name, values in before.items()
        }


@dataclass(frozen=True)
class _Trial:
    """Predicts calibration ratings as if their dates, and some around those, had no ratings."""

    predictor: Predictor
    side: str
    held: Held
    seconds: Array
    series: Parameters

    def scores(self, rated: _Rated, gaps: Array) -> tuple[float, float]:
        """Return the mean error, and the scores' quantile, at these distances from rated dates."""
        at, distance = rated.around(self.seconds, tuple(gaps))
        is_alike = (np.isfinite(distance) == np.isfinite(gaps)[:, None]).all(axis=0)
        if not (is_alike.any() and np.isfinite(gaps).any()):
            return np.inf, np.nan
        dates = rated.blended(at[:, is_alike], distance[:, is_alike])
        forecast = self.predictor.forecast(
            Cells(*first(self.side, dates, select(self.series, is_alike))), False
        )
        value = self.held.value[is_alike]
        error = np.abs(self.predictor.score.point(forecast.estimate) - value).mean()
        return error, np.quantile(self.predictor.scores(forecast, value), MATCHED_SHARE)


def _filled(fit: Fit, tables: Tables, side: str, dates: Dates) -> Tables:
    table, held = tables[side], tables.held[(tables.held.user >= 0) & (tables.held.item >= 0)]
    at = table.positions(dates.ids)
    is_empty, seconds = table.parameters["count"][at] == 0, np.zeros(len(table))
    seconds[at] = dates.seconds - dates.seconds[0]
    if not (is_empty.any() and (~is_empty).any() and len(held.value)):
        return tables
    held = held[:: len(held.value) // TRIED_ENTRIES + 1]
    series = tables[other_side(side)].at(held.of_side(other_side(side)))
    trial = _Trial(fit.predictor, side, held, seconds[held.of_side(side)], series)
    usual = np.quantile(fit.predictor.scores(held, held.value), MATCHED_SHARE)
    empty, least_error = at[is_empty], np.full(is_empty.sum(), np.inf)
    for cycle in CYCLES:
        rated = _Rated.of(seconds[at[~is_empty]], table.at(at[~is_empty]), cycle, seconds.max() + 1)
        around, distance = rated.around(seconds[empty])
        # Dates at like distances share a trial, at the largest of them.
        kinds = np.unique(
            np.ceil(2 * np.log2(distance.clip(1, 1e18))), axis=1, return_inverse=True
        )[1]
        for alike in members(kinds.ravel()).values():
            error, quantile = trial.scores(rated, distance[:, alike].max(axis=1))
            better = alike[error < least_error[alike]]
            least_error[better] = error
            found = rated.blended(around[:, better], distance[:, better])
            found = {name: values for name, values in found.items() if name not in _NOT_BLENDED}
            table = table.updated(
                empty[better], found | {"log_stretch": np.log((quantile + 1e-12) / (usual + 1e-12))}
            )
    return tables.with_table(side, table)


def date_parameters(calendar: Calendar, dates: Dates) -> Parameters:
    own = {"log_stretch": np.zeros(len(dates.ids))}
    return own | ({"slots": dates.slots.astype(float)} if len(calendar.series) else {})


def with_empty_dates(fit: Fit, tables: Tables, calendar: Calendar, dates: Dates) -> Tables:
    """Return the tables with a row for each of these dates, and the empty ones filled in."""
    table = tables[calendar.side].including(dates.ids)
    table = table.updated(table.positions(dates.ids), date_parameters(calendar, dates))
    return _filled(fit, tables.with_table(calendar.side, table), calendar.side, dates)


def noting(fit: Fit, calendar: Calendar, dates: Dates, name: str) -> Fit:
    """Return the fit with its calendar, whose `dates` have any holes among them."""
    holes, sizes = np.setdiff1d(as_text(dates.ids), as_text(calendar.dates.ids)), fit.sizes.copy()
    n_closed = calendar.n_closed(dates.slots)
    sizes["users" if calendar.side == "user" else "items"] += len(holes)
    sizes["calendar"] = {
        "along": name,
        "side": calendar.side,
        "holes": len(holes),
        "closed_cells": n_closed,
    }
    sizes["missing_cells"] = sizes["users"] * sizes["items"] - sizes["ratings"] - n_closed
    if len(holes):
        logger.info(
            "The calendar of %r has %s, now part of the matrix: %s",
            name,
            counted(len(holes), "hole"),
            ", ".join(holes[:20]) + " and more" * (len(holes) > 20),
        )
    if n_closed:
        logger.info(
            "%s series never have a value on some weekday or hour, so %s are closed, and not "
            "missing.",
            f"{len(calendar.series):,}",
            counted(n_closed, "cell"),
        )
    predictor = replace(
        fit.predictor, dated_side=calendar.side, has_closed_cells=bool(len(calendar.series))
    )
    return replace(fit, predictor=predictor, evidence=fit.evidence.noting(data=sizes))

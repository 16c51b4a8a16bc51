"""Figures of intervals against true ratings, from sums per cluster of users and period."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
from scipy import sparse

from cmc_spark.diagnostics.metrics import binomial_interval
from cmc_spark.matrix.cells import members
from cmc_spark.matrix.records import Array, Record

MAX_PERIODS = 16
PER_LEVEL = ("coverage", "mean_length", "interval_score", "unbounded_share")


@dataclass(frozen=True)
class Totals(Record):
    """Sums over the cells of each cluster of users, kind of user and time.

    A figure's last axis holds its weighted sum, and the weight of the cells where it is finite.
    The last four figures have an axis of confidence levels before that.
    """

    cluster: Array
    time: Array
    known_user: Array
    cells: Array
    weightless: Array
    squared_weight: Array
    cold_share: Array
    squared_error: Array
    coverage: Array
    mean_length: Array
    interval_score: Array
    unbounded_share: Array

    @classmethod
    def of_cells(
        cls,
        cluster: Array,
        time: Array,
        known_user: Array,
        weight: Array,
        figures: dict[str, Array],
    ) -> "Totals":
        def weighted(figure: Array) -> Array:
            own = (np.isfinite(figure).T * weight).T
            return np.stack([np.where(own > 0, figure, 0) * own, own], axis=-1)

        counts = np.ones(len(weight)), 1.0 * (weight == 0), weight**2
        sums = {name: weighted(figure) for name, figure in figures.items()}
        return cls(cluster, time, known_user, *counts, **sums)._merged()

    def _merged(self) -> "Totals":
        times, period = np.unique(self.time, return_inverse=True)
        key = (self.cluster * len(times) + period) * 2 + self.known_user
        _, firsts, group = np.unique(key, return_index=True, return_inverse=True)
        member = sparse.csr_array((np.ones(len(key)), (group, np.arange(len(key)))))
        sums = {
            name: (member @ array.reshape(len(key), -1)).reshape(-1, *array.shape[1:])
            for name, array in self.arrays().items()
            if name not in ("cluster", "time", "known_user")
        }
        return replace(self[firsts], **sums)

    def __add__(self, other: "Totals") -> "Totals":
        return Totals.joined([self, other])._merged()


def mean(figure: Array) -> float | None:
    weight = figure[:, 1].sum()
    return float(figure[:, 0].sum() / weight) if weight > 0 else None


def coverage_interval(hits: Array, cluster: Array, squared_weight: Array) -> list[float]:
    """Return a 95% interval as wide as the clusters' spread, since a user's misses go together."""
    share, total = mean(hits) or 0.0, hits[:, 1].sum()
    size = total**2 / (squared_weight.sum() or 1)
    errors = np.bincount(cluster, hits[:, 0] - share * hits[:, 1])
    clusters = len(np.unique(cluster))
    if clusters > 1 and 0 < share < 1 and errors.any():
        variance = errors @ errors / total**2 * clusters / (clusters - 1)
        size = min(size, share * (1 - share) / variance)
    return binomial_interval(share * size, size)


def at_level(sums: Totals, level: float, position: int = 0, names: tuple = PER_LEVEL) -> dict:
    figures: dict = {name: mean(getattr(sums, name)[:, position]) for name in names}
    interval = coverage_interval(sums.coverage[:, position], sums.cluster, sums.squared_weight)
    return {"confidence": level} | figures | {"coverage_interval": interval}


def rmse(sums: Totals) -> float | None:
    squared = mean(sums.squared_error)
    return None if squared is None else squared**0.5


def _slice(name: str, sums: Totals, level: float) -> dict:
    own = {"name": name, "cells": int(sums.cells.sum()), "rmse": rmse(sums)}
    return own | at_level(sums, level)


def by_user(sums: Totals, level: float) -> list[dict]:
    kinds = {"known users": sums.known_user > 0, "new users": sums.known_user == 0}
    return [
        _slice(name, sums[own_sums], level) for name, own_sums in kinds.items() if own_sums.any()
    ]


def _calendar_names(days: Array) -> list[str]:
    """Name days since 1970 by the shortest period that gives few enough names."""
    dates = [date(1970, 1, 1) + timedelta(int(day)) for day in days]
    for names in (
        [f"{day}" for day in dates],
        [f"week of {day - timedelta(day.weekday())}" for day in dates],
        [f"{day:%Y-%m}" for day in dates],
        [f"{day.year} Q{(day.month + 2) // 3}" for day in dates],
    ):
        if len(set(names)) <= MAX_PERIODS:
            return names
    return [f"{day.year}" for day in dates]


def _counter_names(times: Array) -> list[str]:
    parts = np.array_split(times, min(len(times), MAX_PERIODS))
    return [f"from {part[0]:.0f}" for part in parts for _ in part]


def by_period(sums: Totals, level: float, is_calendar: bool) -> list[dict]:
    is_timed = np.isfinite(sums.time)
    if not is_timed.any():
        return []
    timed = sums[is_timed]
    times, place = np.unique(timed.time, return_inverse=True)
    names = (_calendar_names if is_calendar else _counter_names)(times)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    periods = members(np.array([numbers[name] for name in names])[place])
    slices = [_slice(name, timed[periods[n]], level) for name, n in numbers.items()]
    return slices + ([] if is_timed.all() else [_slice("no time", sums[~is_timed], level)])

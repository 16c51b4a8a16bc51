"""Figures of intervals against true ratings, from sums per cluster of users and period."""

from datetime import date, timedelta

import numpy as np

from cmc_spark.core.conformal.metrics import binomial_interval
from cmc_spark.core.matrix.cells import Array, Terms, members, select
from cmc_spark.core.settings import level_suffix

MAX_PERIODS = 16
PER_LEVEL = ("coverage", "mean_length", "interval_score", "unbounded_share")


def mean(sums: Terms, name: str) -> float | None:
    """Each figure has its own weight, that of the cells where it is finite."""
    weight = sums[f"{name}_weight"].sum()
    return float(sums[name].sum() / weight) if weight > 0 else None


def coverage_interval(sums: Terms, name: str) -> list[float]:
    """A user's ratings are missed together, so the size is what the clusters' spread shows."""
    share, total = mean(sums, name) or 0.0, sums[f"{name}_weight"].sum()
    size = total**2 / (sums["squared_weight"].sum() or 1)
    errors = np.bincount(sums["cluster"], sums[name] - share * sums[f"{name}_weight"])
    clusters = len(np.unique(sums["cluster"]))
    if clusters > 1 and 0 < share < 1 and errors.any():
        variance = errors @ errors / total**2 * clusters / (clusters - 1)
        size = min(size, share * (1 - share) / variance)
    return binomial_interval(share * size, size)


def at_level(sums: Terms, level: float) -> dict:
    figures: dict = {name: mean(sums, name + level_suffix(level)) for name in PER_LEVEL}
    interval = coverage_interval(sums, "coverage" + level_suffix(level))
    return {"confidence": level} | figures | {"coverage_interval": interval}


def rmse(sums: Terms) -> float | None:
    squared = mean(sums, "squared_error")
    return None if squared is None else squared**0.5


def _slice(name: str, sums: Terms, level: float) -> dict:
    return {"name": name, "cells": int(sums["cells"].sum()), "rmse": rmse(sums)} | at_level(
        sums, level
    )


def by_user(sums: Terms, level: float) -> list[dict]:
    kinds = {"known users": sums["known_user"] > 0, "new users": sums["known_user"] == 0}
    return [_slice(name, select(sums, one), level) for name, one in kinds.items() if one.any()]


def _calendar_names(days: Array) -> list[str]:
    """Of days since 1970, by the shortest period that gives few enough."""
    dates = [date(1970, 1, 1) + timedelta(int(day)) for day in days]
    for names in (
        [f"{one}" for one in dates],
        [f"week of {one - timedelta(one.weekday())}" for one in dates],
        [f"{one:%Y-%m}" for one in dates],
        [f"{one.year} Q{(one.month + 2) // 3}" for one in dates],
    ):
        if len(set(names)) <= MAX_PERIODS:
            return names
    return [f"{one.year}" for one in dates]


def _counter_names(times: Array) -> list[str]:
    parts = np.array_split(times, min(len(times), MAX_PERIODS))
    return [f"from {part[0]:.0f}" for part in parts for _ in part]


def by_period(sums: Terms, level: float, is_calendar: bool) -> list[dict]:
    is_timed = np.isfinite(sums["time"])
    if not is_timed.any():
        return []
    timed = select(sums, is_timed)
    times, place = np.unique(timed["time"], return_inverse=True)
    names = (_calendar_names if is_calendar else _counter_names)(times)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    periods = members(np.array([numbers[name] for name in names])[place])
    slices = [_slice(name, select(timed, periods[n]), level) for name, n in numbers.items()]
    return slices + ([] if is_timed.all() else [_slice("no time", select(sums, ~is_timed), level)])

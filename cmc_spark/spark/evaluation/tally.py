"""Counting and measuring a table of intervals."""

import math
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.matrix.records import SIDES
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.columns import find, is_infinite, named

EXAMPLES = 12


def _plain(value: Any) -> Any:
    """Convert a value for JSON, which has no infinity, dates or decimals."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | list) else str(value)


def _rows(intervals: DataFrame, settings: Settings, size: int) -> list[dict]:
    regions = ["labels"] if settings.plan.has_labels else ["lower", "upper"]
    names = {
        "user": find(intervals, settings.user_col),
        "item": find(intervals, settings.item_col),
        "prediction": settings.prediction_col,
        **{
            name: name + suffix
            for suffix in list(settings.level_suffixes.values())[:1]
            for name in regions
        },
        "cold": "cold",
        **({} if settings.at_least is None else {"chance": "chance"}),
    }
    rows = intervals.select(*map(named, names.values())).head(size)
    return [dict(zip(names, map(_plain, row), strict=True)) for row in rows]


def examples(intervals: DataFrame, settings: Settings, n_rows: int) -> list[dict]:
    """Return a few rows at the first confidence level, drawn so that they are not of one user."""
    # Stopping early reads only a small part of a large table.
    share = min(max(2 * EXAMPLES / max(n_rows, 1), 1e-5), 1.0)
    drawn = intervals.sample(False, share, 0)
    is_open = named(settings.prediction_col).isNotNull()  # a closed cell has nothing to show
    return _rows(drawn.where(is_open), settings, EXAMPLES)


def list_figures(lists: DataFrame, settings: Settings, n_items: int) -> dict:
    """Return the first cells of a few users' lists, and the share of the items that any holds."""
    user, item = (named(find(lists, settings.id_name(side))) for side in SIDES)
    position = F.col(lists.columns[-1])
    ordered = lists.where(position <= EXAMPLES // 3).orderBy(F.xxhash64(user), position)
    n_users, n_listed = lists.agg(F.count_if(position == 1), F.count_distinct(item)).head(1)[0]
    return {
        "cells": "top-k",
        "examples": _rows(ordered, settings, EXAMPLES),
        "listed_users": n_users,
        "listed_share": min(n_listed / n_items, 1.0),
    }


def _spanning_share(settings: Settings, training_range: list[float] | None) -> Column:
    """Count the intervals that hold the whole scale, and so say nothing."""
    if settings.plan.has_labels or not (ends := settings.declared_range or training_range):
        return F.lit(None).cast("double")
    suffix = settings.level_suffixes[settings.confidence[0]]
    return F.avg(
        ((F.col(f"lower{suffix}") <= ends[0]) & (F.col(f"upper{suffix}") >= ends[1])).cast("double")
    )


def tally(
    intervals: DataFrame, settings: Settings, training_range: list[float] | None = None
) -> dict:
    figures = [
        F.count("*"),
        F.avg(F.col("cold").cast("double")),
        _spanning_share(settings, training_range),
    ]
    for suffix in settings.level_suffixes.values():
        if settings.plan.has_labels:
            length = F.size(f"labels{suffix}").cast("double")
        else:
            length = F.col(f"upper{suffix}") - F.col(f"lower{suffix}")
        unbounded = is_infinite(length)
        figures += [F.avg(F.when(~unbounded, length)), F.avg(unbounded.cast("double"))]
    n_rows, cold_share, spanning_share, *by_level = intervals.agg(*figures).head(1)[0]
    levels = [
        {"confidence": level, "mean_length": length, "unbounded_share": share}
        for level, length, share in zip(
            settings.level_suffixes, by_level[::2], by_level[1::2], strict=True
        )
    ]
    return {
        "rows": n_rows,
        "cold_share": cold_share,
        "spanning_share": spanning_share,
        **(levels[0] if levels else {}),
        "levels": levels,
        "examples": examples(intervals, settings, n_rows),
    }

"""Counting and measuring a table of intervals."""

import math
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.settings import Settings
from cmc_spark.engine.columns import find, is_infinite, named

EXAMPLES = 12


def _plain(value: Any) -> Any:
    """Convert a value for JSON, which has no infinity, dates or decimals."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | list) else str(value)


def examples(intervals: DataFrame, settings: Settings, n_rows: int) -> list[dict]:
    """Return a few rows at the first confidence level, drawn so that they are not all of one
    user.
    """
    suffix = settings.level_suffixes[settings.confidence[0]]
    regions = ["labels"] if settings.score == "categorical" else ["lower", "upper"]
    names = {
        "user": find(intervals, settings.user_col),
        "item": find(intervals, settings.item_col),
        "prediction": settings.prediction_col,
        **{name: name + suffix for name in regions},
        "cold": "cold",
    }
    # Stopping early reads only a small part of a large table.
    share = min(max(2 * EXAMPLES / max(n_rows, 1), 1e-5), 1.0)
    rows = intervals.select(*map(named, names.values())).sample(False, share, 0).head(EXAMPLES)
    return [dict(zip(names, map(_plain, row), strict=True)) for row in rows]


def tally(intervals: DataFrame, settings: Settings) -> dict:
    figures = [F.count("*"), F.avg(F.col("cold").cast("double"))]
    for suffix in settings.level_suffixes.values():
        if settings.score == "categorical":
            length = F.size(f"labels{suffix}").cast("double")
        else:
            length = F.col(f"upper{suffix}") - F.col(f"lower{suffix}")
        unbounded = is_infinite(length)
        figures += [F.avg(F.when(~unbounded, length)), F.avg(unbounded.cast("double"))]
    n_rows, cold_share, *by_level = intervals.agg(*figures).head(1)[0]
    levels = [
        {"confidence": level, "mean_length": length, "unbounded_share": share}
        for level, length, share in zip(
            settings.confidence, by_level[::2], by_level[1::2], strict=True
        )
    ]
    return {
        "rows": n_rows,
        "cold_share": cold_share,
        **levels[0],
        "levels": levels,
        "examples": examples(intervals, settings, n_rows),
    }

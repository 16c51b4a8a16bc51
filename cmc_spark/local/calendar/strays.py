"""Columns of a sheet that would pass for data, and are none."""

import re
from collections.abc import Sequence
from itertools import pairwise

from cmc_spark.errors import InputError, either
from cmc_spark.local.calendar.dates import LOOKS_LIKE_DATE

# So many values in a row do not count up by chance.
LEAST_COUNT = 10


def stray_columns(names: Sequence[str], what: str, problem: str) -> InputError:
    listed = " ".join(f"{name!r:.60}" for name in names[:10])
    remedy = either(
        f"Leave them out with --drop-columns {listed}.", "Drop them, or make them the index."
    )
    return InputError(f"{what} has columns {problem}: {listed}. {remedy}")


def refuse_undated(labels: Sequence[str], what: str) -> None:
    others = [label for label in labels if not re.match(LOOKS_LIKE_DATE, label)]
    if 0 < len(others) < len(labels) / 2 and len(labels) >= LEAST_COUNT:
        raise stray_columns(others, what, "that are no dates, among dates")


def refuse_running_counts(columns: dict[str, Sequence[float]], what: str) -> None:
    counts = [
        name
        for name, values in columns.items()
        if len(values) >= LEAST_COUNT
        and all(after - before == 1 for before, after in pairwise(values))
    ]
    if counts and len(counts) < len(columns) / 2:
        raise stray_columns(counts, what, "that only count the rows")

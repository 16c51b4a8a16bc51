"""Naming the columns of a file without a header, unless its values tell against the usual order."""

import logging
import math
import re
from collections import Counter
from itertools import pairwise

from cmc_spark.errors import InputError
from cmc_spark.io.reading.names import MATRIX_HINT, SKIPPED, Wanted
from cmc_spark.io.reading.text.sampling import Rows, is_number, usual_width

logger = logging.getLogger("cmc_spark")
# More unnamed columns than this are likelier a matrix than a list of ratings.
MAX_UNNAMED_COLUMNS = 8
# Fewer values than this may show a pattern by chance.
MIN_RUN = 10
# Seconds to nanoseconds since 1970, from 1995 to 2036, or a date and an hour without punctuation.
_COUNTED_TIME = re.compile(
    r"([89]|1\d|20)\d{8}(\d{3}){0,3}(\.\d+)?|(19|20)\d\d[01]\d[0-3]\d(\d\d){1,3}"
)
_WRITTEN_TIME = re.compile(r"\d[-/.]\w+[-/.]\d+\b|\d[-/.]\d\d[-/.]\d\dT|\d:\d\d")


def ascends(texts: list[str]) -> bool:
    is_whole = len(texts) >= MIN_RUN and all(text.isdecimal() for text in texts)
    return is_whole and all(int(low) < int(high) for low, high in pairwise(texts))


def counts_from_zero(texts: list[str]) -> bool:
    return len(texts) > 1 and texts == [str(n) for n in range(len(texts))]


def _are_times(texts: list[str]) -> bool:
    return all(_COUNTED_TIME.fullmatch(text) or _WRITTEN_TIME.search(text) for text in texts)


def _describes(ids: list[str], values: list[str]) -> bool:
    """Tell whether each id keeps one value, as it does a category, far beyond chance."""
    repeats = len(ids) - len(set(ids))
    by_chance = sum((count / len(values)) ** 2 for count in Counter(values).values())
    is_kept = len(set(zip(ids, values, strict=True))) == len(set(ids))
    return is_kept and repeats * -math.log(by_chance) > MIN_RUN


def _objection(role: str, number: int, columns: list[list[str]], wanted: Wanted) -> str | None:
    """Return what the column holds, if that cannot play the role."""
    values, needed = columns[number], len(wanted.names) - len(wanted.optional)
    if role in wanted.numbers:
        if len(texts := [value for value in values if not is_number(value)]) > len(values) / 2:
            return f"text such as {texts[0]!r:.60}"
        if _are_times(values):
            return f"times such as {values[0]!r:.60}"
        if len(columns) > max(needed, 3) and _describes(columns[1], values):
            return f"one number for each item, such as its category or price ({values[0]})"
    elif role != "timestamp_col" and len(columns) > needed and _are_times(values):
        # A sensor's dates are ids, and repeat. A log's times do not, and it has only those.
        has_other_times = any(_are_times(column) for column in columns if column is not values)
        if len(set(values)) > max(len(values) / 2, MIN_RUN) and not has_other_times:
            return f"times such as {values[0]!r:.60}"
    return None


def by_position(rows: Rows, wanted: Wanted, what: str) -> list[str]:
    """Return the wanted names in their usual order, unless the rows tell against that."""
    width, usual = usual_width(rows)[0], list(wanted.names.values())
    if width > MAX_UNNAMED_COLUMNS:
        raise InputError(
            f"{what} has {width:,} columns and no header. Name them with --columns. {MATRIX_HINT}"
        )
    columns = [
        list(column) for column in zip(*(row for row in rows if len(row) == width), strict=True)
    ]
    if width > len(usual) and len(columns[0]) >= MIN_RUN:
        # Held-out cells may well list each user once, in order.
        is_index = ascends if wanted.is_for_fitting else counts_from_zero
        if is_index(columns[0]):
            raise InputError(
                f"{what} has no header, and its first column looks like a running index. Name its "
                f"columns, with - for one to skip: --columns - {' '.join(usual)}"
            )
    for number, role in enumerate(list(wanted.names)[:width]):
        if found := _objection(role, number, columns, wanted):
            labels = " For labels, use --score categorical." * found.startswith("text")
            raise InputError(
                f"{what} has no header, and column {number + 1} has {found} where the "
                f"{wanted.names[role]} would be. Name its {width} columns with --columns, using "
                f"{SKIPPED} for one to skip.{labels}"
            )
    if "rating_col" in wanted.optional and width > 4:
        logger.warning(
            "%s has no header, so column 3 is read as each row's count. If it is something else, "
            "such as a category, name the columns with --columns.",
            what,
        )
    return [*usual, *[""] * width][:width]

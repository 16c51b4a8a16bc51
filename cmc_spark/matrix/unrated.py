"""Recognising a value that probably means "unrated"."""

import re

import numpy as np

from cmc_spark.matrix.records import Array

MIN_REPEATS = 3
# A scale of ratings ends on a well-used value, whereas counts fade out.
MIN_TOP_SHARE = 0.025


def _is_far_out(value: float, rest: Array) -> bool:
    """Tell whether the value stands apart, like 99 beside -10 to 10, or 9 beside 1 to 5."""
    gap, span = max(value - rest.max(), rest.min() - value), np.ptp(rest)
    return bool(gap >= span if re.fullmatch(r"-?9+(\.9*0?)?", str(value)) else gap > 2 * span)


def _is_lone_negative(value: float, rest: Array) -> bool:
    """Tell whether the value is like -1 beside 1 to 10, and unlike -1 in -1, 0, 1, 2."""
    return bool(value < 0 <= rest.min() and (rest.min() > 0 or rest.max() >= 5))


def _is_pile_of_zeros(value: float, rest: Array, repeats: int) -> bool:
    """Tell whether zeros far outnumber low ratings, as they do not in counts or amounts."""
    if value != 0:
        return False
    if rest.min() < 0:
        return repeats > len(rest) / 4 and len(np.unique(rest)) > 100
    low = np.count_nonzero(rest <= rest.min() + np.ptp(rest) / 5)
    at_top = np.count_nonzero(rest == rest.max())
    is_scale = at_top >= max(MIN_REPEATS, MIN_TOP_SHARE * len(rest)) or (rest % 1 != 0).any()
    return bool(repeats > 4 * low and low < 0.4 * len(rest) and is_scale)


def suspected_unrated(values: Array) -> tuple[float, float] | None:
    """Return the value that probably means unrated, and its share, if there is one."""
    if len(np.unique(values)) < 4:
        return None
    # A code at one end, such as 999, must not hide another at the other end.
    is_between = (values.min() < values) & (values < values.max())
    for value in dict.fromkeys(map(float, (values.max(), values.min(), 0))):
        rest = values[values != value]
        repeats = len(values) - len(rest)
        if repeats >= MIN_REPEATS and (
            _is_far_out(value, values[is_between])
            or _is_lone_negative(value, rest)
            or _is_pile_of_zeros(value, rest, repeats)
        ):
            return value, repeats / len(values)
    return None

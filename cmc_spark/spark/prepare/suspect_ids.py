"""Noticing ids that an export has damaged. They are read as they are, with a warning."""

import re

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.errors import counted
from cmc_spark.local.ids import Spelling
from cmc_spark.spark.engine.columns import named
from cmc_spark.spark.prepare.ids import id_value

_NO_ID = (
    r"(?i)^\s*(null|na|n/a|#n/a|<na>|nan|nat|none|nil|undefined|\\N"
    r"|\(null\)|\(blank\)|#\w+[!?]|)\s*$"
)
_BLANK = r"[\s\p{Z}\u200b\u200e\u200f\ufeff]"
_EXPORT = "Export the ids again, as text."
# A pattern, another that some id must match too, the finding and its remedy.
_TEXT_FAULTS = (
    (_NO_ID, "", "stands for a missing value, and is read as one id", "Remove such rows."),
    (r"[\x00-\x08\x0e-\x1f\ufffd]", "", "holds a NUL or another control character", _EXPORT),
    (
        rf"^{_BLANK}.*[^\s\p{{Z}}]|[^\s\p{{Z}}]{_BLANK}+$",
        "",
        "begins or ends with a space, a no-break space or an invisible mark, and so differs from "
        "the same id without it",
        "Trim the ids.",
    ),
    (r"^-?\d(\.\d+)?[eE]\+\d+$", "", "is written as a float, and may have lost digits", _EXPORT),
    (
        r"^-?\d+\.0$",
        r"^(?!-?\d+\.\d+$)",
        "is written as a float among text ids, and so differs from that integer",
        _EXPORT,
    ),
    (
        r"[\u0300-\u036f]",
        r"[\u00c0-\u024f]",
        "has accents in another Unicode form than other ids, so one name may be two ids",
        "Normalise the ids to NFC.",
    ),
)
# A double keeps 15 to 17 digits, and a spreadsheet's 1.23457E+11 only six: ids from the first
# number up are then all multiples of the second.
_ROUNDED = ((10**15, 10), (2**56, 16), (10**11, 10**6))
# Fewer ids may all be round by chance.
MIN_ROUND_IDS = 5


def _text_faults(name: str) -> tuple[tuple[str, str, str, str], ...]:
    finding = "is the column's own name, so a header was probably read as a row"
    return *_TEXT_FAULTS, (rf"(?i)^{re.escape(name)}$", "", finding, "Remove such rows.")


def is_suspect(frame: DataFrame, name: str) -> Column:
    """Mark the rows that call for a closer look, which a clean column is spared."""
    kind, column = frame.schema[name].dataType, named(name)
    if isinstance(kind, T.StringType):
        return id_value(frame, name, Spelling()).rlike(
            "|".join(f"(?:{fault[0]})" for fault in _text_faults(name))
        )
    if isinstance(kind, T.NumericType):
        return column >= (2**24 if isinstance(kind, T.FloatType) else _ROUNDED[-1][0])
    return F.lit(False)


def _of_text(frame: DataFrame, name: str) -> list[str]:
    column, figures = id_value(frame, name, Spelling()), []
    for pattern, other, *_ in _text_faults(name):
        found = F.when(column.rlike(pattern), column)
        figures.append(F.struct(F.count(found), F.min(found), F.bool_or(column.rlike(other))))
    return [
        f"Column {name!r} has {counted(count, 'row')} with an id such as {example!r:.60}, which "
        f"{finding}. {remedy}"
        for (count, example, applies), (*_, finding, remedy) in zip(
            frame.agg(*figures).head(1)[0], _text_faults(name), strict=True
        )
        if count and applies
    ]


def _of_numbers(frame: DataFrame, name: str) -> list[str]:
    ids, figures = id_value(frame, name, Spelling()), []
    is_single = isinstance(frame.schema[name].dataType, T.FloatType)
    for least, step in ((2**24, 2),) if is_single else _ROUNDED:
        large = F.when(ids >= least, ids)
        figures.append(F.struct(F.approx_count_distinct(large), F.min(large), F.max(large % step)))
    return [
        f"Every long id in {name!r} is a round number, such as {example}. They have probably lost "
        f"digits as floats or in a spreadsheet, which merges different ids. {_EXPORT}"
        for count, example, remainder in frame.agg(*figures).head(1)[0]
        if count >= MIN_ROUND_IDS and not remainder
    ][:1]


def id_advice(frame: DataFrame, name: str) -> list[str]:
    is_text = isinstance(frame.schema[name].dataType, T.StringType)
    return (_of_text if is_text else _of_numbers)(frame, name)

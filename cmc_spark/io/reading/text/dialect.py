"""Detecting how a text file is laid out. What stays ambiguous is refused, with the flag for it."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from cmc_spark.errors import InputError
from cmc_spark.io.reading.names import Wanted
from cmc_spark.io.reading.options import DELIMITER_NAMES, ReadOptions
from cmc_spark.io.reading.text.fields import (
    SPACES,
    records,
    trimmed_fields,
    without_trailing_blanks,
)
from cmc_spark.io.reading.text.head import Head
from cmc_spark.stages.columns import MISSING_WORDS

DELIMITERS = ("\t", "::", ";", "|", ",")
MAX_COLUMNS = {"long": 1_000, "wide": 200_000}
MAX_TITLE_LINES = 50
# More unnamed columns than this are likelier a matrix than a list of ratings.
MAX_UNNAMED_COLUMNS = 8
_NUMERIC = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,\u00a0\u202f]*([eE][+-]?\d+)?")

Rows = list[list[str]]


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    title_lines: int  # that are not blank
    header: list[str] | None  # as written, which every file must repeat
    names: list[str]
    numbers: tuple[int, ...] = ()  # positions of the columns that hold numbers
    decimal: str = "auto"  # "auto" is a point without grouping
    is_wide: bool = False


def _rows(lines: list[str], delimiter: str) -> Rows:
    return [trimmed_fields(record, delimiter) for record in records(lines, delimiter)]


def _usual_width(rows: Rows) -> tuple[int, float]:
    """The commonest number of fields, the larger on a tie, and the share of rows that have it."""
    count, width = max((n, width) for width, n in Counter(map(len, rows)).items())
    return width, count / len(rows)


def _delimiter(lines: list[str], wanted: Wanted) -> str:
    def fit(delimiter: str) -> tuple[bool, bool, float, int]:
        rows = _rows(lines, delimiter)
        width, share = _usual_width(rows)
        named = any(
            len(row) > 1 and wanted.count_in(row) == len(wanted.names)
            for row in rows[:MAX_TITLE_LINES]
        )
        return named, width >= max(len(wanted.names), 2), round(share, 1), width

    best = max(DELIMITERS, key=fit)
    # Padded cells and ids that hold spaces would mislead, so spaces are the last resort.
    if any(fit(best)[:2]) or len(wanted.names) == 1 or not any(fit(SPACES)[:2]):
        return best
    return SPACES


def _is_number(text: str) -> bool:
    return bool(_NUMERIC.fullmatch(text)) or text.lower() in MISSING_WORDS


def _is_header(rows: Rows, wanted: Wanted, what: str) -> bool:
    """Whether the first row names the columns, though not all by names that are known."""
    first, rest = rows[0], [row for row in rows[1:] if len(row) == len(rows[0])]
    if any(_NUMERIC.fullmatch(field) for field in first):
        return False
    columns = list(zip(*rest, strict=True))
    pairs = list(zip(first, columns, strict=False))
    stands_out = any(not _is_number(name) and all(map(_is_number, one)) for name, one in pairs)
    if stands_out or wanted.count_in(first):
        return True
    if any(name in one for name, one in pairs) or any(re.search(r"\d", name) for name in first):
        return False
    raise InputError(
        f"{what} begins with {first[:4]}, which could be a header or data. Give it a header with "
        f"the names {list(wanted.names.values())}, or say which by --header yes or no."
    )


def _long_header(rows: Rows, wanted: Wanted, options: ReadOptions, what: str) -> int | None:
    if options.header == "no":
        return None
    for number, row in enumerate(rows[:MAX_TITLE_LINES]):
        if wanted.count_in(row) == len(wanted.names):
            return number
    width = _usual_width(rows)[0]
    filled = (n for n, row in enumerate(rows) if len(row) == width and sum(map(bool, row)) > 1)
    first = next(filled, 0)
    if options.header == "yes" or _is_header(rows[first:], wanted, what):
        return first
    return None


def _wide_header(rows: Rows, options: ReadOptions, what: str) -> int:
    width = _usual_width([without_trailing_blanks(row) for row in rows])[0]
    labelled = [n for n, row in enumerate(rows) if sum(map(bool, row)) >= max(width - 1, 2)]
    if options.header == "no" or not labelled:
        raise InputError(
            f"{what} needs a line of column labels, and a label at the start of each row, for "
            "--layout wide. Add them, or check --delimiter."
        )
    return 0 if options.skip_lines is not None else labelled[0]


def _decimal_mark(values: list[str], delimiter: str, what: str) -> str:
    marked = {mark: [one for one in values if mark in one and _is_number(one)] for mark in ",."}
    if marked[","] and marked["."]:
        both = [one for one in marked[","] if "." in one]
        if not both:
            return "auto"  # the parser refuses the lines with a comma
        return "comma" if both[0].rfind(",") > both[0].rfind(".") else "point"
    mark = "," if marked[","] else "."
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+")
    could_group = all(grouped.fullmatch(one) for one in marked[mark])
    if marked[mark] and could_group and (mark == "," or delimiter == ";"):
        raise InputError(
            f"{what} has numbers such as {marked[mark][0]!r}, in which {mark!r} could mark "
            "decimals or thousands. Name the decimal mark: --decimal comma or --decimal point."
        )
    return "comma" if mark == "," else "auto"


def _unnamed_columns(rows: Rows, wanted: Wanted, what: str) -> list[str]:
    width = _usual_width(rows)[0]
    if width > MAX_UNNAMED_COLUMNS:
        raise InputError(
            f"{what} has {width:,} columns and no header. Add one that names them; for a matrix, "
            "label its rows and columns and use --layout wide."
        )
    return [*wanted.names.values(), *[""] * width][:width]


def _checked_names(names: list[str], layout: str, what: str) -> list[str]:
    if len(names) > MAX_COLUMNS[layout]:
        raise InputError(
            f"{what} has {len(names):,} columns; --layout {layout} takes {MAX_COLUMNS[layout]:,}. "
            "Use --layout wide for a matrix, or give a row per rating."
        )
    if layout == "long":
        names = [name or f"column_{n}" for n, name in enumerate(names, start=1)]
    labels = names[1:] if layout == "wide" else [name.lower() for name in names]
    for label, count in Counter(labels).items():
        if count > 1 or not label:
            problem = f"{count} columns named {label!r}" if label else "a column without a label"
            raise InputError(f"{what} has {problem}. Give each column its own name.")
    return names


def detect(head: Head, wanted: Wanted, options: ReadOptions, what: str) -> Dialect:
    skipped, is_wide = options.skip_lines or 0, options.layout == "wide"
    if not (lines := head.lines[skipped:]):
        raise InputError(f"{what} is empty: it has no lines to read. Check the path.")
    given = options.delimiter and DELIMITER_NAMES.get(options.delimiter, options.delimiter)
    delimiter = given or _delimiter(lines, wanted)
    rows = _rows(lines, delimiter)
    at = _wide_header(rows, options, what) if is_wide else _long_header(rows, wanted, options, what)
    if at is None:
        header, names, data = None, _unnamed_columns(rows, wanted, what), rows
    else:
        header, data = without_trailing_blanks(rows[at]), rows[at + 1 :]
        # R writes no name for its column of row labels.
        is_short = any(len(without_trailing_blanks(row)) > len(header) for row in data)
        lacks_corner = is_wide and is_short and _usual_width(data)[0] == len(header) + 1
        names = [""] * bool(lacks_corner) + header
    names = _checked_names(names, options.layout, what)
    dialect = Dialect(head.encoding, delimiter, skipped + (at or 0), header, names, is_wide=is_wide)

    if is_wide:
        numbers = list(range(1, len(names))) if wanted.numbers else []
    else:
        numbers = [names.index(name) for name in wanted.number_columns(names, what)]
    values = [row[n] for row in data if len(row) >= len(names) for n in numbers]
    is_declared = options.decimal != "auto"
    decimal = options.decimal if is_declared else _decimal_mark(values, delimiter, what)
    return replace(dialect, numbers=tuple(numbers), decimal=decimal)

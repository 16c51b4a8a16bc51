"""What a sample of lines tells of the delimiter, the quoting and the decimal mark."""

import re
from collections import Counter

from cmc_spark.errors import InputError
from cmc_spark.io.reading.names import Wanted
from cmc_spark.io.reading.text.fields import QUOTES, SPACES, Splitter
from cmc_spark.local.checks import MISSING_WORDS

DELIMITERS = ("\x01", "\t", "::", ";", "|", ",")
MAX_TITLE_LINES = 50
TRUTH_WORDS = ("false", "true")  # read as 0 and 1
NUMERIC = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,\u00a0\u202f]*([eE][+-]?\d+)?")

Rows = list[list[str]]


def is_number(text: str) -> bool:
    return bool(NUMERIC.fullmatch(text)) or text.lower() in (*MISSING_WORDS, *TRUTH_WORDS)


def rows_of(lines: list[str], splitter: Splitter) -> Rows:
    return splitter.rows(splitter.records(lines))


def usual_width(rows: Rows) -> tuple[int, float]:
    """Return the commonest number of fields, the larger on a tie, and its share of the rows."""
    count, width = max((n, width) for width, n in Counter(map(len, rows)).items())
    return width, count / len(rows)


def quotings(lines: list[str], delimiter: str) -> list[str]:
    """Return the possible quotings, first the one with the fewest odd rows and the most rows."""
    if not any(mark in line for line in lines for mark in '"\\'):
        return list(QUOTES)
    unquoted = rows_of(lines, Splitter(delimiter, "none"))
    is_quoted = [any(re.fullmatch('".*"', field) for field in row) for row in unquoted]
    is_habit = is_quoted[0] or sum(is_quoted) > len(lines) / 2

    def fit(quotes: str) -> tuple[int, int]:
        rows = rows_of(lines, Splitter(delimiter, quotes))
        width = usual_width([row for row in rows if row] or rows)[0]
        return sum(len(row) != width for row in rows), -len(rows)

    return sorted(QUOTES[:2] if is_habit else QUOTES, key=fit)


def find_delimiter(lines: list[str], wanted: Wanted, quotes: str) -> str:
    def fit(delimiter: str) -> tuple[bool, bool, float, int]:
        if delimiter != SPACES and not any(delimiter in line for line in lines):
            return False, False, 1.0, 1
        likeliest = quotings(lines, delimiter)[0] if quotes == "auto" else quotes
        rows = rows_of(lines, Splitter(delimiter, likeliest))
        width, share = usual_width(rows)
        named = any(
            len(row) > 1 and wanted.count_in(row) == len(wanted.names)
            for row in rows[:MAX_TITLE_LINES]
        )
        return named, width >= max(len(wanted.names), 2), round(share, 1), width

    fits = {delimiter: fit(delimiter) for delimiter in DELIMITERS}
    best = max(fits, key=fits.__getitem__)
    # Padded cells and ids that hold spaces would mislead, so spaces are the last resort.
    if any(fits[best][:2]) or len(wanted.names) == 1 or not any(fit(SPACES)[:2]):
        return best
    return SPACES


def decimal_mark(values: list[str], delimiter: str, what: str) -> str:
    marked = {
        mark: [value for value in values if mark in value and is_number(value)] for mark in ",."
    }
    if marked[","] and marked["."]:
        both = [value for value in marked[","] if "." in value]
        if not both:
            return "auto"  # the parser refuses the lines with a comma
        return "comma" if both[0].rfind(",") > both[0].rfind(".") else "point"
    mark = "," if marked[","] else "."
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+")
    could_group = all(grouped.fullmatch(value) for value in marked[mark])
    if marked[mark] and could_group and (mark == "," or delimiter == ";"):
        raise InputError(
            f"{what} has numbers such as {marked[mark][0]!r}, in which {mark!r} could mark "
            "decimals or thousands. Name the decimal mark: --decimal comma or --decimal point."
        )
    return "comma" if mark == "," else "auto"

"""Recognisers of what a table's first lines are. What stays ambiguous is refused with its flag."""

import re
from dataclasses import dataclass, replace

from cmc_spark.errors import InputError
from cmc_spark.io.reading.names import SKIPPED, USUAL, Wanted, plain
from cmc_spark.io.reading.options import ReadOptions
from cmc_spark.io.reading.text.fields import without_trailing_blanks
from cmc_spark.io.reading.text.positions import ascends, by_position, counts_from_zero
from cmc_spark.io.reading.text.sampling import (
    MAX_TITLE_LINES,
    NUMERIC,
    Rows,
    is_number,
    usual_width,
)


@dataclass(frozen=True)
class Top:
    """The names of a line's fields, and where they came from."""

    names: list[str]
    header_at: int | None = None
    lines_below: int = 0

    def data(self, rows: Rows) -> Rows:
        return rows if self.header_at is None else rows[self.header_at + 1 + self.lines_below :]


def _named_by(rows: Rows, at: int) -> Top:
    """Name the fields by a header line, allowing for R's, which omits the row labels' name."""
    header, data = without_trailing_blanks(rows[at]), rows[at + 1 :]
    is_short = any(len(without_trailing_blanks(row)) > len(header) for row in data)
    lacks_corner = is_short and usual_width(data)[0] == len(header) + 1
    return Top([""] * lacks_corner + header, at)


def _ambiguous(first: list[str], wanted: Wanted, what: str) -> InputError:
    return InputError(
        f"{what} begins with {first[:4]}, which could be a header or data. Give it a header with "
        f"the names {list(wanted.names.values())}, or say which by --header yes or no."
    )


def _is_header(rows: Rows, wanted: Wanted, what: str) -> bool:
    """Tell whether the first row names the columns, though not all by names that are known."""
    first, rest = rows[0], [row for row in rows[1:] if len(row) == len(rows[0])]
    pairs = list(zip(first, zip(*rest, strict=True), strict=False))
    if counts_from_zero(first[first[:1] == [""] :]):
        # pandas numbers the columns that have no name, but user 0 may also have rated item 1.
        is_like_data = all(any(text.isdecimal() for text in column) for _, column in pairs)
        if first[0] and pairs and first[0] in pairs[0][1] and is_like_data:
            raise _ambiguous(first, wanted, what)
        return True
    if any(NUMERIC.fullmatch(field) for field in first):
        return False
    stands_out = any(not is_number(name) and all(map(is_number, value)) for name, value in pairs)
    if stands_out or wanted.count_in(first):
        return True
    if any(name in value for name, value in pairs) or any(re.search(r"\d", name) for name in first):
        return False
    raise _ambiguous(first, wanted, what)


def _long_header(rows: Rows, wanted: Wanted, options: ReadOptions, what: str) -> int | None:
    if options.header == "no":
        return None
    for number, row in enumerate(rows[:MAX_TITLE_LINES]):
        if wanted.count_in(row) == len(wanted.names):
            return number
    width = usual_width(rows)[0]
    filled = (n for n, row in enumerate(rows) if len(row) == width and sum(map(bool, row)) > 1)
    first = next(filled, 0)
    if options.header == "yes" or _is_header(rows[first:], wanted, what):
        return first
    return None


def long_top(rows: Rows, wanted: Wanted, options: ReadOptions, what: str) -> Top:
    at = _long_header(rows, wanted, options, what)
    top = Top([]) if at is None else _named_by(rows, at)
    data = top.data(rows)
    for title in rows[: at or 0]:
        if (
            len(title) == len(top.names)
            and sum(bool(NUMERIC.fullmatch(text)) for text in title) > 1
        ):
            raise InputError(
                f"{what} has rows such as {title[:4]} above its header. Move the header to the "
                f"top, or pass over them by --skip-lines {at}."
            )
    if options.columns:
        width = len(top.names) or usual_width([without_trailing_blanks(row) for row in data])[0]
        if not width <= len(options.columns) <= max(map(len, rows)):
            raise InputError(
                f"--columns has {len(options.columns)} names, but {what} has {width} columns. Name "
                f"each one, using {SKIPPED} for one to skip."
            )
        return replace(top, names=list(options.columns))
    if at is None:
        return Top(by_position(data, wanted, what))
    has_index = top.names[:1] == [""]
    is_numbered = counts_from_zero(top.names[has_index:]) and not wanted.count_in(top.names)
    if is_numbered and data:
        unnamed = by_position([row[has_index:] for row in data], wanted, what)
        return replace(top, names=[""] * has_index + unnamed)
    return top


def wide_top(rows: Rows, wanted: Wanted, options: ReadOptions, what: str) -> Top:
    width = usual_width([without_trailing_blanks(row) for row in rows])[0]
    labelled = [n for n, row in enumerate(rows) if sum(map(bool, row)) >= max(width - 1, 2)]
    if options.header == "no" or not labelled:
        raise InputError(
            f"{what} needs a line of column labels, and a label at the start of each row, for "
            "--layout wide. Use --layout matrix for one without, or check --delimiter."
        )
    at = 0 if options.skip_lines is not None else labelled[0]
    top = _named_by(rows, at)
    if len(top.names) > 2 and len(set(top.names[1:])) == 1 and len(rows) > at + 2:
        # pandas' pivot_table: the values' name, the labels, and then the name of the rows.
        top, below = _named_by(rows, at + 1), without_trailing_blanks(rows[at + 2])
        if len(below) == 1:
            top = replace(top, names=[*below, *top.names[1:]], lines_below=1)
    labels = [row[options.skip_columns] for row in top.data(rows) if row[options.skip_columns :]]
    fractions = [label for label in labels if re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*", label)]
    if labels and len(fractions) > len(labels) / 3 and top.names[0]:
        raise InputError(
            f"{what} has values such as {fractions[0]!r} where its rows' labels would be. Use "
            "--layout matrix for rows without labels, or leave the labels' own name blank."
        )
    return top


def matrix_top(rows: Rows, wanted: Wanted, options: ReadOptions, what: str) -> Top:
    width, skipped = usual_width(rows)[0], options.skip_columns
    first = without_trailing_blanks(rows[0])[skipped:]
    has_text = not any(map(is_number, first[1:])) and any(map(is_number, rows[-1][skipped:]))
    is_header = first[1:] and (has_text or ascends(first[1:]) or counts_from_zero(first))
    if options.header == "no" or (options.header == "auto" and not is_header):
        return Top([""] * skipped + [str(n + 1) for n in range(width - skipped)])
    top = _named_by(rows, 0)
    if plain(top.names[skipped]) in ("", *USUAL["user_col"]):
        raise InputError(f"{what} has a column of row labels. Use --layout wide for it.")
    return top

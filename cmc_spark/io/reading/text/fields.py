"""Splitting lines into fields, with quotes as in RFC 4180."""

import csv
import re
from collections.abc import Iterable, Iterator

from cmc_spark.io.reading.text.head import MAX_LINE_BYTES

SPACES = " "  # as a delimiter, any run of blanks
OPEN_QUOTE = "a quote that is never closed"
STRAY_QUOTE = "text after a closing quote"
# The csv module takes a single character, so this one stands in for longer delimiters.
_STAND_IN = "\x1f"


class QuoteError(ValueError):
    pass


def _quoted_fields(line: str, delimiter: str) -> list[str]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if "end of data" in str(error):
            raise QuoteError(OPEN_QUOTE) from None
    blanks = " " if delimiter == "\t" else " \t"
    unpadded = re.sub(f'"[{blanks}]+(?={re.escape(delimiter)}|$)', '"', line)
    if unpadded == line:
        raise QuoteError(STRAY_QUOTE)
    return _quoted_fields(unpadded, delimiter)


def split_fields(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == SPACES else delimiter)
    if delimiter == SPACES:
        return _quoted_fields(line.strip().replace("\t", " "), delimiter)
    if len(delimiter) == 1:
        return _quoted_fields(line, delimiter)
    fields = _quoted_fields(line.replace(delimiter, _STAND_IN), _STAND_IN)
    return [field.replace(_STAND_IN, delimiter) for field in fields]


def trimmed_fields(line: str, delimiter: str) -> list[str]:
    """The fields without padding; none where the quotes are wrong."""
    try:
        return [field.strip() for field in split_fields(line, delimiter)]
    except QuoteError:
        return []


def without_trailing_blanks(fields: list[str]) -> list[str]:
    filled = [position for position, field in enumerate(fields) if field]
    return fields[: filled[-1] + 1] if filled else []


def _is_open(text: str, delimiter: str) -> bool:
    try:
        split_fields(text, delimiter)
    except QuoteError as error:
        return str(error) == OPEN_QUOTE
    return False


def records(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """Join the lines that a quoted line break has parted."""
    pending: list[str] = []
    for line in lines:
        if pending:
            pending.append(line)
            if '"' in line and not _is_open('"' + line, delimiter):
                yield "\n".join(pending)
                pending = []
        elif '"' in line and _is_open(line, delimiter):
            pending = [line]
        else:
            yield line
    yield from pending

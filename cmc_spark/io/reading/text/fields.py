"""Splitting lines into fields, under each way of quoting them."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from cmc_spark.io.reading.text.first_lines import MAX_LINE_BYTES

SPACES = " "  # as a delimiter, any run of blanks
QUOTES = ("rfc4180", "backslash", "none")
OPEN_QUOTE = "a quote that is never closed"
STRAY_QUOTE = "text after a closing quote"
# The csv module takes a single character, so this one stands in for longer delimiters.
_STAND_IN = "\x1f"


class FieldError(ValueError):
    """Its text follows "a line with"."""


def _fields(line: str, delimiter: str, escape: str | None) -> list[str]:
    """Parse with `csv`, which unlike Arrow's and Spark's readers reports a wrong quote."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    try:
        return next(
            csv.reader(
                [line], delimiter=delimiter, escapechar=escape, skipinitialspace=True, strict=True
            )
        )
    except csv.Error as error:
        if "end of data" in str(error):
            raise FieldError(OPEN_QUOTE) from None
    blanks = " " if delimiter == "\t" else " \t"
    unpadded = re.sub(f'"[{blanks}]+(?={re.escape(delimiter)}|$)', '"', line)
    if unpadded == line:
        raise FieldError(STRAY_QUOTE)
    return _fields(unpadded, delimiter, escape)


@dataclass(frozen=True)
class Splitter:
    delimiter: str
    quotes: str = QUOTES[0]

    @property
    def marks(self) -> str:
        """Return the characters without which a line splits at every delimiter."""
        return {"rfc4180": '"', "backslash": '"\\', "none": ""}[self.quotes]

    def split(self, line: str) -> list[str]:
        delimiter = self.delimiter
        if not any(mark in line for mark in self.marks):
            return line.split(None if delimiter == SPACES else delimiter)
        escape = "\\" if self.quotes == "backslash" else None
        if escape:
            # As in Spark, a backslash escapes only a quote, a delimiter or itself.
            escaped = rf'(\\["\\{re.escape(delimiter[0])}])|\\'
            line = re.sub(escaped, lambda found: found[1] or "\\\\", line)
        if delimiter == SPACES:
            return _fields(line.strip().replace("\t", " "), delimiter, escape)
        if len(delimiter) == 1:
            return _fields(line, delimiter, escape)
        fields = _fields(line.replace(delimiter, _STAND_IN), _STAND_IN, escape)
        return [field.replace(_STAND_IN, delimiter) for field in fields]

    def trimmed(self, line: str) -> list[str]:
        """Return the fields without padding; none where the quotes are wrong."""
        try:
            return [field.strip() for field in self.split(line)]
        except FieldError:
            return []

    def _is_open(self, text: str) -> bool:
        try:
            self.split(text)
        except FieldError as error:
            return str(error) == OPEN_QUOTE
        return False

    def records(self, lines: Iterable[str]) -> Iterator[str]:
        """Join the lines that a quoted line break has parted."""
        pending: list[str] = []
        for line in lines:
            if pending:
                pending.append(line)
                if '"' in line and not self._is_open('"' + line):
                    yield "\n".join(pending)
                    pending = []
            elif '"' in line and self._is_open(line):
                pending = [line]
            else:
                yield line
        yield from pending


def without_trailing_blanks(fields: list[str]) -> list[str]:
    filled = [position for position, field in enumerate(fields) if field]
    return fields[: filled[-1] + 1] if filled else []

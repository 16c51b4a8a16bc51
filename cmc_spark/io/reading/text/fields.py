"""Splitting lines into fields with Arrow's CSV reader, under each way of quoting them.

That reader takes a wrong quote silently, and would merge rows. So a pattern checks the lines first.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from cmc_spark.matrix.arrow import lists, to_numpy
from cmc_spark.matrix.records import Array

SPACES = " "  # as a delimiter, any run of blanks
QUOTES = ("rfc4180", "backslash", "none")
OPEN_QUOTE = "a quote that is never closed"
STRAY_QUOTE = "text after a closing quote"
LINES_PER_BATCH = 10_000
# Arrow takes a delimiter of one byte, so this one stands in for longer ones.
_STAND_IN = "\x1f"


def _followed_by(lines: pa.Array, end: str) -> pa.Array:
    return pc.binary_join_element_wise(lines, "", end)


def _matches(lines: pa.Array, pattern: str) -> Array:
    return to_numpy(pc.match_substring_regex(lines, f"(?s){pattern}"))


@dataclass(frozen=True)
class Splitter:
    delimiter: str
    quotes: str = QUOTES[0]

    @property
    def _separator(self) -> str:
        return self.delimiter if len(self.delimiter.encode()) == 1 else _STAND_IN

    @property
    def _blank(self) -> str:
        return " " if self.delimiter == "\t" else "[ \t]"

    @property
    def _opened(self) -> str:
        """Return the pattern of a quoted field without its closing quote."""
        return r'"(?:[^"\\]|\\.|"")*' if self.quotes == "backslash" else '"(?:[^"]|"")*'

    @property
    def _field(self) -> str:
        """Return the pattern of a field and its separator. The groups lack a quote's padding."""
        separator, blank = f"\\x{ord(self._separator):02x}", self._blank
        escaped, special = (r"|\\.", r"\\") if self.quotes == "backslash" else ("", "")
        first = f'(?:[^"{separator}{special} \t]{escaped})'
        plain = f"(?:{first}(?:[^{separator}{special}]{escaped})*)?"
        return f'{blank}*(?:({self._opened}"){blank}*|({plain})){separator}'

    def _in_arrows_dialect(self, lines: pa.Array) -> pa.Array:
        """Return the lines with a separator of one byte, which also ends the last field."""
        if self.delimiter == SPACES:
            lines = pc.replace_substring(pc.utf8_trim_whitespace(lines), "\t", SPACES)
        elif self.delimiter != self._separator:
            lines = pc.replace_substring(lines, self.delimiter, self._separator)
        if self.quotes == "backslash":
            # As in Spark, a backslash escapes only a quote, a delimiter or itself.
            escapes = rf'(\\["\\{re.escape(self._separator)}])|(\\)'
            lines = pc.replace_substring_regex(lines, escapes, r"\1\2\2")
        return _followed_by(lines, self._separator)

    def is_open(self, lines: pa.Array) -> Array:
        """Tell which lines end within quotes."""
        pattern = f"^(?:{self._field})*{self._blank}*{self._opened}$"
        return _matches(self._in_arrows_dialect(lines), pattern) & (self.quotes != "none")

    def _read(self, lines: pa.Array, width: int) -> tuple[pa.Table, dict[int, list[int]]]:
        """Return the lines that have so many fields, and the others' positions by their widths."""
        others, names = defaultdict(list), [*map(str, range(width))]

        def set_aside(row: csv.InvalidRow) -> str:
            others[row.actual_columns].append(row.number - 1)
            return "skip"

        text = pc.binary_join(lists(np.array([len(lines)]), _followed_by(lines, "\n")), "")
        data = text[0].as_buffer()
        table = csv.read_csv(
            data,
            csv.ReadOptions(use_threads=False, block_size=data.size + 1, column_names=names),
            csv.ParseOptions(
                delimiter=self._separator,
                escape_char=self.quotes == "backslash" and "\\",
                newlines_in_values=True,
                invalid_row_handler=set_aside,
            ),
            csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )
        return table, others

    def _tables(self, lines: pa.Array, at: Array) -> Iterator[tuple[Array, pa.Table]]:
        """Yield some of the lines by their numbers of fields: their positions, and those fields."""
        if not len(at):
            return
        usual = np.bincount(to_numpy(pc.count_substring(lines, self._separator))[at]).argmax()
        table, others = self._read(lines.take(at), int(usual) + 1)
        yield np.delete(at, [n for own in others.values() for n in own]), table
        for width, own in others.items():
            yield at[own], self._read(lines.take(at[own]), width)[0]

    def _read_quoted(self, lines: pa.Array) -> pa.ListArray:
        lines = self._in_arrows_dialect(lines)
        is_sound = _matches(lines, f"^(?:{self._field})*$")
        padding = f'{self._blank}"|"{self._blank}' + "|  " * (self.delimiter == SPACES)
        if _matches(lines, padding).any():
            separator = self._separator.replace("\\", "\\\\")
            lines = pc.replace_substring_regex(lines, f"(?s){self._field}", rf"\1\2{separator}")
        widths, firsts, strides = np.zeros((3, len(lines)), int)
        chunks, n_fields = [], 0
        for at, table in self._tables(lines, np.flatnonzero(is_sound)):
            widths[at], strides[at] = table.num_columns - 1, len(at)
            firsts[at] = n_fields + np.arange(len(at))
            chunks += [chunk for column in table.itercolumns() for chunk in column.chunks]
            n_fields += len(at) * table.num_columns
        # The tables lie column after column, and the result line after line.
        line = np.repeat(np.arange(len(lines)), widths)
        place = np.arange(len(line)) - (np.cumsum(widths) - widths)[line]
        fields = pa.chunked_array(chunks, pa.string()).combine_chunks()
        fields = fields.take(firsts[line] + place * strides[line])
        if self.delimiter != self._separator:
            fields = pc.replace_substring(fields, self._separator, self.delimiter)
        return lists(widths, fields)

    def split(self, lines: pa.Array) -> pa.ListArray:
        """Return each line's fields without their padding, and none where its quotes are wrong."""
        marks = {"rfc4180": '"', "backslash": '"\\', "none": ""}[self.quotes]
        if any(pc.any(pc.match_substring(lines, mark)).as_py() for mark in marks):
            split = self._read_quoted(lines)
        elif self.delimiter == SPACES:
            split = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
        else:
            # The reader has a cost for each column, which a matrix's 200,000 would make felt.
            split = pc.split_pattern(lines, self.delimiter)
        return lists(to_numpy(split.value_lengths()), pc.utf8_trim_whitespace(split.flatten()))

    def rows(self, lines: Iterable[str]) -> list[list[str]]:
        return self.split(pa.array(list(lines), pa.string())).to_pylist()

    def records(self, lines: Iterable[str]) -> Iterator[str]:
        """Join the lines that a quoted line break has parted."""
        lines, pending = iter(lines), list[str]()
        while part := list(islice(lines, LINES_PER_BATCH)):
            alone = pa.array(part, pa.string())
            within_quotes = pc.binary_join_element_wise('"', alone, "")
            for line, opens, stays_open in zip(
                part, self.is_open(alone), self.is_open(within_quotes), strict=True
            ):
                is_unfinished = stays_open if pending else opens
                pending.append(line)
                if not is_unfinished:
                    yield "\n".join(pending)
                    pending = []
        yield from pending


def without_trailing_blanks(fields: list[str]) -> list[str]:
    filled = [position for position, field in enumerate(fields) if field]
    return fields[: filled[-1] + 1] if filled else []

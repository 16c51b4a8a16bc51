"""Parsing batches of lines on an executor. A malformed line comes back as a row that says why."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.io.reading.names import plain
from cmc_spark.io.reading.text import objects
from cmc_spark.io.reading.text.detection import BLOCK_HEADING
from cmc_spark.io.reading.text.dialect import Dialect
from cmc_spark.io.reading.text.fields import (
    OPEN_QUOTE,
    STRAY_QUOTE,
    Splitter,
    without_trailing_blanks,
)
from cmc_spark.io.reading.text.first_lines import MAX_LINE_BYTES
from cmc_spark.io.reading.text.sampling import TRUTH_WORDS, is_number
from cmc_spark.local.checks import MISSING_WORDS, NUMBER
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.records import Array

UNDECODABLE = "bytes that are not valid in its encoding"
TOO_LONG = f"more than {MAX_LINE_BYTES:,} bytes"
WRONG_WIDTH = "another number of fields than the first lines"
NOT_A_NUMBER = "a value that is not a number"
OTHER_HEADER = "another header than the first file"
DAMAGED = "damaged compression"
SWALLOWS = "a quote that spans what look like whole rows"
NO_HEADING = 'no "item:" line above it'
CELLS_PER_BATCH = 500_000
SHOWN_CHARACTERS = 200


def parsed_schema(dialect: Dialect) -> pa.Schema:
    """Return the fields (row, column and value if wide), then what is known of a malformed line."""
    width = 3 if dialect.is_matrix else len(dialect.names)
    texts = [*(f"field_{n}" for n in range(width)), "problem", "line"]
    return pa.schema([*((name, pa.string()) for name in texts), ("file", pa.int64())])


def _with_decimal_point(values: pa.Array, decimal: str) -> pa.Array:
    values = pc.replace_substring(values, "\u2212", "-")
    truth = pc.index_in(pc.utf8_lower(values), pa.array(TRUTH_WORDS))
    if truth.null_count < len(values):
        values = pc.coalesce(truth.cast(pa.string()), values)
    # Unlike a point or a comma, a space between thousands has only one meaning.
    values = pc.replace_substring_regex(values, "[ \u00a0\u202f](\\d{3})\\b", "\\1")
    if decimal == "auto":
        return values
    mark, grouping = (",", ".") if decimal == "comma" else (".", ",")
    grouped = rf"^[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?$"
    # A grouping mark anywhere else becomes a character that no number has.
    kept = pc.replace_substring(values, grouping, "_")
    is_grouped = pc.match_substring_regex(values, grouped)
    ungrouped = pc.if_else(is_grouped, pc.replace_substring(values, grouping, ""), kept)
    return pc.replace_substring(ungrouped, mark, ".")


def _is_no_number(values: pa.Array) -> Array:
    is_missing = pc.is_in(pc.utf8_lower(values), pa.array(MISSING_WORDS))
    return ~to_numpy(pc.or_(is_missing, pc.match_substring_regex(values, NUMBER)))


class FileParser:
    """Parses consecutive lines of one file."""

    def __init__(self, dialect: Dialect, file: int, start: int, heading: str | None) -> None:
        self.dialect, self.file, self.schema = dialect, file, parsed_schema(dialect)
        above_data = dialect.title_lines + (dialect.header is not None) + dialect.lines_below_header
        self.preamble, self.heading, self.n_rows = above_data * (start == 0), heading, 0
        self.malformed: list[tuple[str, str]] = []

    def refuse(self, problem: str, line: str) -> None:
        self.malformed.append((problem, line[:SHOWN_CHARACTERS]))

    def decoded(self, raw: pa.Array) -> pa.Array:
        if self.dialect.encoding == "utf-8":
            try:
                return raw.cast(pa.string())
            except pa.ArrowInvalid:
                pass
        lines = []
        for line in raw.to_pylist():
            try:
                lines.append(line.decode(self.dialect.encoding))
            except UnicodeDecodeError:
                lines.append(line.decode(self.dialect.encoding, "backslashreplace"))
                self.refuse(UNDECODABLE, lines[-1])
        return pa.array(lines, pa.string())

    def _after_preamble(self, lines: pa.Array) -> pa.Array:
        start, header = 0, self.dialect.header
        while self.preamble and start < len(lines):
            line, start = lines[start].as_py().lstrip("\ufeff"), start + 1
            self.preamble -= bool(line.strip())
            is_header = line.strip() and self.preamble == self.dialect.lines_below_header
            if is_header and header is not None:
                found = without_trailing_blanks(self.dialect.splitter.rows([line])[0])
                if list(map(plain, found)) != list(map(plain, header)):
                    self.refuse(OTHER_HEADER, line)
        return lines[start:]

    def _split(self, lines: pa.Array) -> pa.Array:
        dialect = self.dialect
        if dialect.layout == "json":
            rows = [objects.object_fields(line, dialect.names) for line in lines.to_pylist()]
            split = pa.array(rows, pa.list_(pa.string()))
            self._without(lines, to_numpy(split.is_null()), objects.NOT_AN_OBJECT)
            return split.fill_null([])
        split = dialect.splitter.split(lines)
        misquoted = lines.filter(to_numpy(split.value_lengths()) == 0)
        is_open = dialect.splitter.is_open(misquoted)
        self._without(misquoted, is_open, OPEN_QUOTE)
        self._without(misquoted, ~is_open, STRAY_QUOTE)
        if dialect.is_quoting_guessed:
            records = lines.filter(pc.match_substring(lines, "\n")).to_pylist()
            for record in filter(self._swallows_rows, records):
                self.refuse(SWALLOWS, record)
        return split

    def _swallows_rows(self, record: str) -> bool:
        dialect = self.dialect
        rows = Splitter(dialect.splitter.delimiter, "none").rows(record.split("\n"))
        whole = (row for row in rows if len(row) == len(dialect.names))
        return sum(all(row[n] and is_number(row[n]) for n in dialect.numbers) for row in whole) > 1

    def _refuse_open_ids(self, lines: pa.Array, columns: list[pa.Array]) -> None:
        """Refuse ids with an unclosed quote, where the file quotes its fields."""
        splitter = self.dialect.splitter
        if (
            self.dialect.is_quoting_guessed
            and splitter.quotes == "none"
            and splitter.delimiter in ",;"
        ):
            for n in self.dialect.ids:
                is_open = pc.match_substring_regex(columns[n], '^"[^"]*$')
                self._without(lines, to_numpy(is_open), OPEN_QUOTE)

    def _under_headings(self, lines: pa.Array) -> pa.Array:
        """Return the other lines, each with its heading's id as a first field."""
        lines = lines.filter(pc.not_equal(pc.utf8_trim_whitespace(lines), ""))
        is_heading = to_numpy(pc.match_substring_regex(lines, BLOCK_HEADING))
        found = pc.replace_substring_regex(lines.filter(is_heading), BLOCK_HEADING, "\\1")
        headings = pa.concat_arrays([pa.array([self.heading], pa.string()), found])
        self.heading = headings[-1].as_py()
        owner, lines = headings.take(np.cumsum(is_heading)[~is_heading]), lines.filter(~is_heading)
        has_owner = self._without(lines, to_numpy(owner.is_null()), NO_HEADING)
        return pc.binary_join_element_wise(owner, lines, ",").filter(has_owner)

    def _without(self, lines: pa.Array, is_bad: Array, problem: str) -> Array:
        for line in lines.filter(is_bad).to_pylist():
            self.refuse(problem, line)
        return ~is_bad

    def _columns(self, lines: pa.Array) -> list[pa.Array]:
        dialect, width = self.dialect, len(self.dialect.names)
        is_long = to_numpy(pc.binary_length(lines)) > MAX_LINE_BYTES
        lines = lines.filter(self._without(lines, is_long, TOO_LONG))
        lines = pc.utf8_trim(lines, "\ufeff\x1a")
        lines = self._under_headings(lines) if dialect.layout == "blocks" else lines
        split = self._split(lines)
        fields, ends = split.flatten(), to_numpy(split.offsets)
        filled = np.append(0, np.cumsum(to_numpy(pc.binary_length(fields)) > 0))
        starts, ends = ends[:-1], ends[1:]
        has_text = filled[ends] > filled[starts]
        if dialect.layout == "matrix":
            has_text |= ends - starts >= max(width, 2)  # a user without ratings keeps a number
        has_extra = filled[ends] > filled[np.minimum(starts + width, ends)]
        is_bad = has_text & (has_extra | (ends - starts < width))
        kept = has_text & self._without(lines, is_bad, WRONG_WIDTH)
        lines, starts = lines.filter(kept), starts[kept]

        if dialect.is_matrix:
            columns = self._cells(fields, starts)
        else:
            columns = [fields.take(starts + n) for n in range(width)]
            self._refuse_open_ids(lines, columns)
        for n in [2] if dialect.is_matrix and dialect.numbers else dialect.numbers:
            columns[n] = _with_decimal_point(columns[n], dialect.decimal)
            is_bad = _is_no_number(columns[n]).reshape(len(lines), -1 if len(lines) else 1)
            self._without(lines, is_bad.sum(axis=1) > 0, NOT_A_NUMBER)
        return columns

    def _cells(self, fields: pa.Array, starts: Array) -> list[pa.Array]:
        dialect, kept = self.dialect, np.array(self.dialect.value_columns)
        if dialect.layout == "wide":
            labels = fields.take(starts + dialect.skipped_columns)
        else:
            labels = pa.array(self.n_rows + 1 + np.arange(len(starts))).cast(pa.string())
            self.n_rows += len(starts)
        row, column = np.repeat(np.arange(len(starts)), len(kept)), np.tile(kept, len(starts))
        return [
            labels.take(row),
            pa.array(dialect.names).take(column),
            fields.take(starts[row] + column),
        ]

    def parse(self, lines: pa.Array) -> Iterator[pa.RecordBatch]:
        lines, step = self._after_preamble(lines), CELLS_PER_BATCH // len(self.dialect.names)
        for start in range(0, len(lines), step):
            columns = self._columns(lines[start : start + step])
            blanks = [pa.nulls(len(columns[0]), field.type) for field in list(self.schema)[-3:-1]]
            file = np.full(len(columns[0]), self.file)
            yield pa.record_batch([*columns, *blanks, file], schema=self.schema)
        if self.malformed:
            rows = [
                {"problem": why, "line": line, "file": self.file} for why, line in self.malformed
            ]
            yield pa.RecordBatch.from_pylist(rows, schema=self.schema)
            self.malformed = []

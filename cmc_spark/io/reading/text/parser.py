"""Parsing batches of lines on an executor. A malformed line comes back as a row that says why."""

import bz2
import gzip
import zlib
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.core.matrix.cells import Array
from cmc_spark.io.reading.names import plain
from cmc_spark.io.reading.text.dialect import Dialect
from cmc_spark.io.reading.text.fields import (
    SPACES,
    QuoteError,
    records,
    split_fields,
    trimmed_fields,
    without_trailing_blanks,
)
from cmc_spark.io.reading.text.head import LINE_BREAK, MAX_LINE_BYTES, compression, encoding_of
from cmc_spark.stages.arrow import Batches, to_numpy
from cmc_spark.stages.columns import MISSING_WORDS, NUMBER

UNDECODABLE = "bytes that are not valid in its encoding"
TOO_LONG = f"more than {MAX_LINE_BYTES:,} bytes"
WRONG_WIDTH = "another number of fields than the first lines"
NOT_A_NUMBER = "a value that is not a number"
OTHER_HEADER = "another header than the first file"
DAMAGED = "damaged compression"
CELLS_PER_BATCH = 500_000
SHOWN_CHARACTERS = 200


def parsed_schema(dialect: Dialect) -> pa.Schema:
    """The fields (row, column and value if wide), then what is known of a malformed line."""
    width = 3 if dialect.is_wide else len(dialect.names)
    texts = [*(f"field_{n}" for n in range(width)), "problem", "line"]
    return pa.schema([*((name, pa.string()) for name in texts), ("file", pa.int64())])


def _with_decimal_point(values: pa.Array, decimal: str) -> pa.Array:
    values = pc.replace_substring(values, "\u2212", "-")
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


class _FileParser:
    """Parses consecutive lines of one file."""

    def __init__(self, dialect: Dialect, file: int, from_start: bool) -> None:
        self.dialect, self.file, self.schema = dialect, file, parsed_schema(dialect)
        self.preamble = (dialect.title_lines + (dialect.header is not None)) * from_start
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
            if not self.preamble and header is not None:
                found = without_trailing_blanks(trimmed_fields(line, self.dialect.delimiter))
                if list(map(plain, found)) != list(map(plain, header)):
                    self.refuse(OTHER_HEADER, line)
        return lines[start:]

    def _split(self, lines: pa.Array) -> pa.Array:
        delimiter = self.dialect.delimiter
        if not pc.any(pc.match_substring(lines, '"')).as_py():
            if delimiter == SPACES:
                return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
            return pc.split_pattern(lines, delimiter)
        rows = []
        for line in lines.to_pylist():
            try:
                rows.append(split_fields(line, delimiter))
            except QuoteError as error:
                rows.append([])
                self.refuse(str(error), line)
        return pa.array(rows, pa.list_(pa.string()))

    def _without(self, lines: pa.Array, is_bad: Array, problem: str) -> Array:
        for line in lines.filter(is_bad).to_pylist():
            self.refuse(problem, line)
        return ~is_bad

    def _columns(self, lines: pa.Array) -> list[pa.Array]:
        dialect, width = self.dialect, len(self.dialect.names)
        is_long = to_numpy(pc.binary_length(lines)) > MAX_LINE_BYTES
        lines = lines.filter(self._without(lines, is_long, TOO_LONG))
        split = self._split(pc.utf8_trim(lines, "\ufeff\x1a"))
        fields, ends = pc.utf8_trim_whitespace(split.flatten()), to_numpy(split.offsets)
        filled = np.append(0, np.cumsum(to_numpy(pc.binary_length(fields)) > 0))
        starts, ends = ends[:-1], ends[1:]
        has_text = filled[ends] > filled[starts]
        has_extra = filled[ends] > filled[np.minimum(starts + width, ends)]
        is_bad = has_text & (has_extra | (ends - starts < width))
        kept = has_text & self._without(lines, is_bad, WRONG_WIDTH)
        lines, starts = lines.filter(kept), starts[kept]

        if dialect.is_wide:
            position = np.tile(np.arange(1, width), len(starts))
            start = np.repeat(starts, width - 1)
            labels = pa.array(dialect.names).take(position)
            columns = [fields.take(start), labels, fields.take(start + position)]
        else:
            columns = [fields.take(starts + n) for n in range(width)]
        for n in [2] if dialect.is_wide and dialect.numbers else dialect.numbers:
            columns[n] = _with_decimal_point(columns[n], dialect.decimal)
            is_bad = _is_no_number(columns[n]).reshape(len(lines), -1 if len(lines) else 1)
            self._without(lines, is_bad.sum(axis=1) > 0, NOT_A_NUMBER)
        return columns

    def parse(self, lines: pa.Array) -> Iterator[pa.RecordBatch]:
        lines, step = self._after_preamble(lines), CELLS_PER_BATCH // len(self.dialect.names)
        for start in range(0, len(lines), step):
            columns = self._columns(lines[start : start + step])
            blanks = [pa.nulls(len(columns[0]), field.type) for field in list(self.schema)[-3:]]
            yield pa.record_batch([*columns, *blanks], schema=self.schema)
        if self.malformed:
            rows = [{"problem": why, "line": one, "file": self.file} for why, one in self.malformed]
            yield pa.RecordBatch.from_pylist(rows, schema=self.schema)
            self.malformed = []


def parse_lines(dialect: Dialect, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Batches hold "file", "from_start" (whether of the file's first split) and "content"."""
    parser, current = None, None
    for batch in batches:
        files, from_start = to_numpy(batch.column("file")), to_numpy(batch.column("from_start"))
        changes = np.flatnonzero((np.diff(files) != 0) | np.diff(from_start)) + 1
        for start, stop in pairwise([0, *changes.tolist(), len(files)] if len(files) else []):
            key = int(files[start]), bool(from_start[start])
            if parser is None or key != current:
                parser, current = _FileParser(dialect, *key), key
            yield from parser.parse(parser.decoded(batch.column("content")[start:stop]))


def _whole_text(parser: _FileParser, data: bytes) -> str:
    try:
        unpack = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(compression(data) or "")
        data = unpack(data) if unpack else data
        return data.decode(encoding_of(data[:10_000], parser.dialect.encoding))
    except UnicodeDecodeError as error:
        around = data[data.rfind(b"\n", 0, error.start) + 1 :].partition(b"\n")[0]
        parser.refuse(UNDECODABLE, around.decode(error.encoding, "backslashreplace"))
    except (OSError, EOFError, ValueError, zlib.error) as error:
        parser.refuse(DAMAGED, str(error))
    return ""


def parse_files(dialect: Dialect, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Like `parse_lines`, where "content" is a whole file."""
    for batch in batches:
        for file, data in zip(batch.column("file"), batch.column("content"), strict=True):
            parser = _FileParser(dialect, file.as_py(), from_start=True)
            lines = records(LINE_BREAK.split(_whole_text(parser, data.as_py())), dialect.delimiter)
            while part := list(islice(lines, 10_000)):
                yield from parser.parse(pa.array(part, pa.string()))

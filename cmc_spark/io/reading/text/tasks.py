"""What a task does with its lines, or with its whole files."""

import bz2
import gzip
import zlib
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa

from cmc_spark.io.reading.text import objects
from cmc_spark.io.reading.text.dialect import Dialect
from cmc_spark.io.reading.text.fields import LINES_PER_BATCH
from cmc_spark.io.reading.text.first_lines import LINE_BREAK, compression
from cmc_spark.io.reading.text.parser import DAMAGED, UNDECODABLE, FileParser
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.spark.engine.arrow import Batches


def parse_lines(
    dialect: Dialect, headings: dict[tuple[int, int], str], batches: Batches
) -> Iterator[pa.RecordBatch]:
    """Parse batches that hold "file", the "start" of the split, and "content".

    `headings` has the "item:" that is in force where a split starts.
    """
    parser, current = None, None
    for batch in batches:
        files, starts = to_numpy(batch.column("file")), to_numpy(batch.column("start"))
        changes = np.flatnonzero((np.diff(files) != 0) | (np.diff(starts) != 0)) + 1
        for start, stop in pairwise([0, *changes.tolist(), len(files)] if len(files) else []):
            key = int(files[start]), int(starts[start])
            if parser is None or key != current:
                parser, current = FileParser(dialect, *key, headings.get(key)), key
            yield from parser.parse(parser.decoded(batch.column("content")[start:stop]))


def _whole_text(parser: FileParser, data: bytes) -> str:
    try:
        unpack = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(compression(data) or "")
        data = unpack(data) if unpack else data
        return data.decode(parser.dialect.encoding)
    except UnicodeDecodeError as error:
        around = data[data.rfind(b"\n", 0, error.start) + 1 :].partition(b"\n")[0]
        parser.refuse(UNDECODABLE, around.decode(error.encoding, "backslashreplace"))
    except (OSError, EOFError, ValueError, zlib.error) as error:
        parser.refuse(DAMAGED, str(error))
    return ""


def parse_files(dialect: Dialect, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Parse batches as `parse_lines` does, where "content" is a whole file."""
    for batch in batches:
        for file, data in zip(batch.column("file"), batch.column("content"), strict=True):
            parser = FileParser(dialect, file.as_py(), 0, None)
            text = _whole_text(parser, data.as_py())
            lines = (
                objects.array_elements(text) if dialect.is_array else iter(LINE_BREAK.split(text))
            )
            lines = lines if dialect.layout == "json" else dialect.splitter.records(lines)
            while part := list(islice(lines, LINES_PER_BATCH)):
                yield from parser.parse(pa.array(part, pa.string()))
            yield from parser.parse(pa.array([], pa.string()))  # a fault may have left no line

"""Blocks cached in a DataFrame, one per partition.

A block travels as the rows of a binary column. The rows are small because Spark sizes its cache
and Arrow batches by their number. This encoding lives only in the cache, never in a saved model.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.core.matrix.collection import Blocks, Sums, add_up
from cmc_spark.stages import runtime
from cmc_spark.stages.arrow import Batches, batches_of, to_frame, to_numpy

T = TypeVar("T")
R = TypeVar("R")
CHUNKS = "number int, remaining int, chunk binary"
CHUNK_BYTES = 2_048
FAN_IN = 16


def encode(number: int, value: Any) -> Iterator[pa.RecordBatch]:
    data = pa.py_buffer(pickle.dumps(value, protocol=5))
    n_chunks, step = -(-data.size // CHUNK_BYTES), 4_096
    for first in range(0, n_chunks, step):
        part = data[first * CHUNK_BYTES : (first + step) * CHUNK_BYTES]
        offsets = np.append(np.arange(0, part.size, CHUNK_BYTES), part.size).astype(np.int32)
        size = len(offsets) - 1
        chunks = pa.Array.from_buffers(pa.binary(), size, [None, pa.py_buffer(offsets), part])
        remaining = (n_chunks - 1 - first - np.arange(size)).astype(np.int32)
        columns = [np.full(size, number, np.int32), remaining, chunks]
        yield pa.record_batch(columns, names=["number", "remaining", "chunk"])


def decode(batches: Batches) -> Iterator[tuple[int, Any]]:
    pending = bytearray()
    for batch in batches:
        chunks = batch.column("chunk").cast(pa.binary())
        _, offset_buffer, data = chunks.buffers()
        offsets = np.frombuffer(offset_buffer, np.int32, len(chunks) + 1, 4 * chunks.offset)
        start = offsets[0]
        for last in np.flatnonzero(to_numpy(batch.column("remaining")) == 0).tolist():
            pending += memoryview(data)[start : offsets[last + 1]]
            value, pending, start = pickle.loads(pending), bytearray(), offsets[last + 1]
            yield batch.column("number")[last].as_py(), value
        pending += memoryview(data)[start : offsets[-1]]


def _summed(function: Callable[[Any], Sums]) -> Callable[[Batches], Iterator[pa.RecordBatch]]:
    def add(batches: Batches) -> Iterator[pa.RecordBatch]:
        sums: Sums = {}
        numbers = []
        for number, value in decode(batches):
            sums = add_up([sums, function(value)])
            numbers.append(number)
        if numbers:
            yield from encode(min(numbers), sums)

    return add


def _fetch(chunks: DataFrame) -> Iterable[Any]:
    """Collect results that are each bounded by the shorter side or by a sample's size."""
    parts: dict[int, list[bytes]] = {}
    for number, _, chunk in chunks.collect():
        parts.setdefault(number, []).append(chunk)
    return (pickle.loads(b"".join(parts.pop(number))) for number in sorted(parts))


@dataclass(frozen=True)
class SparkBlocks(Blocks[T]):
    chunks: DataFrame
    size: int

    def total(self, function: Callable[[T], Sums]) -> Sums:
        tasks = min(self.size, max(runtime.parallelism(self.chunks.sparkSession), 2))
        sums = self.chunks.coalesce(tasks).mapInArrow(_summed(function), CHUNKS)
        if tasks > 2:
            # Summing in a tree keeps a large cluster's results off the driver.
            while tasks > 1:
                tasks = -(-tasks // FAN_IN)
                shuffled = sums.repartition(tasks, "number")
                ordered = shuffled.sortWithinPartitions("number", F.desc("remaining"))
                sums = ordered.mapInArrow(_summed(lambda part: part), CHUNKS)
        return add_up(_fetch(sums))

    def _mapped(self, function: Callable[[T], Any]) -> DataFrame:
        def apply(batches: Batches) -> Iterator[pa.RecordBatch]:
            for number, value in decode(batches):
                yield from encode(number, function(value))

        return self.chunks.mapInArrow(apply, CHUNKS)

    def gather(self, function: Callable[[T], R]) -> list[R]:
        return list(_fetch(self._mapped(function)))

    def derive(self, function: Callable[[T], R]) -> Blocks[R]:
        return SparkBlocks(self._mapped(function).persist(), self.size)

    def release(self) -> None:
        self.chunks.unpersist()


def blocks_to_frame(
    spark: SparkSession, blocks: Blocks[T], function: Callable[[T], pa.Table], schema: pa.Schema
) -> DataFrame:
    """One table per block, as a DataFrame."""
    if not isinstance(blocks, SparkBlocks):
        return to_frame(spark, pa.concat_tables(blocks.gather(function)).cast(schema))

    def unpack(batches: Batches) -> Iterator[pa.RecordBatch]:
        for _, block in decode(batches):
            table = function(block).cast(schema)
            yield from batches_of(table, 0, table.num_rows)

    return blocks.chunks.mapInArrow(unpack, from_arrow_schema(schema))

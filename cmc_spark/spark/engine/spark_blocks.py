"""Blocks in a DataFrame, one per partition."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.matrix.collection import Blocks, add_up
from cmc_spark.spark.engine.arrow import Batches, batches_of, to_frame
from cmc_spark.spark.engine.transport import CHUNKS, decode, encode, fetch

T = TypeVar("T")
R = TypeVar("R")
Reader = Callable[[Batches], Iterator[tuple[int, Any]]]
FAN_IN = 16


def _stored(batches: Batches) -> Iterator[tuple[int, Any]]:
    return ((number, value) for number, _, value in decode(batches))


def _summed(read: Reader) -> Callable[[Batches], Iterator[pa.RecordBatch]]:
    def add(batches: Batches) -> Iterator[pa.RecordBatch]:
        sums, numbers = None, []
        for number, value in read(batches):
            sums = add_up([sums, value])
            numbers.append(number)
        if numbers:
            yield from encode(min(numbers), sums)

    return add


@dataclass(frozen=True)
class SparkBlocks(Blocks[T]):
    chunks: DataFrame
    tasks: int  # that a sum is spread over; each adds up its blocks before it reports
    read: Reader = _stored
    cache: DataFrame | None = None  # what `release` frees

    def map(self, function: Callable[[T], R]) -> "SparkBlocks[R]":
        read = self.read
        return SparkBlocks(
            self.chunks,
            self.tasks,
            lambda batches: ((n, function(block)) for n, block in read(batches)),
        )

    def total(self, function: Callable[[T], R]) -> R:
        tasks = self.tasks
        sums = self.chunks.coalesce(tasks).mapInArrow(_summed(self.map(function).read), CHUNKS)
        if tasks > 2:
            # Summing in a tree keeps a large cluster's results off the driver.
            while tasks > 1:
                tasks = -(-tasks // FAN_IN)
                ordered = sums.repartition(tasks, "number").sortWithinPartitions("number")
                sums = ordered.mapInArrow(_summed(_stored), CHUNKS)
        return add_up(fetch(sums))

    def encoded(self) -> DataFrame:
        read = self.read

        def write(batches: Batches) -> Iterator[pa.RecordBatch]:
            for number, value in read(batches):
                yield from encode(number, value)

        return self.chunks if read is _stored else self.chunks.mapInArrow(write, CHUNKS)

    def gather(self, function: Callable[[T], R]) -> list[R]:
        return fetch(self.map(function).encoded())

    def kept(self) -> Blocks[T]:
        chunks = self.encoded().persist()
        return SparkBlocks(chunks, self.tasks, cache=chunks)

    def release(self) -> None:
        if self.cache is not None:
            self.cache.unpersist()


def blocks_to_frame(
    spark: SparkSession, blocks: Blocks[T], function: Callable[[T], pa.Table], schema: pa.Schema
) -> DataFrame:
    """Return a DataFrame of the tables that the function makes of the blocks."""
    if not isinstance(blocks, SparkBlocks):
        return to_frame(spark, pa.concat_tables(blocks.gather(function)).cast(schema))
    read = blocks.map(function).read

    def unpack(batches: Batches) -> Iterator[pa.RecordBatch]:
        for _, table in read(batches):
            yield from batches_of(table.cast(schema), 0, table.num_rows)

    return blocks.chunks.mapInArrow(unpack, from_arrow_schema(schema))

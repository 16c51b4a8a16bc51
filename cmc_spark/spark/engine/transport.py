"""Python objects as the rows of a DataFrame, and sending them to numbered tasks.

The rows are small because Spark sizes its cache and Arrow batches by their number. This encoding
lives only in caches and shuffles, never in a saved model.
"""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import chain, groupby, pairwise
from operator import itemgetter
from typing import Any, TypeVar, cast

import numpy as np
import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.collection import add_up
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.arrow import Batches, tables_in

CHUNKS = "number int, sender long, position int, size long, chunk binary"
CHUNK_BYTES = 2_048
T = TypeVar("T")
# The sender of what lives at a number, as against the messages that it receives.
RESIDENT = -1


def encode(number: int, value: Any, sender: int = RESIDENT) -> Iterator[pa.RecordBatch]:
    data = pa.py_buffer(pickle.dumps(value, protocol=5))
    n_chunks, step = -(-data.size // CHUNK_BYTES), 4_096
    for first in range(0, n_chunks, step):
        part = data[first * CHUNK_BYTES : (first + step) * CHUNK_BYTES]
        offsets = np.append(np.arange(0, part.size, CHUNK_BYTES), part.size).astype(np.int32)
        rows = len(offsets) - 1
        buffers = [None, pa.py_buffer(offsets), part]
        yield pa.RecordBatch.from_pydict(
            {
                "number": np.full(rows, number, np.int32),
                "sender": np.full(rows, sender, np.int64),
                "position": np.arange(first, first + rows, dtype=np.int32),
                "size": np.full(rows, data.size),
                "chunk": pa.Array.from_buffers(pa.binary(), rows, buffers),
            }
        )


def decode(batches: Batches) -> Iterator[tuple[int, int, Any]]:
    """Yield each number, sender and value, once its chunks have arrived in whatever order."""
    pending: dict[tuple[int, int], tuple[np.ndarray, int]] = {}
    for batch in (batch for batch in batches if batch.num_rows):
        number, sender, position, size = map(to_numpy, batch.columns[:4])
        chunks = batch.column("chunk").cast(pa.binary())
        _, offset_buffer, data = chunks.buffers()
        offsets = np.frombuffer(offset_buffer, np.int32, len(chunks) + 1, 4 * chunks.offset)
        breaks = (np.diff(number) != 0) | (np.diff(sender) != 0) | (np.diff(position) != 1)
        for first, last in pairwise([0, *np.flatnonzero(breaks) + 1, len(chunks)]):
            key = (int(number[first]), int(sender[first]))
            start = int(position[first]) * CHUNK_BYTES
            whole, filled = pending.pop(key, None) or (np.empty(size[first], np.uint8), 0)
            part = np.frombuffer(data, np.uint8)[offsets[first] : offsets[last]]
            whole[start : start + len(part)] = part
            if filled + len(part) < len(whole):
                pending[key] = whole, filled + len(part)
            else:
                value = [pickle.loads(whole.data)]
                del whole
                yield *key, value.pop()


def inboxes(batches: Batches) -> Iterator[tuple[int, dict[int, Any]]]:
    """Yield each number with all that was sent to it, in the senders' order."""
    for number, messages in groupby(decode(batches), itemgetter(0)):
        yield number, dict(sorted((message[1:] for message in messages), key=itemgetter(0)))


def fetch(chunks: DataFrame) -> list[Any]:
    """Collect values whose size the caller has bounded, in the order of their numbers."""
    messages = sorted(decode(runtime.collect_batches(chunks)), key=itemgetter(0, 1))
    return [value for _, _, value in messages]


@dataclass(frozen=True)
class Addresses:
    """Keys that Spark's hash sends to partitions 0, 1, 2, ..., so that no two numbers collide."""

    keys: list[int]

    @classmethod
    def of(cls, spark: SparkSession, size: int) -> "Addresses":
        partition = F.pmod(F.hash("id"), F.lit(size)).alias("partition")
        found = spark.range(0, 50 * size, 1, 1).groupBy(partition).agg(F.min("id")).collect()
        keys = dict(map(tuple, found))
        return cls([keys[number] for number in range(size)])

    def __len__(self) -> int:
        return len(self.keys)

    def deliver(self, *frames: DataFrame) -> DataFrame:
        """Shuffle the frames' chunks so that each number has a partition of its own."""
        keys = F.expr(f"array({', '.join(f'{key}L' for key in self.keys)})")
        joined = reduce(lambda first, second: first.union(second), frames)
        return joined.repartition(len(self), F.element_at(keys, F.col("number") + 1))

    def deliver_in_order(self, *frames: DataFrame) -> DataFrame:
        """Deliver by sender too, so that a task can take in one message at a time."""
        return self.deliver(*frames).sortWithinPartitions("number", "sender", "position")


def total(frame: DataFrame, function: Callable[[pa.Table], T], by_batch: bool = True) -> T | None:
    """Add up the function's small results over a frame's batches, or over its whole partitions."""

    def add(batches: Batches) -> Iterator[pa.RecordBatch]:
        results = map(function, tables_in(batches, by_batch))
        task = cast(TaskContext, TaskContext.get())
        yield from encode(task.partitionId(), add_up(chain([None], results)))

    return add_up([None, *fetch(frame.mapInArrow(add, CHUNKS))])

"""A long side of columns, cut into shards by a hash of their ids.

A shard knows which of its columns each block has entries of, and sends it only those. Blocks send
back one sum per column, so the work for an item that everyone rated is spread over all of them.
A column's index is its position x the number of shards + its shard.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.matrix.arrow import from_arrow
from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters, concatenate, select
from cmc_spark.matrix.collection import Blocks, add_up
from cmc_spark.matrix.columns import Columns, Exchange, by_shard
from cmc_spark.matrix.records import Array
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.arrow import Batches, tables_in
from cmc_spark.spark.engine.checkpoints import checkpoint
from cmc_spark.spark.engine.spark_blocks import SparkBlocks
from cmc_spark.spark.engine.transport import (
    CHUNKS,
    RESIDENT,
    Addresses,
    decode,
    encode,
    fetch,
    inboxes,
)

R = TypeVar("R")
S = TypeVar("S")
# The sender of a shard's sums, which are stored beside it.
_SUMS = -2
# Spark deletes old shards and shuffle files only once its driver has collected its garbage.
EXCHANGES_PER_CLEANUP = 3


@dataclass(frozen=True)
class Shard:
    number: int
    parameters: Parameters
    routes: dict[int, Array]  # by block, the positions of its columns

    def updated(self, parameters: Parameters) -> "Shard":
        return replace(self, parameters=self.parameters | parameters)


def _post(
    pick: Callable[[Parameters], Parameters], read: Any, batches: Batches
) -> Iterator[pa.RecordBatch]:
    for number, shard in read(batches):
        parameters = pick(shard.parameters)
        for block, positions in shard.routes.items():
            yield from encode(block, select(parameters, positions), number)


def _met(batches: Batches) -> Iterator[tuple[int, tuple[Block, Parameters]]]:
    for number, inbox in inboxes(batches):
        block, columns = inbox.pop(RESIDENT), concatenate(list(inbox.values()) or [{}])
        inbox.clear()
        yield number, (block, columns)


def _send(step: Exchange, batches: Batches) -> Iterator[pa.RecordBatch]:
    for number, (block, columns) in _met(batches):
        runs, sums = step.send(block, columns)
        for shard, by_column in enumerate(by_shard(block, runs, step)):
            is_reporter = shard == number % len(block.shard_ends)
            yield from encode(shard, (by_column, sums if is_reporter else None), number)


def _receive(step: Exchange, pending: Any, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Add up the blocks' messages as they come, which is in order and after the shard itself."""
    for number, arriving in groupby(decode(batches), itemgetter(0)):
        messages = iter(arriving)
        shard, of_blocks = pending(next(messages)[2]), None
        totals: Array = np.zeros((len(shard.parameters["_index"]), step.width), step.dtype)
        for _, block, (by_column, summary) in messages:
            route = shard.routes[block]
            totals[route] = totals.take(route, axis=0) + by_column
            of_blocks = add_up([of_blocks, summary])
        parameters, of_columns = step.receive(shard.parameters, totals)
        yield from encode(number, shard.updated(parameters))
        yield from encode(number, (of_blocks, of_columns), _SUMS)


def _unchanged(shard: Shard) -> Shard:
    return shard


@dataclass(frozen=True)
class ShardedColumns(Columns):
    chunks: DataFrame
    to_shards: Addresses
    to_blocks: Addresses
    pending: Callable[[Shard], Shard] = _unchanged  # applied whenever a shard is read
    exchanges: int = 0

    def __reduce__(self) -> tuple:
        # Tasks get their columns from `visit` and `exchange`, never from a closure.
        return type(None), ()

    @property
    def shards(self) -> SparkBlocks[Shard]:
        return SparkBlocks[Shard](self.chunks, len(self.to_shards)).map(self.pending)

    def map(self, function: Callable[[Parameters], Parameters]) -> "ShardedColumns":
        before = self.pending

        def after(shard: Shard) -> Shard:
            shard = before(shard)
            return shard.updated(function(shard.parameters))

        return replace(self, pending=after)

    def total(self, function: Callable[[Parameters], R]) -> R:
        return add_up(self.shards.gather(lambda shard: function(shard.parameters)))

    def _merged(
        self, messages: DataFrame, merge: Callable[[Parameters, list], Parameters]
    ) -> Columns:
        pending = self.pending

        def update(batches: Batches) -> Iterator[pa.RecordBatch]:
            for number, inbox in inboxes(batches):
                shard = pending(inbox.pop(RESIDENT))
                yield from encode(
                    number, shard.updated(merge(shard.parameters, list(inbox.values())))
                )

        merged = self.to_shards.deliver(self.chunks, messages).mapInArrow(update, CHUNKS)
        return replace(self, chunks=checkpoint(merged), pending=_unchanged)

    def beside(self, other: Columns) -> Columns:
        assert isinstance(other, ShardedColumns)
        parameters = other.shards.map(lambda shard: shard.parameters).encoded()
        return self._merged(
            parameters.withColumn("sender", F.lit(0).cast("long")), lambda _, sent: sent[0]
        )

    def with_vectors(self, name: str, width: int, table: DataFrame) -> Columns:
        """Add a term from a table of `index` and `vector`, with zeros where that has none."""
        size = len(self.to_shards)

        def post(batches: Batches) -> Iterator[pa.RecordBatch]:
            for rows in map(from_arrow, tables_in(batches, by_batch=False)):
                shard = rows["index"] % size
                for number in range(size):
                    yield from encode(number, select(rows, shard == number), int(rows["index"][0]))

        def merge(parameters: Parameters, sent: list[Parameters]) -> Parameters:
            vectors = np.zeros((len(parameters["_index"]), width))
            for rows in sent:
                vectors[rows["index"] // size] = rows["vector"]
            return {name: vectors}

        return self._merged(table.mapInArrow(post, CHUNKS), merge)

    def _delivered(
        self, blocks: Blocks[Block], pick: Callable[[Parameters], Parameters]
    ) -> DataFrame:
        assert isinstance(blocks, SparkBlocks)
        messages = self.chunks.mapInArrow(partial(_post, pick, self.shards.read), CHUNKS)
        return self.to_blocks.deliver(blocks.encoded(), messages)

    def visit(self, blocks: Blocks[Block], function: Callable[[Block, Parameters], R]) -> Blocks[R]:
        met = SparkBlocks[Any](self._delivered(blocks, dict), len(self.to_blocks), _met)
        return met.map(lambda pair: function(*pair))

    def exchange(self, blocks: Blocks[Block], step: Exchange[R, S]) -> tuple[Columns, R, S]:
        def pick(parameters: Parameters) -> Parameters:
            return {name: parameters[name].astype(step.dtype) for name in step.reads}

        met = self._delivered(blocks, pick) if step.reads else _alone(blocks)
        sent = self.to_shards.deliver_in_order(
            self.chunks, met.mapInArrow(partial(_send, step), CHUNKS)
        )
        stored = checkpoint(sent.mapInArrow(partial(_receive, step, self.pending), CHUNKS))
        of_blocks, of_columns = add_up(fetch(stored.where(F.col("sender") == _SUMS)))
        if (self.exchanges + 1) % EXCHANGES_PER_CLEANUP == 0:
            runtime.collect_garbage(stored.sparkSession)
        chunks = stored.where(F.col("sender") == RESIDENT)
        updated = replace(self, chunks=chunks, pending=_unchanged, exchanges=self.exchanges + 1)
        return updated, of_blocks, of_columns


def _alone(blocks: Blocks[Block]) -> DataFrame:
    assert isinstance(blocks, SparkBlocks)
    return blocks.encoded()

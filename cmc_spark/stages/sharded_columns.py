"""A long side of columns, cut into shards by a hash of their ids.

A shard knows which of its columns each block has entries of, and sends it only those. Blocks send
back one sum per column, so the work for an item that everyone rated is spread over all of them.
A column's index is its position x the number of shards + its shard.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array, Terms, concatenate, select
from cmc_spark.core.matrix.collection import Blocks, Sums, add_up
from cmc_spark.core.matrix.columns import Columns, Exchange, by_shard
from cmc_spark.stages import runtime
from cmc_spark.stages.arrow import Batches, terms_from_arrow
from cmc_spark.stages.spark_blocks import SparkBlocks
from cmc_spark.stages.transport import CHUNKS, RESIDENT, Addresses, encode, fetch, inboxes

R = TypeVar("R")
# The sender of a shard's sums, which are stored beside it.
_SUMS = -2
# Spark deletes old shards and shuffle files only once its driver has collected its garbage.
EXCHANGES_PER_CLEANUP = 3


@dataclass(frozen=True)
class Shard:
    number: int
    terms: Terms
    routes: dict[int, Array]  # by block, the positions of its columns

    def updated(self, terms: Terms) -> "Shard":
        return replace(self, terms=self.terms | terms)


def _post(pick: Callable[[Terms], Terms], read: Any, batches: Batches) -> Iterator[pa.RecordBatch]:
    for number, shard in read(batches):
        terms = pick(shard.terms)
        for block, positions in shard.routes.items():
            yield from encode(block, select(terms, positions), number)


def _met(batches: Batches) -> Iterator[tuple[int, tuple[Block, Terms]]]:
    for number, inbox in inboxes(batches):
        block, columns = inbox.pop(RESIDENT), concatenate(list(inbox.values()) or [{}])
        inbox.clear()
        yield number, (block, columns)


def _send(step: Exchange, batches: Batches) -> Iterator[pa.RecordBatch]:
    for number, (block, columns) in _met(batches):
        pieces, sums = step.send(block, columns)
        for shard, by_column in enumerate(by_shard(block, pieces, step)):
            is_reporter = shard == number % len(block.shard_ends)
            yield from encode(shard, (by_column, sums if is_reporter else {}), number)


def _receive(step: Exchange, pending: Any, batches: Batches) -> Iterator[pa.RecordBatch]:
    for number, inbox in inboxes(batches):
        shard = pending(inbox.pop(RESIDENT))
        totals: Array = np.zeros((len(shard.terms["_index"]), step.width), step.dtype)
        for block, (by_column, _) in inbox.items():
            totals[shard.routes[block]] += by_column
        terms, sums = step.receive(shard.terms, totals)
        yield from encode(number, shard.updated(terms))
        yield from encode(number, add_up([sums, *(one for _, one in inbox.values())]), _SUMS)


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

    def map(self, function: Callable[[Terms], Terms]) -> "ShardedColumns":
        before = self.pending

        def after(shard: Shard) -> Shard:
            shard = before(shard)
            return shard.updated(function(shard.terms))

        return replace(self, pending=after)

    def total(self, function: Callable[[Terms], Sums]) -> Sums:
        return add_up(self.shards.gather(lambda shard: function(shard.terms)))

    def _merged(self, messages: DataFrame, merge: Callable[[Terms, list], Terms]) -> Columns:
        pending = self.pending

        def update(batches: Batches) -> Iterator[pa.RecordBatch]:
            for number, inbox in inboxes(batches):
                shard = pending(inbox.pop(RESIDENT))
                yield from encode(number, shard.updated(merge(shard.terms, list(inbox.values()))))

        merged = self.to_shards.deliver(self.chunks, messages).mapInArrow(update, CHUNKS)
        return replace(self, chunks=runtime.checkpoint(merged), pending=_unchanged)

    def beside(self, other: Columns) -> Columns:
        assert isinstance(other, ShardedColumns)
        terms = other.shards.map(lambda shard: shard.terms).encoded()
        return self._merged(
            terms.withColumn("sender", F.lit(0).cast("long")), lambda _, sent: sent[0]
        )

    def with_vectors(self, name: str, width: int, table: DataFrame) -> Columns:
        """With a term from a table of `index` and `vector`; zeros where that has none."""
        size = len(self.to_shards)

        def post(batches: Batches) -> Iterator[pa.RecordBatch]:
            if parts := [batch for batch in batches if batch.num_rows]:
                rows = terms_from_arrow(pa.Table.from_batches(parts))
                shard = rows["index"] % size
                for number in range(size):
                    yield from encode(number, select(rows, shard == number), int(rows["index"][0]))

        def merge(terms: Terms, sent: list[Terms]) -> Terms:
            vectors = np.zeros((len(terms["_index"]), width))
            for rows in sent:
                vectors[rows["index"] // size] = rows["vector"]
            return {name: vectors}

        return self._merged(table.mapInArrow(post, CHUNKS), merge)

    def _delivered(self, blocks: Blocks[Block], pick: Callable[[Terms], Terms]) -> DataFrame:
        assert isinstance(blocks, SparkBlocks)
        messages = self.chunks.mapInArrow(partial(_post, pick, self.shards.read), CHUNKS)
        return self.to_blocks.deliver(blocks.encoded(), messages)

    def visit(self, blocks: Blocks[Block], function: Callable[[Block, Terms], R]) -> Blocks[R]:
        met = SparkBlocks[Any](self._delivered(blocks, dict), len(self.to_blocks), _met)
        return met.map(lambda pair: function(*pair))

    def exchange(self, blocks: Blocks[Block], step: Exchange) -> tuple[Columns, Sums]:
        def pick(terms: Terms) -> Terms:
            return {name: terms[name].astype(step.dtype) for name in step.reads}

        met = self._delivered(blocks, pick) if step.reads else _alone(blocks)
        sent = self.to_shards.deliver(self.chunks, met.mapInArrow(partial(_send, step), CHUNKS))
        stored = runtime.checkpoint(sent.mapInArrow(partial(_receive, step, self.pending), CHUNKS))
        sums = add_up(fetch(stored.where(F.col("sender") == _SUMS)))
        if (self.exchanges + 1) % EXCHANGES_PER_CLEANUP == 0:
            runtime.collect_garbage(stored.sparkSession)
        chunks = stored.where(F.col("sender") == RESIDENT)
        return replace(self, chunks=chunks, pending=_unchanged, exchanges=self.exchanges + 1), sums


def _alone(blocks: Blocks[Block]) -> DataFrame:
    assert isinstance(blocks, SparkBlocks)
    return blocks.encoded()

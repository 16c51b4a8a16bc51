"""Packing the entries into blocks, in one shuffle. Each row lives in one block."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import TaskContext
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_type

from cmc_spark.errors import InputError
from cmc_spark.matrix.arrow import from_arrow, to_numpy
from cmc_spark.matrix.block import Block, pack
from cmc_spark.matrix.cells import members
from cmc_spark.matrix.collection import Blocks, LocalBlocks
from cmc_spark.matrix.columns import Columns
from cmc_spark.matrix.duplicates import Duplicates, duplicates_error, resolve_duplicates
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array, Entries
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine import caching, runtime
from cmc_spark.spark.engine.arrow import Batches, to_table
from cmc_spark.spark.engine.checkpoints import checkpoint
from cmc_spark.spark.engine.sharded_columns import ShardedColumns
from cmc_spark.spark.engine.spark_blocks import SparkBlocks
from cmc_spark.spark.engine.transport import CHUNKS, RESIDENT, Addresses, encode, inboxes
from cmc_spark.spark.prepare.catalogues import Catalogues, with_common_id_type
from cmc_spark.spark.prepare.entries import Profile
from cmc_spark.spark.prepare.indexing import (
    IDS,
    LocalColumns,
    build_shards,
    by_text,
    largest_by,
    whole_columns,
)
from cmc_spark.spark.prepare.layout import Layout, choose_layout

BATCHES_PER_PARCEL = 100


@dataclass(frozen=True)
class Packed:
    blocks: Blocks[Block]
    columns: Columns
    layout: Layout
    row_id_type: pa.DataType
    column_ids: pa.Array  # of whole columns, and otherwise none
    shard_ids: DataFrame | None = None
    n_merged: int = 0


def pack_table(
    table: pa.Table,
    column: Array,
    column_ids: pa.Array,
    shard_ends: list[int],
    settings: Settings,
    number: int,
) -> Block:
    # An entry without a value only declares its ids, and may have just one.
    if table["row"].null_count:
        has_row = table["row"].is_valid()
        table, column = table.filter(has_row), column[to_numpy(has_row)]
    ids, row = by_text(table["row"])
    rows = {"id": to_numpy(ids), "listed": np.zeros(len(ids), bool)}
    if "group" in table.schema.names:
        rows["group"] = largest_by(row, to_numpy(table["group"].fill_null(0)), len(ids))
    if table["value"].null_count:
        is_rated = to_numpy(table["value"].is_valid())
        rows["listed"][row[~is_rated]] = True
        table, row, column = table.filter(is_rated), row[is_rated], column[is_rated]
    if column.min(initial=0) < 0:
        raise InputError(f"{caching.SOURCE_CHANGED} Save it, and fit on that.")
    arrays = from_arrow(table, skip=("row", "column", "group", "column_group"))
    entries = Entries(row, column, **arrays)
    block = pack(entries, rows, shard_ends, settings.training_share, number)
    cells = block.rated_cells()
    if (np.diff(cells) > 0).all():
        return block
    entries, found = resolve_duplicates(entries, settings.duplicate_rule)
    assert found is not None
    example = str(ids[found.example[0]]), str(column_ids[found.example[1]])
    block = pack(entries, rows, shard_ends, settings.training_share, number)
    return replace(block, duplicates=found._replace(example=example))


def _whole_block(column_ids: pa.Array, settings: Settings, table: pa.Table, number: int) -> Block:
    column = pc.index_in(table["column"], column_ids.cast(table["column"].type)).fill_null(-1)
    return pack_table(table, to_numpy(column), column_ids, [len(column_ids)], settings, number)


def _post(batches: Batches) -> Iterator[pa.RecordBatch]:
    """Send entries to their blocks in large parcels, which Spark shuffles far faster than rows."""
    task, waiting = TaskContext.get(), (batch for batch in batches if batch.num_rows)
    assert task is not None
    parcels = iter(lambda: list(islice(waiting, BATCHES_PER_PARCEL)), [])
    for count, parts in enumerate(parcels):
        table, sender = pa.Table.from_batches(parts), task.partitionId() * 2**32 + count
        # `take` would join the chunks again for every block.
        entries = table.drop_columns("block").combine_chunks()
        for number, positions in members(to_numpy(table["block"])).items():
            yield from encode(number, entries.take(positions), sender)


def _partition(batches: Batches) -> Iterator[tuple[pa.Table, int]]:
    for number, inbox in inboxes(batches):
        table = pa.concat_tables(inbox.values())
        inbox.clear()
        yield table, number


def _pack_whole(
    column_ids: pa.Array, settings: Settings, batches: Batches
) -> Iterator[pa.RecordBatch]:
    for table, number in _partition(batches):
        yield from encode(number, _whole_block(column_ids, settings, table, number))


def _pack_sharded(n_shards: int, settings: Settings, batches: Batches) -> Iterator[pa.RecordBatch]:
    for table, number in _partition(batches):
        has_column = table["column"].is_valid()
        with_column = table.filter(has_column) if table["column"].null_count else table
        local, position = LocalColumns.of(with_column, n_shards)
        yield from local.messages(number)
        column = np.full(table.num_rows, -1, np.int32)
        column[to_numpy(has_column)] = position
        block = pack_table(table, column, local.ids, local.shard_ends, settings, number)
        yield from encode(number, block)


def _packed_chunks(entries: DataFrame, to_blocks: Addresses, function: Callable) -> DataFrame:
    key = F.coalesce(*(F.col(side).cast("string") for side in ("row", "column")))
    parcels = entries.withColumn("block", F.pmod(F.hash(key), F.lit(len(to_blocks))))
    delivered = to_blocks.deliver(parcels.mapInArrow(_post, CHUNKS))
    return caching.working(delivered.mapInArrow(function, CHUNKS))


def count_merged(
    by_block: list[Duplicates | None], profile: Profile, orientation: Orientation
) -> int:
    found = [found_here for found_here in by_block if found_here]
    if found and profile.settings.duplicate_rule == "error":
        example = orientation.from_matrix(*found[0].example)
        error = duplicates_error(
            sum(duplicates.cells for duplicates in found), example, profile.settings
        )
        # Damaged ids are then the likelier cause.
        raise InputError(" ".join([*profile.id_advice, str(error)]))
    return sum(duplicates.extra_ratings for duplicates in found)


def _with_listed(
    entries: DataFrame, catalogue: DataFrame | None, side: str, group: str | None
) -> DataFrame:
    if catalogue is None:
        return entries
    listed = catalogue.toDF(side, group) if group else catalogue.select(F.col("id").alias(side))
    return entries.unionByName(listed, allowMissingColumns=True)


def pack_entries(
    entries: DataFrame, profile: Profile, catalogues: Catalogues, cached: ExitStack
) -> Packed:
    frames, settings, spark = dict(catalogues.frames), profile.settings, entries.sparkSession
    sizes = {"user": profile.approximate_users, "item": profile.approximate_items}
    for side in frames:
        entries, frames[side] = with_common_id_type(entries, side, frames[side])
        sizes[side] = max(sizes[side], frames[side].count())
    n_entries = profile.n_ratings + profile.n_empty
    layout = choose_layout(spark, n_entries, sizes["user"], sizes["item"], settings)
    row_side, column_side = layout.orientation.to_matrix("user", "item")
    row_type, column_type = (
        to_arrow_type(entries.schema[side].dataType) for side in (row_side, column_side)
    )
    oriented = entries.withColumnRenamed(row_side, "row").withColumnRenamed(column_side, "column")
    group = "group" if catalogues.grouped_side == row_side else None
    oriented = _with_listed(oriented, frames.get(row_side), "row", group)
    listed, is_grouped = frames.get(column_side), catalogues.grouped_side == column_side
    tasks = (
        layout.n_blocks if runtime.may_grow(spark) else min(layout.n_blocks, max(layout.cores, 2))
    )

    blocks: Blocks[Block]
    columns: Columns
    if layout.n_shards:
        oriented = _with_listed(oriented, listed, "column", "column_group" if is_grouped else None)
        to_blocks = Addresses.of(spark, layout.n_blocks)
        chunks = _packed_chunks(
            oriented, to_blocks, partial(_pack_sharded, layout.n_shards, settings)
        )
        cached.callback(chunks.unpersist)
        blocks = SparkBlocks(chunks.where(F.col("sender") == RESIDENT), tasks, cache=chunks)
        columns, shard_ids = _sharded(chunks.where(F.col("sender") != RESIDENT), to_blocks, layout)
        column_ids = pa.array([], column_type)
    else:
        reason, shard_ids = layout.needs_whole, None
        column_ids, columns = whole_columns(entries, column_side, listed, is_grouped, reason)
        if layout.n_blocks == 1:
            blocks = LocalBlocks([_whole_block(column_ids, settings, to_table(oriented), 0)])
        else:
            to_blocks = Addresses.of(spark, layout.n_blocks)
            chunks = _packed_chunks(oriented, to_blocks, partial(_pack_whole, column_ids, settings))
            blocks = SparkBlocks(chunks, tasks, cache=chunks)
            cached.callback(blocks.release)
    n_merged = count_merged(
        blocks.gather(lambda block: block.duplicates), profile, layout.orientation
    )
    return Packed(blocks, columns, layout, row_type, column_ids, shard_ids, n_merged)


def _sharded(
    messages: DataFrame, to_blocks: Addresses, layout: Layout
) -> tuple[ShardedColumns, DataFrame]:
    to_shards = Addresses.of(messages.sparkSession, layout.n_shards)
    built = to_shards.deliver(messages).mapInArrow(partial(build_shards, layout.n_shards), CHUNKS)
    stored = checkpoint(built)
    shards, ids = (stored.where(F.col("sender") == sender) for sender in (RESIDENT, IDS))
    return ShardedColumns(shards, to_shards, to_blocks), ids

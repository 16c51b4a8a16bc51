"""Indexing the ids and packing the entries into blocks, in one shuffle.

The longer side becomes the rows, and each row lives in one block. The shorter side becomes the
columns, which every task holds. Ids are ordered by their canonical text, so neither the input's
order nor the ids' type changes a fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_type

from cmc_spark.core.matrix.block import Block, pack
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.collection import Blocks, LocalBlocks
from cmc_spark.core.matrix.duplicates import resolve_duplicates
from cmc_spark.core.settings import Settings
from cmc_spark.errors import InputError, counted
from cmc_spark.stages import caching
from cmc_spark.stages.arrow import Batches, terms_from_arrow, to_numpy, to_table, whole
from cmc_spark.stages.prepare.catalogues import Catalogues, with_common_id_type
from cmc_spark.stages.prepare.entries import Profile
from cmc_spark.stages.spark_blocks import CHUNKS, SparkBlocks, encode

MAX_SHORTER_SIDE = 3_000_000
BLOCK_SIZE = 4_000_000
# A matrix up to this size is one block, which the driver fits without a job per sweep.
LOCAL_SIZE = 1_000_000


@dataclass(frozen=True)
class Packed:
    blocks: Blocks[Block]
    n_blocks: int
    users_are_rows: bool
    row_id_type: pa.DataType
    column_ids: pa.Array
    column_terms: Terms
    is_listed_column: Array
    n_merged: int


def block_count(size: int) -> int:
    """A function of the data alone, so that the cluster's size changes no result."""
    if size <= BLOCK_SIZE:
        return 1 if size <= LOCAL_SIZE else 2
    return 4 * -(-size // (4 * BLOCK_SIZE))


def _column_dictionary(
    entries: DataFrame, side: str, catalogue: DataFrame | None
) -> tuple[pa.Array, Array, Array]:
    """The ids, their groups, and whether each is listed by a catalogue or an empty rating."""
    ids = entries.select(side, F.lit(0), F.col("value").isNull()).toDF("id", "group", "listed")
    ids = ids if catalogue is None else ids.unionByName(catalogue.withColumn("listed", F.lit(True)))
    distinct = ids.groupBy("id").agg(*(F.max(name).alias(name) for name in ("group", "listed")))
    table = to_table(distinct.limit(MAX_SHORTER_SIDE + 1))
    if table.num_rows > MAX_SHORTER_SIDE:
        raise InputError(
            f"The matrix has more than {MAX_SHORTER_SIDE:,} ids on both sides, and every task must "
            f"hold the shorter one. Leave out rarely rated {side}s, or fit parts of the matrix."
        )
    table = table.take(pc.sort_indices(table["id"].cast(pa.string())))
    return whole(table["id"]), to_numpy(table["group"]), to_numpy(table["listed"])


def _pack_table(table: pa.Table, column_ids: pa.Array, settings: Settings, number: int) -> Block:
    encoded = whole(table["row"]).dictionary_encode()
    order = to_numpy(pc.sort_indices(encoded.dictionary.cast(pa.string())))
    row = np.argsort(order).astype(np.int32).take(to_numpy(encoded.indices))
    rows = {"id": to_numpy(encoded.dictionary.take(order)), "listed": np.zeros(len(order), bool)}
    if "group" in table.schema.names:
        rows["group"] = np.zeros(len(order), np.int32)
        np.maximum.at(rows["group"], row, to_numpy(table["group"].fill_null(0)))
    # A row without a value only declares its ids.
    if table["value"].null_count:
        is_rated = table["value"].is_valid()
        rows["listed"][row[~to_numpy(is_rated)]] = True
        table, row = table.filter(is_rated), row[to_numpy(is_rated)]
    column = pc.index_in(table["column"], column_ids.cast(table["column"].type))
    if column.null_count:
        raise InputError("The input changed while it was read. Save or cache it, and fit on that.")
    entries = terms_from_arrow(table, skip=("row", "column", "group", "block"))
    entries |= {
        "row": row,
        "column": to_numpy(column),
        "training": entries["draw"] < settings.training_share,
    }
    block = pack(entries, rows, len(column_ids), number)
    cells = block.rated_cells()
    repeated = cells[1:][np.diff(cells) == 0]
    if not len(repeated):
        return block
    example_row, example_column = divmod(int(repeated[0]), len(column_ids))
    example = str(block.rows["id"][example_row]), str(column_ids[example_column])
    notes = {"merged": len(repeated), "cells": len(np.unique(repeated)), "example": example}
    entries = resolve_duplicates(entries, len(column_ids), settings.duplicates)
    return replace(pack(entries, rows, len(column_ids), number), notes=notes)


def _pack_partition(
    column_ids: pa.Array, settings: Settings, batches: Batches
) -> Iterator[pa.RecordBatch]:
    if parts := [batch for batch in batches if batch.num_rows]:
        table = pa.Table.from_batches(parts)
        number = table["block"][0].as_py()
        yield from encode(number, _pack_table(table, column_ids, settings, number))


def _count_merged(blocks: Blocks[Block], profile: Profile, users_are_rows: bool) -> int:
    notes = [note for note in blocks.gather(lambda block: block.notes) if note]
    settings = profile.settings
    if notes and settings.duplicates == "error":
        user, item = notes[0]["example"][:: 1 if users_are_rows else -1]
        raise InputError(
            f"The input has {counted(sum(note['cells'] for note in notes), 'duplicate cell')}, "
            f"for example ({settings.user_col}={user!r}, {settings.item_col}={item!r}). Resolve "
            "them with --duplicates mean, or --duplicates latest and a timestamp column."
        )
    return sum(note["merged"] for note in notes)


def pack_entries(entries: DataFrame, profile: Profile, catalogues: Catalogues) -> Packed:
    frames, settings = dict(catalogues.frames), profile.settings
    sizes = {"user": profile.approximate_users, "item": profile.approximate_items}
    for side in frames:
        entries, frames[side] = with_common_id_type(entries, side, frames[side])
        sizes[side] = max(sizes[side], frames[side].count())
    # The margin keeps a near-square matrix from turning with the error of the two estimates.
    users_are_rows = sizes["item"] <= 1.3 * sizes["user"]
    row_side, column_side = ("user", "item") if users_are_rows else ("item", "user")
    column_ids, column_groups, is_listed = _column_dictionary(
        entries, column_side, frames.get(column_side)
    )

    oriented = entries.withColumnRenamed(row_side, "row").withColumnRenamed(column_side, "column")
    if row_side in frames:
        listed = frames[row_side].withColumnRenamed("id", "row")
        listed = listed if catalogues.grouped_side == row_side else listed.select("row")
        oriented = oriented.unionByName(listed, allowMissingColumns=True)
    size = max(profile.n_ratings + profile.n_empty, sizes[row_side])
    n_blocks = settings.num_blocks or block_count(size)
    blocks: Blocks[Block]
    if n_blocks == 1:
        blocks = LocalBlocks([_pack_table(to_table(oriented), column_ids, settings, 0)])
    else:
        shuffled = oriented.repartition(n_blocks, F.col("row").cast("string"))
        numbered = shuffled.withColumn("block", F.spark_partition_id())
        chunks = numbered.mapInArrow(partial(_pack_partition, column_ids, settings), CHUNKS)
        blocks = SparkBlocks(caching.working(chunks), n_blocks)
    try:
        n_merged = _count_merged(blocks, profile, users_are_rows)
    except BaseException:
        blocks.release()
        raise
    return Packed(
        blocks=blocks,
        n_blocks=n_blocks,
        users_are_rows=users_are_rows,
        row_id_type=to_arrow_type(oriented.schema["row"].dataType),
        column_ids=column_ids,
        column_terms={"group": column_groups} if catalogues.grouped_side == column_side else {},
        is_listed_column=is_listed,
        n_merged=n_merged,
    )

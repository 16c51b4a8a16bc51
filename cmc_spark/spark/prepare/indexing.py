"""Numbering the ids, in an order that neither the input's order nor the ids' type changes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.errors import InputError
from cmc_spark.matrix.arrow import hashed, to_numpy, whole
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.columns import WholeColumns
from cmc_spark.matrix.records import Array
from cmc_spark.spark.engine.arrow import Batches, to_table
from cmc_spark.spark.engine.sharded_columns import Shard
from cmc_spark.spark.engine.transport import encode, inboxes

# Of the methods that need whole columns.
MAX_WHOLE_COLUMNS = 3_000_000
# The sender of a shard's ids, which are stored beside it.
IDS = -2


def _renumbered(encoded: pa.DictionaryArray, order: Array) -> tuple[pa.Array, Array]:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return encoded.dictionary.take(order), place.take(to_numpy(encoded.indices))


def by_text(ids: pa.ChunkedArray) -> tuple[pa.Array, Array]:
    """Return the distinct ids, and where each given one stands among them."""
    encoded = whole(ids).dictionary_encode()
    return _renumbered(encoded, to_numpy(pc.sort_indices(encoded.dictionary.cast(pa.string()))))


def largest_by(position: Array, values: Array, size: int) -> Array:
    largest, given = np.zeros(size, values.dtype), np.flatnonzero(values)
    np.maximum.at(largest, position[given], values[given])
    return largest


def whole_columns(
    entries: DataFrame, side: str, catalogue: DataFrame | None, is_grouped: bool, reason: str
) -> tuple[pa.Array, WholeColumns]:
    """Number the columns on the driver. A catalogue or an empty rating lists an id."""
    ids = entries.select(side, F.lit(0), F.col("value").isNull()).toDF("id", "group", "listed")
    ids = ids if catalogue is None else ids.unionByName(catalogue.withColumn("listed", F.lit(True)))
    distinct = ids.groupBy("id").agg(*(F.max(name).alias(name) for name in ("group", "listed")))
    table = to_table(distinct.limit(MAX_WHOLE_COLUMNS + 1))
    if table.num_rows > MAX_WHOLE_COLUMNS:
        raise InputError(
            f"The matrix has more than {MAX_WHOLE_COLUMNS:,} ids on both sides, and {reason} needs "
            f"the shorter one in every task. Do without that, or leave out rarely rated {side}s."
        )
    table = table.take(pc.sort_indices(table["id"].cast(pa.string())))
    parameters = {
        "_index": np.arange(table.num_rows, dtype=np.int32),
        "_key": hashed(whole(table["id"])),
        "_listed": to_numpy(table["listed"]),
    }
    groups = {"group": to_numpy(table["group"])} if is_grouped else {}
    return whole(table["id"]), WholeColumns(parameters | groups)


@dataclass(frozen=True)
class LocalColumns:
    """The columns that one block has, shard by shard."""

    ids: pa.Array
    parameters: Parameters
    shard_ends: list[int]

    @classmethod
    def of(cls, table: pa.Table, n_shards: int) -> tuple["LocalColumns", Array]:
        """Return a block's columns, and each entry's position among them."""
        encoded = whole(table["column"]).dictionary_encode()
        keys = hashed(encoded.dictionary)
        shard = (keys % np.uint64(n_shards)).astype(np.int16)
        order = np.argsort(keys)
        order = order[np.argsort(shard[order], kind="stable")]
        ids, column = _renumbered(encoded, order)
        given = {"_listed": table["value"].is_null()}
        if "column_group" in table.schema.names:
            given["group"] = table["column_group"].fill_null(0)
        parameters = {
            name: largest_by(column, to_numpy(value), len(ids)) for name, value in given.items()
        }
        ends = np.cumsum(np.bincount(shard, minlength=n_shards)).tolist()
        return cls(ids, parameters | {"_key": keys[order]}, ends), column

    def messages(self, block: int) -> Iterator[pa.RecordBatch]:
        table = pa.table({"id": self.ids} | self.parameters)
        for shard, stop in enumerate(self.shard_ends):
            start = self.shard_ends[shard - 1] if shard else 0
            yield from encode(shard, table.take(np.arange(start, stop)), block)


def build_shards(n_shards: int, batches: Batches) -> Iterator[pa.RecordBatch]:
    for number, inbox in inboxes(batches):
        table = pa.concat_tables(inbox.values())
        encoded = whole(table["id"]).dictionary_encode()
        keys = np.empty(len(encoded.dictionary), np.uint64)
        keys[to_numpy(encoded.indices)] = to_numpy(table["_key"])
        order = np.argsort(keys)
        ids, position = _renumbered(encoded, order)
        parameters = {
            name: largest_by(position, to_numpy(table[name]), len(ids))
            for name in table.drop_columns(["id", "_key"]).schema.names
        }
        index = (np.arange(len(ids)) * n_shards + number).astype(np.int32)
        parts = np.split(position, np.cumsum([part.num_rows for part in inbox.values()])[:-1])
        parameters |= {"_index": index, "_key": keys[order]}
        yield from encode(number, Shard(number, parameters, dict(zip(inbox, parts, strict=True))))
        yield from encode(number, ids, IDS)

"""The terms of users who arrive after the fit."""

import json
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_type

from cmc_spark.core.conformal.newcomers import Newcomers
from cmc_spark.core.matrix.cells import Array, Terms, select, with_unseen
from cmc_spark.stages import runtime
from cmc_spark.stages.arrow import (
    Batches,
    batches_of,
    lists,
    terms_from_arrow,
    terms_to_arrow,
    to_numpy,
)
from cmc_spark.stages.prepare.entries import Profile, select_entries
from cmc_spark.stages.prepare.indexing import by_text
from cmc_spark.stages.prepare.layout import LEAST_BLOCK_SIZE, block_count
from cmc_spark.stages.prepare.packing import pack_table
from cmc_spark.stages.score.grid import with_zero_terms
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import Tables


def _with_item_terms(entries: DataFrame, items: DataFrame, tables: Tables) -> DataFrame:
    """For items that no task holds. Items that are the rows have no index."""
    items = items.drop("rated", "held")
    items = items if "index" in items.columns else items.withColumn("index", F.lit(0))
    is_same = F.col("column").cast("string") == F.col("id").cast("string")
    filled = F.struct(*with_zero_terms(tables, items)).alias("item")
    return entries.join(items, is_same, "left").select(*entries.columns, filled)


def infer_users(state: State, ratings: DataFrame, profile: Profile) -> DataFrame:
    """id, the terms, the `rated` items that the model knows, and counts of what was given.

    Items are listed by their index, or as text where they are the rows.
    """
    tables, settings, size = state.tables, profile.settings, profile.n_ratings
    newcomers = Newcomers(state.evidence.facts["newcomers"], tables.users_are_rows)
    entries = select_entries(ratings, settings, [], {}).withColumn("draw", F.lit(0.0))
    entries = entries.withColumnsRenamed({"user": "row", "item": "column"})
    items = tables.long_columns if tables.users_are_rows else tables.rows
    entries = entries if items is None else _with_item_terms(entries, items, tables)
    # Packing carries a group for each row. Here it marks the users that the model has.
    known = tables.known_ids()[0].select(F.col("id"), F.lit(1).alias("group"))
    entries = entries.join(known, F.col("row").cast("string") == F.col("id"), "left").drop("id")
    short_ids, short = tables.column_ids.cast(pa.string()), with_unseen(tables.columns)
    users_are_rows, id_type = tables.users_are_rows, to_arrow_type(entries.schema["row"].dataType)
    names = list(tables.widths(tables.rows) if users_are_rows else tables.columns)
    examples = {name: short.get(name, np.zeros(1, np.int32))[-1:] for name in names}
    schema = pa.schema(
        {"id": id_type}
        | {name: one.type for name, one in terms_to_arrow(examples).items()}
        | {"rated": pa.list_(pa.int32() if users_are_rows else pa.string())}
        | {"given": pa.int64(), "notes": pa.string()}
    )

    def item_terms(table: pa.Table, ids: pa.Array, column: Array) -> tuple[Terms, Array]:
        if "item" not in table.schema.names:
            index = to_numpy(pc.index_in(ids.cast(pa.string()), short_ids).fill_null(-1))
            return select(short, index), index
        firsts = table["item"].take(np.unique(column, return_index=True)[1]).combine_chunks()
        terms = terms_from_arrow(pa.RecordBatch.from_struct_array(firsts))
        return terms, terms.pop("index")

    def infer(batches: Batches) -> Iterator[pa.RecordBatch]:
        if not (parts := [batch for batch in batches if batch.num_rows]):
            return
        table = pa.Table.from_batches(parts)
        ids, column = by_text(table["column"])
        of_items, index = item_terms(table, ids, column)
        table = table.select([name for name in table.schema.names if name != "item"])
        block = pack_table(table, column, ids, [len(ids)], settings, 0)
        found = select(examples, np.zeros(block.n_rows, int)) | newcomers.terms(
            block, of_items, block.rows["group"] > 0
        )
        is_known = index[block.column] >= 0
        listed = pa.array(index.astype(np.int32)) if users_are_rows else ids.cast(pa.string())
        lengths = np.bincount(block.row()[is_known], minlength=block.n_rows)
        notes = [json.dumps(block.notes), *[None] * (block.n_rows - 1)]
        columns = [
            pa.array(block.rows["id"], id_type),
            *terms_to_arrow({name: found[name] for name in names}).values(),
            lists(lengths, listed.take(block.column[is_known])),
            block.rows["count"],
            notes,
        ]
        yield from batches_of(pa.table(columns, schema.names).cast(schema), 0, block.n_rows)

    cores = runtime.parallelism(ratings.sparkSession)
    tasks = 1 if size < LEAST_BLOCK_SIZE else block_count(size, cores)
    return entries.repartition(tasks, "row").mapInArrow(infer, from_arrow_schema(schema))

"""From a fit's blocks and columns to the model's tables."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from cmc_spark.fitting.algorithm import Calibrated
from cmc_spark.fitting.calibration import ScoredBlock
from cmc_spark.local.saving.tables import ShortSide, long_table, vector_widths
from cmc_spark.local.tables import IdTable
from cmc_spark.matrix.columns import whole_parameters
from cmc_spark.spark.engine import caching
from cmc_spark.spark.engine.arrow import Batches, to_frame
from cmc_spark.spark.engine.sharded_columns import ShardedColumns
from cmc_spark.spark.engine.spark_blocks import SparkBlocks, blocks_to_frame
from cmc_spark.spark.engine.transport import RESIDENT, inboxes
from cmc_spark.spark.prepare.indexing import IDS
from cmc_spark.spark.prepare.packing import Packed
from cmc_spark.spark.tables import SparkTables


def _of_block(id_type: pa.DataType, block: ScoredBlock) -> pa.Table:
    parameters = dict(block.rows)
    table = IdTable(pa.array(parameters.pop("id"), id_type), parameters)
    # Labels have no lists or totals, and so no use for their calibration entries.
    has_labels = block.points.estimate.ndim > 1
    held = dict.fromkeys(vars(block.points), np.zeros(0, int)) if has_labels else vars(block.points)
    return long_table(table, vars(block.rated), held)


def _spread_items(packed: Packed, fit: Calibrated, schema: pa.Schema) -> DataFrame:
    columns = fit.fitted.columns
    assert isinstance(columns, ShardedColumns) and packed.shard_ids is not None
    pending, kept = columns.pending, fit.fitted.kept

    def read(batches: Batches) -> Iterator[tuple[int, pa.Table]]:
        for number, inbox in inboxes(batches):
            parameters = pending(inbox[RESIDENT]).parameters
            table = IdTable(inbox[IDS], kept(parameters))
            yield number, ShortSide("item", table, parameters["_index"]).saved()

    chunks = columns.to_shards.deliver(columns.chunks, packed.shard_ids)
    tables = SparkBlocks[pa.Table](chunks, len(columns.to_shards), read)
    return blocks_to_frame(chunks.sparkSession, tables, lambda table: table, schema)


def build_tables(spark: SparkSession, packed: Packed, fit: Calibrated) -> SparkTables:
    of_block, is_spread = partial(_of_block, packed.row_id_type), packed.shard_ids is not None
    columns = (
        fit.example.columns if is_spread else fit.fitted.kept(whole_parameters(fit.fitted.columns))
    )
    table = IdTable(packed.column_ids, columns)
    side = packed.layout.orientation.to_matrix("user", "item")[1]
    widths = vector_widths(table, fit.predictor)
    short = ShortSide(side, table, np.arange(len(table)))
    short = short.take(table.among(None)[1])
    if not isinstance(fit.rows, SparkBlocks):
        (local,) = fit.rows.gather(of_block)
        return SparkTables(to_frame(spark, local), short, widths, local=local)
    # Like MLlib's factors, the tables stay cached: otherwise each use would repeat the fit.
    long = caching.keep(
        blocks_to_frame(spark, fit.rows, of_block, of_block(fit.example).schema), is_spread
    )
    spread = (
        caching.keep(_spread_items(packed, fit, short.saved().schema), True) if is_spread else None
    )
    return SparkTables(long, short, widths, spread, even_tasks=fit.rows.tasks)

"""Spark MLlib's ALS, on what the biases leave."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.ml.recommendation import ALS
from pyspark.sql import DataFrame, SparkSession

from cmc_spark.errors import InputError
from cmc_spark.matrix.arrow import from_arrow
from cmc_spark.matrix.block import Block, generator
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.solvers.als import Recipe
from cmc_spark.solvers.factorization.model import Factorization
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.arrow import to_table
from cmc_spark.spark.engine.sharded_columns import ShardedColumns
from cmc_spark.spark.engine.spark_blocks import blocks_to_frame

# Without a checkpoint directory, a longer lineage can overflow the stack.
MAX_UNCHECKPOINTED_ITERATIONS = 10
# MLlib's Cholesky solver fails without regularisation.
MIN_REG_PARAM = 1e-3
# MLlib sends the factors of all of an id's partners to one task, so heavy ids are thinned.
MAX_ID_ENTRIES = 250_000
# Each iteration shuffles an id's factors once for each partition, so these are few and large.
ENTRIES_PER_PARTITION = 8_000_000
RESIDUALS = pa.schema([("row", pa.int32()), ("column", pa.int32()), ("residual", pa.float32())])


def residual_table(
    biases: Factorization,
    stats: Statistics,
    seed: int,
    block: Block,
    columns: Parameters,
) -> pa.Table:
    value = biases.standardise(block.value)
    target = biases.loss.start(value)[0]
    if biases.bias_ridges is not None:
        target = target - value + biases.at(columns).fit_rows(block).residual
    row, column = block.row() + np.int32(stats.first_row(block)), columns["_index"][block.column]
    table = pa.table([row, column, target.astype(np.float32)], schema=RESIDUALS)
    largest = max(stats.rows_by_count.counts[-1], stats.columns_by_count.counts[-1])
    if largest <= MAX_ID_ENTRIES:
        return table
    counts = np.maximum(columns["count"].take(block.column), block.rows["count"].take(block.row()))
    rng = generator(seed, "thinning", block.number)
    return table.filter(rng.random(len(row)) * counts < MAX_ID_ENTRIES)


def _with_factors(fit: Factorization, rank: int, table: DataFrame) -> Factorization:
    if isinstance(fit.columns, ShardedColumns):
        columns = fit.columns.with_vectors("_factors", rank, table.toDF("index", "vector"))
        return replace(fit, columns=columns, rank=rank)
    fitted, factors = from_arrow(to_table(table)), np.zeros((len(fit.bias), rank))
    factors[fitted["id"]] = fitted["features"]
    return fit.with_factors(rank, lambda _: factors)


def fit_column_factors(
    spark: SparkSession,
    seed: int,
    blocks: Blocks[Block],
    stats: Statistics,
    biases: Factorization,
    recipe: Recipe,
    wanted: int,
) -> tuple[Factorization, int]:
    if stats.n_rows >= 2**31:
        raise InputError("MLlib indexes at most 2^31 ids on a side. Use --solver native.")
    iterations = wanted
    if not runtime.can_checkpoint(spark):
        iterations = min(iterations, MAX_UNCHECKPOINTED_ITERATIONS)
    size = stats.n_training
    partitions = max(size // ENTRIES_PER_PARTITION, stats.n_blocks, 10) if stats.is_large else 1
    als = ALS(
        userCol="row",
        itemCol="column",
        ratingCol="residual",
        rank=recipe.rank,
        regParam=max(recipe.reg_param, MIN_REG_PARAM),
        maxIter=iterations,
        numUserBlocks=partitions,
        numItemBlocks=partitions,
        checkpointInterval=10,
        seed=seed,
    )
    residuals = biases.columns.visit(blocks, partial(residual_table, biases, stats, seed))
    release = runtime.als_cache_releaser(spark)
    # ALS first peeks at one row. Uncached, that kills the Python worker, which prints a traceback.
    # It reads them only once more, so the memory is left to its own blocks.
    frame = blocks_to_frame(spark, residuals, lambda table: table, RESIDUALS)
    frame = frame.persist(StorageLevel.DISK_ONLY)
    try:
        model = als.fit(frame)
        return _with_factors(biases, recipe.rank, model.itemFactors), wanted - iterations
    finally:
        frame.unpersist()
        release()

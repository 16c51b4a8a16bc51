"""Spark MLlib's ALS, on what the biases leave."""

import logging
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession

from cmc_spark.core.completion.als import Recipe
from cmc_spark.core.factorization.model import Factorization
from cmc_spark.core.factorization.sweep import max_columns
from cmc_spark.core.matrix.block import Block, generator
from cmc_spark.core.matrix.cells import Array
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks
from cmc_spark.errors import InputError
from cmc_spark.stages import runtime
from cmc_spark.stages.arrow import terms_from_arrow, to_table
from cmc_spark.stages.spark_blocks import blocks_to_frame

logger = logging.getLogger("cmc_spark")

# Without a checkpoint directory, a longer lineage can overflow the stack.
MAX_UNCHECKPOINTED_ITERATIONS = 10
# MLlib's Cholesky solver fails without regularisation.
MIN_REG_PARAM = 1e-3
# MLlib sends the factors of all of a column's raters to one task, so heavy columns are thinned.
MAX_COLUMN_ENTRIES = 250_000
# Each iteration shuffles an id's factors once for each partition, so these are few and large.
ENTRIES_PER_PARTITION = 8_000_000
RESIDUALS = pa.schema([("row", pa.int32()), ("column", pa.int32()), ("residual", pa.float32())])


def residual_table(biases: Factorization, census: Census, seed: int, block: Block) -> pa.Table:
    value = biases.standardise(block.value)
    target = biases.loss.start(value)[0]
    if biases.bias_ridges is not None:
        target = target - value + biases.fit_rows(block).residual
    row = block.row() + np.int32(census.first_row(block))
    table = pa.table([row, block.column, target.astype(np.float32)], schema=RESIDUALS)
    if census.column_counts.max() <= MAX_COLUMN_ENTRIES:
        return table
    draw = generator(seed, "thinning", block.number).random(len(row))
    return table.filter(draw * census.column_counts.take(block.column) < MAX_COLUMN_ENTRIES)


def fit_column_factors(
    spark: SparkSession,
    seed: int,
    blocks: Blocks[Block],
    census: Census,
    biases: Factorization,
    recipe: Recipe,
    wanted: int,
) -> tuple[Array, int]:
    if census.n_rows >= 2**31:
        raise InputError("MLlib indexes at most 2^31 ids on a side. Use --solver native.")
    iterations = wanted
    if not runtime.can_checkpoint(spark):
        iterations = min(iterations, MAX_UNCHECKPOINTED_ITERATIONS)
    if iterations < wanted and census.n_columns > max_columns(recipe.rank):
        logger.warning(
            "ALS stops at %d iterations. For more, call SparkContext.setCheckpointDir first, or "
            "from Spark 4.0 set spark.checkpoint.dir.",
            iterations,
        )
    size = census.n_training
    partitions = max(size // ENTRIES_PER_PARTITION, 10) if size > 1_000_000 else 1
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
    residuals = partial(residual_table, biases, census, seed)
    release = runtime.als_cache_releaser(spark)
    # ALS first peeks at one row. Uncached, that kills the Python worker, which prints a traceback.
    # It reads them only once more, so the memory is left to its own blocks.
    frame = blocks_to_frame(spark, blocks, residuals, RESIDUALS).persist(StorageLevel.DISK_ONLY)
    try:
        model = als.fit(frame)
        fitted = terms_from_arrow(to_table(model.itemFactors))
    finally:
        frame.unpersist()
        release()
    factors = np.zeros((census.n_columns, recipe.rank))
    factors[fitted["id"]] = fitted["features"]
    return factors, wanted - iterations

"""The calibration curves, by an aggregated sort."""

from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from cmc_spark.conformal.curve import Curve, aggregate, round_up
from cmc_spark.fitting.calibration import ScoredBlock
from cmc_spark.matrix.arrow import from_arrow, to_numpy
from cmc_spark.matrix.cells import members
from cmc_spark.matrix.collection import Blocks, LocalBlocks
from cmc_spark.matrix.records import Array
from cmc_spark.spark.engine.arrow import map_tables, to_table
from cmc_spark.spark.engine.spark_blocks import blocks_to_frame

# A larger curve is thinned. Keeping 12 bits widens an interval by at most 0.05%, and 8 by 0.8%.
EXACT_SIZE = 250_000
POINTS = pa.schema(
    [
        ("group", pa.int64()),
        ("score", pa.float64()),
        ("weight", pa.float64()),
        ("inside", pa.float64()),
    ]
)
WEIGHTS = ("weight", "inside")


def _points(bits: int | None, block: ScoredBlock) -> pa.Table:
    score, odds, group = block.points.score, block.points.odds, block.points.group
    inside = odds * block.points.inside
    score, parts = score if bits is None else round_up(score, bits), [POINTS.empty_table()]
    for label, positions in members(group).items():
        scores, *weights = aggregate(score[positions], odds[positions], inside[positions])
        parts.append(pa.table([np.full(len(scores), label), scores, *weights], schema=POINTS))
    return pa.concat_tables(parts)


def _running_sums(points: pa.Table) -> pa.Table:
    """Accumulate the weights of a sorted partition, anew in each group."""
    groups = [points.take(positions) for positions in members(to_numpy(points["group"])).values()]
    return pa.concat_tables(
        pa.table(own | {name: np.cumsum(own[name]) for name in WEIGHTS})
        for own in map(from_arrow, groups)
    )


def _offset(local: Array, is_last: Array) -> Array:
    """Continue running sums that start anew in each partition from the partitions before."""
    return local + np.append(0, np.cumsum(local[is_last]))[np.cumsum(is_last) - is_last]


def aggregated_sort(points: DataFrame, partitions: int) -> dict[int, Curve]:
    """Sum weights by score, range-partition them, and accumulate them in two levels."""
    totals = points.groupBy("group", "score").agg(*(F.sum(name).alias(name) for name in WEIGHTS))
    ranged = totals.repartitionByRange(partitions, "group", "score")
    ordered = ranged.withColumn("part", F.spark_partition_id()).sortWithinPartitions(
        "group", "score"
    )
    summed = map_tables(ordered, _running_sums, to_arrow_schema(ordered.schema), by_batch=False)
    knots = from_arrow(to_table(summed))
    curves = {}
    for label, positions in members(knots["group"]).items():
        positions = positions[np.argsort(knots["score"][positions])]
        is_last = np.diff(knots["part"][positions], append=-1) != 0
        cumulative = (_offset(knots[name][positions], is_last) for name in WEIGHTS)
        curves[label] = Curve(knots["score"][positions], *cumulative)
    return curves


def calibration_curves(
    spark: SparkSession, scored: Blocks[ScoredBlock], n_calibration: int, n_groups: int
) -> dict[int, Curve]:
    bits = None if n_calibration <= EXACT_SIZE else 12 if n_groups <= 16 else 8
    if isinstance(scored, LocalBlocks):
        points = from_arrow(_points(bits, scored.items[0]))
        return {
            label: Curve(points["score"][at], *(np.cumsum(points[name][at]) for name in WEIGHTS))
            for label, at in members(points["group"]).items()
        }
    frame = blocks_to_frame(spark, scored, partial(_points, bits), POINTS)
    return aggregated_sort(frame, partitions=2 + n_groups // 16)

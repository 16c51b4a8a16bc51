"""How a matrix is spread: which side is the rows, in how many blocks, and how many shards."""

import math
from dataclasses import dataclass

from pyspark.sql import SparkSession

from cmc_spark.errors import InputError
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.statistics import is_large
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.bayes.start import USUAL_RANK, widest_rank
from cmc_spark.solvers.interest.factors import INTEREST_RANK
from cmc_spark.spark.engine import runtime

BLOCK_SIZE = 4_000_000
# A smaller block would spend its time on starting its task.
LEAST_BLOCK_SIZE = 125_000
# Up to so many columns travel with every task. More are cut into shards.
WHOLE_COLUMNS, SHARD_SIZE = 100_000, 250_000
# A shard knows which blocks have each of its columns, which takes up to a number for each entry.
SHARD_ENTRIES = 8_000_000
# The most numbers that a task holds: a shard's sums, which grow with the square of the rank, and
# the parameters of a block's ids, which have two vectors of the interest and five of the factors.
SHARD_SUMS, BLOCK_PARAMETERS = 45_000_000, 150_000_000
# Columns are indexed by 32-bit integers, as in MLlib, and hashed shards are not quite even.
MAX_IDS = 2_100_000_000


@dataclass(frozen=True)
class Layout:
    orientation: Orientation
    n_blocks: int
    n_shards: int  # 0 for whole columns
    cores: int
    needs_whole: str  # what rules out shards, if anything does


def is_local(size: int, settings: Settings) -> bool:
    """Tell whether the matrix is one block, which the driver fits without a job per sweep."""
    return settings.num_blocks == 1 or (settings.num_blocks is None and not is_large(size))


def block_count(size: int, cores: int, least: int = 1) -> int:
    """Return a number of blocks that makes whole waves of tasks, so that no core idles."""
    busy = max(min(cores, size // LEAST_BLOCK_SIZE), 2)
    return busy * -(-max(-(-size // BLOCK_SIZE), least) // busy)


def _needs_whole(spark: SparkSession, settings: Settings) -> str:
    if kind := settings.plan.obstacle(Operation.SHARDS):
        return kind.value
    reasons = {
        "--num-blocks 1": settings.num_blocks == 1,
        "Spark Connect before 4.0": not runtime.can_cut_lineage(spark),
    }
    return next((reason for reason, applies in reasons.items() if applies), "")


def choose_layout(
    spark: SparkSession, n_entries: int, n_users: int, n_items: int, settings: Settings
) -> Layout:
    """Choose how to spread a matrix, from estimates of its numbers of ids."""
    size, needs_whole = max(n_entries, n_users, n_items), _needs_whole(spark, settings)
    is_long = min(n_users, n_items) > WHOLE_COLUMNS and not needs_whole
    # The margin keeps a near-square matrix from turning with the error of the two estimates.
    orientation = Orientation(n_items <= 1.3 * n_users)
    # The tables of a local fit travel in every plan, which Connect cannot afford for long sides.
    if is_local(size, settings) and not (is_long and runtime.is_connect(spark)):
        return Layout(orientation, 1, 0, 1, needs_whole)
    cores = runtime.parallelism(spark)
    least = least_blocks(size, n_users, n_items, settings.rank or USUAL_RANK) if is_long else 1
    n_blocks = settings.num_blocks or block_count(size, cores, least)
    if not is_long:
        return Layout(orientation, n_blocks, 0, cores, needs_whole)
    if n_items > MAX_IDS:
        raise InputError(f"The matrix has over {MAX_IDS:,} items. Leave out rarely rated ones.")
    busy = min(cores, n_blocks)
    n_shards = least_shards(size, n_items, widest_rank(size / (n_users + n_items), settings))
    return Layout(Orientation(), n_blocks, busy * -(-n_shards // busy), cores, "")


def least_blocks(size: int, n_users: int, n_items: int, rank: int) -> int:
    """Return how many blocks leave a task room for its rows, and a column for each entry."""
    room = BLOCK_PARAMETERS // (2 * INTEREST_RANK + 5 * rank)
    with_all_items = n_users / (room - n_items) if n_items < room else math.inf
    return math.ceil(min(with_all_items, (n_users + size) / room))


def least_shards(size: int, n_items: int, rank: int) -> int:
    """Return how many shards leave a task room for its columns, their routes and their sums."""
    sums = n_items * (rank + 2) * (rank + 3) / 2
    return math.ceil(max(n_items / SHARD_SIZE, size / SHARD_ENTRIES, sums / SHARD_SUMS))

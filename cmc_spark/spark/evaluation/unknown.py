"""Bringing the driver what it needs to tell why cells name ids that the model does not have."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.local.evaluation import unknown
from cmc_spark.local.evaluation.unknown import LOOSE_ID
from cmc_spark.matrix.arrow import whole
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.prepare.ids import id_text, with_ids
from cmc_spark.spark.state import State

SAMPLED_CELLS = 10_000


def unknown_id_advice(state: State, cells: DataFrame, settings: Settings) -> str | None:
    """Diagnose a sample of the cells, beside the known ids that look like any of its own."""
    asked = with_ids(cells, settings, state.fit.spellings).select(*map(id_text, SIDES)).toDF(*SIDES)
    sample = to_table(asked.orderBy(F.xxhash64(*SIDES)).limit(SAMPLED_CELLS))
    loose = F.regexp_replace(F.lower("id"), LOOSE_ID, "$1$2")
    ids = to_frame(state.spark, sample).select(F.explode(F.array(*SIDES)).alias("id"))
    wanted, known = F.broadcast(ids.select(loose.alias("loose"))), {}
    for side in SIDES:
        own = state.tables.known_ids(side)
        alike = own.join(wanted, loose == F.col("loose"), "left_semi")
        known[side] = whole(to_table(alike.union(own.limit(1)))["id"])
    return unknown.unknown_id_advice(known, sample)

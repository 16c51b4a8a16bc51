"""Noticing that cells name ids which the model does not have."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.local.evaluation import unknown
from cmc_spark.local.evaluation.unknown import LOOSE_ID
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.settings import Settings
from cmc_spark.spark.prepare.ids import id_text, with_ids
from cmc_spark.spark.state import State


def _loose(ids: Column) -> Column:
    return F.regexp_replace(F.lower(ids), LOOSE_ID, "$1$2")


def _marked(asked: DataFrame, name: str, key: Column, known: DataFrame) -> DataFrame:
    listed = known.distinct().toDF("known")
    joined = asked.join(listed, key == F.col("known"), "left")
    return joined.withColumn(name, F.col("known").isNotNull()).drop("known")


def unknown_id_advice(state: State, cells: DataFrame, settings: Settings) -> str | None:
    asked = with_ids(cells, settings, state.fit.spellings).select(*map(id_text, SIDES)).toDF(*SIDES)
    known = {side: state.tables.known_ids(side) for side in SIDES}
    for side in SIDES:
        asked = _marked(asked, f"{side}_exact", F.col(side), known[side])
        asked = _marked(asked, f"{side}_swapped", F.col(side), known[other_side(side)])
        loose = known[side].select(_loose(F.col("id")))
        asked = _marked(asked, f"{side}_loose", _loose(F.col(side)), loose)
    shares = {
        way: F.col(f"user_{way}") & F.col(f"item_{way}") for way in ("exact", "swapped", "loose")
    }
    shares |= {side: F.col(f"{side}_exact") for side in SIDES}
    *means, user, item = asked.agg(
        *(F.avg(is_so.cast("double")) for is_so in shares.values()),
        *(F.min(F.when(~F.col(f"{side}_exact"), F.col(side))) for side in SIDES),
    ).head(1)[0]
    examples = {
        side: (example, known[side].head(1)[0][0])
        for side, example in zip(SIDES, (user, item), strict=True)
    }
    return unknown.unknown_id_advice(dict(zip(shares, means, strict=True)), examples)

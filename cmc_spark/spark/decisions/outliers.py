"""Ratings with their p-values: one pass counts those, and another marks the outliers."""

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.local.decisions import OUTLIER, P_VALUE, TRAINED, OutlierTest
from cmc_spark.local.scoring import PairForecast, PairScorer
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.discoveries import discovery_limit
from cmc_spark.matrix.records import Array
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import to_table
from cmc_spark.spark.engine.columns import named, number
from cmc_spark.spark.evaluation.truth import checked_ratings
from cmc_spark.spark.score.pairs import RESULT, map_forecasts
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import PART


def p_values(state: State, given: DataFrame, settings: Settings, false_share: float) -> DataFrame:
    state.fit.plan(settings).require(Operation.P_VALUES)
    ratings, settings, _ = checked_ratings(state, given, settings, "The input")
    test = OutlierTest.of(state.fit, settings, given.columns)

    def tested(cells: PairForecast, part: Array) -> list[pa.Array]:
        return [pa.array(test.p_values(cells, part), from_pandas=True)]

    scored = map_forecasts(
        state,
        state.tables.with_parts(ratings),
        settings,
        tested,
        [pa.field(P_VALUE, pa.float64())],
        PairScorer(state.fit.predictor, with_leverage=True),
        [number(ratings, settings.rating_col), F.col(PART)],
    ).select(*map(named, given.columns), f"{RESULT}.*", PART)
    by_value = scored.groupBy(P_VALUE).agg(F.count("*"), F.count_if(F.col(PART) == TRAINED))
    values, counts, trained = map(to_numpy, to_table(by_value).drop_null().columns)
    if trained.any():
        state.fit.plan(settings).require(Operation.FITTED_P_VALUES)
    limit = discovery_limit(values, counts, false_share)
    return scored.drop(PART).withColumn(OUTLIER, F.col(P_VALUE) <= limit)

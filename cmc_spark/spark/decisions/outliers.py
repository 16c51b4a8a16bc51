"""Ratings with their p-values: one pass counts those, and another marks the outliers."""

from typing import Any, cast

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.errors import InputError
from cmc_spark.local.calendar.new_dates import new_date_scores
from cmc_spark.local.decisions import OUTLIER, P_VALUE, TRAINED, OutlierTest, Parts
from cmc_spark.local.saving.tables import id_table
from cmc_spark.local.scoring import PairForecast, PairScorer
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.discoveries import discovery_limit
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.records import SIDES, Array
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.engine.columns import hidden, named, number
from cmc_spark.spark.evaluation.truth import checked_ratings
from cmc_spark.spark.prepare.ids import id_text
from cmc_spark.spark.score.pairs import RESULT, map_forecasts
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import PART, is_sampled

SCORE = hidden("score")
MAX_NEW_READINGS, SAMPLED_DATES = 5_000_000, 20_000


def _with_new_date_scores(state: State, ratings: DataFrame, settings: Settings) -> DataFrame:
    """Add SCORE to the readings of dates without training ratings, which the driver works out."""
    if (side := state.fit.predictor.dated_side) is None:
        return ratings.withColumn(SCORE, F.lit(None).cast("double"))
    dates = state.tables.side_frame(side).where("count > 0")
    cells = ratings.select(*map(id_text, SIDES), number(ratings, settings.rating_col)).toDF(
        *SIDES, "value"
    )
    new = cells.join(dates.select("id"), F.col(side) == F.col("id").cast("string"), "left_anti")
    table = to_table(new.dropna().distinct().limit(MAX_NEW_READINGS + 1))
    if len(table) > MAX_NEW_READINGS:
        raise InputError(
            f"At most {MAX_NEW_READINGS:,} readings of new dates are tested at once. Give fewer "
            "dates, or fit again."
        )
    if not len(table):
        return ratings.withColumn(SCORE, F.lit(None).cast("double"))
    series = state.tables.side_frame(other_side(side))
    series = series.join(new, F.col("id").cast("string") == F.col(other_side(side)), "left_semi")
    sampled = dates.where(is_sampled("id", SAMPLED_DATES / state.fit.n_ids(side)))
    known, own = (id_table(to_table(frame), state.tables.widths) for frame in (sampled, series))
    scores = pa.array(new_date_scores(state.fit, known.parameters, own, table))
    keys = [hidden(f"{name}_key") for name in table.column_names]
    scored = to_frame(
        state.spark, table.append_column(SCORE, scores).rename_columns([*keys, SCORE])
    )
    values = *map(id_text, SIDES), number(ratings, settings.rating_col)
    is_same = [value == F.col(key) for value, key in zip(values, keys, strict=True)]
    return ratings.join(F.broadcast(scored), is_same, "left").drop(*keys)


def _with_parts(state: State, cells: DataFrame, settings: Settings) -> DataFrame:
    if (tables := state.tables_to_send(settings)) is None:
        return state.tables.with_parts(cells)
    parts, pandas_udf = Parts(tables), cast(Any, F.pandas_udf)

    def part(users: pd.Series, items: pd.Series) -> pd.Series:
        return pd.Series(parts.of(pa.array(users, pa.string()), pa.array(items, pa.string())))

    return cells.withColumn(PART, pandas_udf(part, "long")(*map(id_text, SIDES)))


def p_values(state: State, given: DataFrame, settings: Settings, false_share: float) -> DataFrame:
    state.fit.plan(settings).require(Operation.P_VALUES)
    ratings, settings, _ = checked_ratings(state, given, settings, "The input")
    test = OutlierTest.of(state.fit, settings, given.columns)

    def tested(cells: PairForecast, part: Array, score: Array) -> list[pa.Array]:
        return [pa.array(test.p_values(cells, part, score), from_pandas=True)]

    scored = map_forecasts(
        state,
        _with_parts(state, _with_new_date_scores(state, ratings, settings), settings),
        settings,
        tested,
        [pa.field(P_VALUE, pa.float64())],
        PairScorer(state.fit.predictor, with_leverage=True),
        [number(ratings, settings.rating_col), F.col(PART), F.col(SCORE)],
    ).select(*map(named, given.columns), f"{RESULT}.*", PART)
    by_value = scored.groupBy(P_VALUE).agg(F.count("*"), F.count_if(F.col(PART) == TRAINED))
    values, counts, trained = map(to_numpy, to_table(by_value).drop_null().columns)
    if trained.any():
        state.fit.plan(settings).require(Operation.FITTED_P_VALUES)
    limit = discovery_limit(values, counts, false_share)
    return scored.drop(PART).withColumn(OUTLIER, F.col(P_VALUE) <= limit)

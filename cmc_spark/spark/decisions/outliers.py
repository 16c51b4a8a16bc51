"""Ratings with their p-values: one pass counts those, and another marks the outliers."""

from typing import Any, cast

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from cmc_spark.local.calendar.new_dates import NewDates
from cmc_spark.local.decisions import OUTLIER, P_VALUE, TRAINED, OutlierTest, Parts
from cmc_spark.local.saving.tables import id_table
from cmc_spark.local.scoring import PairForecast, PairScorer
from cmc_spark.matrix.arrow import from_arrow, to_numpy, whole
from cmc_spark.matrix.discoveries import discovery_limit
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.records import SIDES, Array
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import map_tables, to_table
from cmc_spark.spark.engine.columns import hidden, named, number
from cmc_spark.spark.evaluation.truth import checked_ratings
from cmc_spark.spark.prepare.ids import id_text
from cmc_spark.spark.score.pairs import RESULT, map_forecasts
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import PART, is_sampled

SCORE = hidden("score")
SAMPLED_DATES = 20_000
KEYS = {name: hidden(f"{name}_key") for name in (*SIDES, "value")}


def _scored_by_date(new_dates: NewDates, readings: DataFrame, side: str) -> DataFrame:
    """Return the KEYS and SCORE of readings that have their series' parameters."""
    keys = tuple(KEYS.values())

    def score(table: pa.Table) -> pa.Table:
        dates, value = whole(table[KEYS[side]]), to_numpy(table[KEYS["value"]])
        return table.append_column(SCORE, [new_dates.scores(dates, from_arrow(table, keys), value)])

    schema = to_arrow_schema(readings.select(*keys).schema).append(pa.field(SCORE, pa.float64()))
    return map_tables(readings.repartition(KEYS[side]), score, schema, by_batch=False)


def _with_new_date_scores(state: State, ratings: DataFrame, settings: Settings) -> DataFrame:
    """Add SCORE, which only known series' readings on dates without training ratings have."""
    unscored = ratings.withColumn(SCORE, F.lit(None).cast("double"))
    if (side := state.fit.predictor.dated_side) is None:
        return unscored
    dates, known_id = state.tables.side_frame(side).where("count > 0"), F.col("id").cast("string")
    values = *map(id_text, SIDES), number(ratings, settings.rating_col)
    cells = ratings.select(*values).toDF(*KEYS.values()).dropna()
    new = cells.join(dates.select("id"), F.col(KEYS[side]) == known_id, "left_anti")
    if new.isEmpty():
        return unscored
    sampled = to_table(dates.where(is_sampled("id", SAMPLED_DATES / state.fit.n_ids(side))))
    if not (new_dates := NewDates.of(state.fit, id_table(sampled, state.tables.widths).parameters)):
        return unscored
    series = state.tables.side_frame(other_side(side))
    readings = new.distinct().join(series, F.col(KEYS[other_side(side)]) == known_id).drop("id")
    scored = _scored_by_date(new_dates, readings, side)
    is_same = [value == F.col(key) for value, key in zip(values, KEYS.values(), strict=True)]
    return ratings.join(scored, is_same, "left").drop(*KEYS.values())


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

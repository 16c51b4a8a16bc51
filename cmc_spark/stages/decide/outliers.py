"""Ratings with their p-values. Each is compared with the calibration entries of its own kind."""

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.conformal.forecast import RatedForecast
from cmc_spark.core.decisions.outliers import Tails
from cmc_spark.core.decisions.reference import like_missing, like_observed, odds_of
from cmc_spark.core.discoveries import discovery_limit
from cmc_spark.core.matrix.arrow import to_numpy
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.plan import Operation
from cmc_spark.core.settings import Settings
from cmc_spark.core.training.left_out import compared_quantile, left_out
from cmc_spark.engine.arrow import to_table
from cmc_spark.engine.columns import hidden, named, number
from cmc_spark.errors import InputError
from cmc_spark.stages.judge.truth import checked_ratings
from cmc_spark.stages.score.pairs import PairForecast, map_forecasts
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import IS_HELD

P_VALUE, OUTLIER = "p_value", "outlier"
_PARTS = [pa.field(name, pa.float64()) for name in ("new", "held", "trained")]


def _with_p_values(state: State, ratings: DataFrame, settings: Settings) -> DataFrame:
    """Add P_VALUE and IS_HELD."""
    predictor, fit = state.predictor, state.newcomers.bayes if state.newcomers else None

    def scores(cells: RatedForecast) -> Array:
        return predictor.score.of(cells.estimate, cells.scale, cells.value)

    references = [like(predictor, state.evidence) for like in (like_missing, like_observed)]
    missing, observed = (Tails.of(scores(one), one.odds, one.group) for one in references)
    # One factor makes up for what `left_out` misses. Format versions 2 and 3 lack its quantile.
    wanted, found = (
        compared_quantile(scores(references[1])),
        state.evidence.facts.get("left_out_quantile"),
    )
    factor = wanted / found if wanted and found else 1.0

    def by_part(cells: PairForecast) -> list[pa.Array]:
        own, ones = scores(cells), np.ones(len(cells.value))
        unseen = factor * left_out(fit, own, cells.leverage, cells) if fit else own
        # A rating of an id without training ratings was held out, though it may have no weight.
        unseen = np.where(cells.cold, own, unseen)
        return [
            pa.array(
                missing.p_values(own, odds_of(predictor, cells), cells.group, settings.sensitivity)
            ),
            *(pa.array(observed.p_values(one, ones, cells.group)) for one in (own, unseen)),
        ]

    value, is_held = number(ratings, settings.rating_col), F.col(IS_HELD)
    parted = state.tables.with_parts(ratings, settings)
    joined, result = map_forecasts(
        state, parted, settings, by_part, _PARTS, value, with_leverage=True
    )
    scored, by = joined.withColumn(hidden("result"), result), F.col(hidden("result"))
    chosen = F.when(is_held, by["held"]).when(~is_held, by["trained"]).otherwise(by["new"])
    p_value = F.when(value.isNotNull(), chosen).alias(P_VALUE)
    return scored.select(*map(named, ratings.columns), p_value, IS_HELD)


def p_values(state: State, ratings: DataFrame, settings: Settings, false_share: float) -> DataFrame:
    plan = state.plan(settings)
    plan.require(Operation.P_VALUES)
    for name in (one for one in ratings.columns if one.lower() in (P_VALUE, OUTLIER)):
        raise InputError(f"The input already has a column {name!r}. Rename it.")
    ratings, settings, _ = checked_ratings(ratings, settings, "The input")
    scored = _with_p_values(state, ratings, settings)
    by_value = scored.groupBy(P_VALUE).agg(F.count("*"), F.count_if(~F.col(IS_HELD)))
    values, counts, trained = map(to_numpy, to_table(by_value).drop_null().columns)
    if trained.any():
        plan.require(Operation.FITTED_P_VALUES)
    limit = discovery_limit(values, counts, false_share)
    return scored.drop(IS_HELD).withColumn(OUTLIER, F.col(P_VALUE) <= limit)

"""Judging top-k lists beside the most popular items, on true ratings or on the calibration part."""

from dataclasses import replace

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.diagnostics.metrics import binomial_interval
from cmc_spark.core.interest.models import Interest
from cmc_spark.core.settings import Settings
from cmc_spark.engine.columns import id_text, number
from cmc_spark.stages.recommend.recommending import calibration_of, recommend
from cmc_spark.stages.recommend.request import TopKRequest
from cmc_spark.stages.recommend.selection import Contenders, contenders
from cmc_spark.stages.state import State

JUDGED_LENGTH = 10


def _good_rating(state: State, settings: Settings) -> float:
    if not settings.plan.has_ratings:
        return float(np.finfo(float).tiny)  # any positive value
    if settings.at_least is not None:
        return settings.at_least
    scale = state.predictor.rating_scale
    return scale.median if scale else float(np.median(state.evidence.sample.value))


def _by_popularity(state: State, request: TopKRequest) -> tuple[State, TopKRequest]:
    """Return what ranks the same candidates by their number of training ratings alone."""
    interest = Interest(1.0, state.tables.orientation.is_rows("item"))
    return replace(state, predictor=replace(state.predictor, interest=interest)), replace(
        request, rank_by="interest"
    )


def _judged(lists: DataFrame, truth: DataFrame, k: int, settings: Settings) -> dict:
    """Judge lists against a table of user, item, value and whether that is a hit."""
    ids, bounds = (settings.user_col, settings.item_col), [F.lit(None).cast("double")] * 2
    for suffix in list(settings.level_suffixes.values())[:1]:
        bounds = [F.col(f"lower{suffix}"), F.col(f"upper{suffix}")]
    position = "list_position" if "position" in map(str.lower, ids) else "position"
    listed = lists.select(*(id_text(lists, name) for name in ids), position, *bounds)
    cells = truth.join(
        listed.toDF("user", "item", "position", "lower", "upper"), ["user", "item"], "left"
    )
    is_hit, is_listed = F.col("is_hit"), F.col("position").isNotNull()
    by_user = cells.groupBy("user").agg(
        F.count_if(is_hit).alias("possible"),
        F.count_if(is_hit & is_listed).alias("hits"),
        F.sum(F.when(is_hit & is_listed, 1 / F.log2(F.col("position") + 1)).otherwise(0)).alias(
            "gain"
        ),
        F.count("lower").alias("rated"),
        F.count_if(F.col("value").between(F.col("lower"), F.col("upper"))).alias("covered"),
    )
    possible = F.when(F.col("possible") > 0, F.col("possible"))
    ideal = F.aggregate(
        F.sequence(F.lit(1), F.least(F.col("possible"), F.lit(k))),
        F.lit(0.0),
        lambda total, n: total + 1 / F.log2(F.greatest(n, F.lit(1)) + 1),
    )
    found = by_user.agg(
        F.avg(F.when(possible.isNotNull(), F.col("gain") / ideal)).alias("ndcg"),
        F.avg(F.when(possible.isNotNull(), F.col("hits") / k)).alias("precision"),
        F.avg(F.col("hits") / possible).alias("recall"),
        F.count(possible).alias("users"),
        F.sum("rated").alias("rated_cells"),
        F.try_divide(F.sum("covered"), F.sum("rated")).alias("coverage"),
    )
    return found.head(1)[0].asDict()


def evaluate_lists(
    state: State, cells: DataFrame, settings: Settings, request: TopKRequest
) -> dict:
    """Return NDCG, precision and recall over the known users who have a good rating in the
    truth.
    """
    good, value, k = (
        _good_rating(state, settings),
        number(cells, settings.rating_col),
        int(request.k),
    )
    ids = (id_text(cells, name) for name in (settings.user_col, settings.item_col))
    truth = (
        cells.select(*ids, value)
        .toDF("user", "item", "value")
        .groupBy("user", "item")
        .agg(F.avg("value").alias("value"))
    )
    truth = truth.join(state.tables.known_ids()[0].toDF("user"), "user", "left_semi").withColumn(
        "is_hit", F.col("value") >= good
    )
    users, (popular, by_count) = truth.select("user"), _by_popularity(state, request)
    lists, figures = recommend(state, settings, request, users, False)
    plain = recommend(
        popular, replace(settings, top_k_intervals="ordinary"), by_count, users, False
    )[0]
    of_popular = _judged(plain, truth, k, settings)
    beside = {name: of_popular[name] for name in ("ndcg", "precision", "recall")}
    return (
        figures
        | {"at_least": good if settings.plan.has_ratings else None}
        | _judged(lists, truth, k, settings)
        | {"most_popular": beside}
    )


def caught_shares(state: State, settings: Settings, request: TopKRequest) -> dict | None:
    """Return the share of good calibration ratings that the lists, and the most popular, would
    hold.
    """
    request.check(settings)
    sample, good, k = state.evidence.sample, _good_rating(state, settings), int(request.k)
    # The stored forecasts lack an older model's counts, and an audit's correction.
    if (
        state.predictor.interest is None
        or state.predictor.correction
        or not (sample.value >= good).any()
    ):
        return None
    n_good = np.mean(sample.value >= good) * sum(
        state.evidence.facts["bins"]["user_activity"]["held_out"]
    )

    def caught(found: Contenders) -> tuple[float, list[float]]:
        hits = int(np.sum(found.within(k).entries.value >= good))
        size = max(found.share * n_good, hits, 1)
        return float(hits / size), binomial_interval(hits, size)

    request = request.resolved(state, settings)
    popular, by_count = _by_popularity(state, request)
    share, interval = caught(calibration_of(state, settings, request)[0])
    figures = {
        "k": k,
        "at_least": good if settings.plan.has_ratings else None,
        "caught": share,
        "caught_interval": interval,
    }
    return figures | {
        "caught_by_most_popular": caught(contenders(popular, settings, by_count, k))[0]
    }

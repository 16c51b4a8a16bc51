"""Judging top-k lists on true ratings, beside the most popular items."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.diagnostics.metrics import mean_interval
from cmc_spark.core.listing.intervals import good_rating
from cmc_spark.core.listing.request import POPULARITY, TopKRequest
from cmc_spark.core.settings import Settings
from cmc_spark.engine.columns import id_text, number
from cmc_spark.stages.recommend.recommending import recommend
from cmc_spark.stages.state import State


def _by_user(lists: DataFrame, truth: DataFrame, k: int, settings: Settings) -> DataFrame:
    """Judge each user's list against a table of user, item, value and whether that is a hit."""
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
    return by_user.select(
        "user",
        F.when(possible.isNotNull(), F.col("gain") / ideal).alias("ndcg"),
        F.when(possible.isNotNull(), F.col("hits") / k).alias("precision"),
        (F.col("hits") / possible).alias("recall"),
        "rated",
        "covered",
    )


def _judged(own: DataFrame, popular: DataFrame) -> dict:
    """Return the means over users, and a 95% interval of the NDCG's lead over the most popular."""
    names = "ndcg", "precision", "recall"
    beside = popular.select("user", F.struct(*names).alias("popular"))
    lead = F.col("ndcg") - F.col("popular.ndcg")
    found = (
        own.join(beside, "user")
        .agg(
            *(F.avg(name).alias(name) for name in names),
            F.count("ndcg").alias("users"),
            F.sum("rated").alias("rated_cells"),
            F.try_divide(F.sum("covered"), F.sum("rated")).alias("coverage"),
            F.struct(*(F.avg(f"popular.{name}").alias(name) for name in names)).alias(
                "most_popular"
            ),
            F.array(F.avg(lead), F.stddev(lead)).alias("lead"),
        )
        .head(1)[0]
        .asDict(recursive=True)
    )
    mean, spread = found.pop("lead")
    return found | {"ndcg_lead_interval": mean_interval(mean, spread, found["users"])}


def evaluate_lists(
    state: State, cells: DataFrame, settings: Settings, request: TopKRequest
) -> dict:
    """Return NDCG, precision and recall over the known users who have a good rating in the
    truth.
    """
    request = request.checked(state, settings, state.plan(settings))
    good, value, k = (
        good_rating(state, settings),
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
    users, by_count = truth.select("user"), replace(request, rank_by=POPULARITY)
    lists, figures = recommend(state, settings, request, users, False)
    plain = recommend(state, replace(settings, top_k_intervals="ordinary"), by_count, users, False)
    judged = _judged(*(_by_user(one, truth, k, settings) for one in (lists, plain[0])))
    return figures | {"at_least": good if settings.plan.has_ratings else None} | judged

"""Replaying the last periods of some ratings: a fit, and then one update for each period."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from cmc_spark.diagnostics.record import pooled
from cmc_spark.errors import InputError
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.settings import Settings, seconds_in
from cmc_spark.spark.engine.columns import hidden, is_missing
from cmc_spark.spark.prepare import entries
from cmc_spark.spark.prepare.ids import id_text
from cmc_spark.spark.prepare.times import times_of

if TYPE_CHECKING:
    from cmc_spark.model import ConformalMatrixCompletionModel as Model

logger = logging.getLogger("cmc_spark")

LEAST_FITTED_SHARE = 0.5


def _replayed(ratings: DataFrame, age: Column, most: int) -> list[int]:
    """Return the ages of the periods to replay, oldest first, leaving the fit most ratings."""
    sizes: dict[int, int] = dict(ratings.groupBy(F.least(age, F.lit(most))).count().collect())
    spare, ages = (1 - LEAST_FITTED_SHARE) * sum(sizes.values()), []
    for period in sorted(sizes):
        if (spare := spare - sizes[period]) < 0:
            break
        ages.append(period)
    return [period for period in reversed(ages) if period < most]


def _item_mean_errors(cells: DataFrame) -> dict[int, float]:
    """Return each age's RMSE of the items' earlier means. A new item takes the overall mean."""
    cells = cells.groupBy("user", "item").agg(
        F.max("age").alias("age"), F.avg("value").alias("value")
    )
    value = F.col("value")
    sums = cells.groupBy("item", "age").agg(
        F.count("*").alias("n"), F.sum(value).alias("total"), F.sum(value**2).alias("squares")
    )

    def earlier_mean(*keys: str) -> Column:
        earlier = (
            Window.partitionBy(*keys).orderBy("age").rangeBetween(1, Window.unboundedFollowing)
        )
        return F.sum("total").over(earlier) / F.sum("n").over(earlier)

    by_age = sums.groupBy("age").agg(F.sum("n").alias("n"), F.sum("total").alias("total"))
    overall = by_age.withColumn("all", F.lit(0)).select("age", earlier_mean("all").alias("overall"))
    mean = F.coalesce("own", "overall")
    errors = F.col("squares") - 2 * mean * F.col("total") + F.col("n") * mean**2
    joined = sums.withColumn("own", earlier_mean("item")).join(F.broadcast(overall), "age")
    rmse = F.sqrt(F.greatest(F.sum(errors), F.lit(0.0)) / F.sum("n"))
    return dict(joined.groupBy("age").agg(rmse).collect())


def _repeat_share(events: DataFrame, age: Column, oldest: int) -> float:
    """Return the share of the replayed events whose pair had one in an earlier period."""
    aged = events.select(*map(id_text, SIDES), age).toDF(*SIDES, "age")
    is_repeat = F.max("age").over(Window.partitionBy(*SIDES)) > F.col("age")
    replayed = aged.withColumn("is_repeat", is_repeat).where(F.col("age") <= oldest)
    return replayed.agg(F.avg(F.col("is_repeat").cast("double"))).head(1)[0][0]


def replay(
    fit: Callable[[DataFrame], "Model"], ratings: DataFrame, settings: Settings, most: int
) -> tuple["Model", dict]:
    """Return the model after the last period, and the figures of each period and of all."""
    ratings, _ = entries.usable_ratings(ratings, settings)
    profile = entries.profile(ratings, settings)
    times, is_rated = times_of(ratings, profile.settings), ~is_missing(ratings, settings.rating_col)
    periods_ago = F.floor((times.last - times.seconds) / seconds_in(settings.horizon or ""))
    age = F.when(is_rated, periods_ago).otherwise(most)
    if not (ages := _replayed(ratings.where(is_rated), age, most)):
        raise InputError(
            f"The last {settings.horizon} hold most of the ratings, which leaves too few to fit "
            "on. Give a shorter --horizon."
        )
    errors = {}
    if settings.plan.has_ratings:
        aged = ratings.where(is_rated).withColumn(hidden("age"), F.least(age, F.lit(ages[0] + 1)))
        errors = _item_mean_errors(entries.select_entries(aged, profile, [], ("age",)))
    model, periods = fit(ratings.where(age > ages[0])), []
    for number, period in enumerate(ages, 1):
        logger.info("period %d of %d", number, len(ages))
        known, model = len(model.summary["record"]), model.withRatings(ratings.where(age == period))
        beside = {"item_means_rmse": errors[period]} if period in errors else {}
        periods += [line | beside for line in model.summary["record"][known:]]
    if not periods:
        raise InputError("The last periods only repeat earlier cells. Give more --periods.")
    overall = pooled(periods) | {
        "repeat_share": _repeat_share(ratings.where(is_rated), age, ages[0])
    }
    return model, {"horizon": settings.horizon, "overall": overall, "periods": periods}

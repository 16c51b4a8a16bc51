"""The column `because` of lists on a cluster."""

from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.local.lists.intervals import good_rating
from cmc_spark.local.lists.reasons import neighbours_of, top_neighbours
from cmc_spark.local.lists.request import BECAUSE
from cmc_spark.matrix.records import Located
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.columns import hidden, named
from cmc_spark.spark.state import State

KEY, PLACE, LIKED = map(hidden, ("key", "place", "liked"))


def with_reasons(state: State, lists: DataFrame, settings: Settings) -> DataFrame:
    """Add the column before the lists' last one."""
    items, (*first, last) = state.tables.side_frame("item"), map(named, lists.columns)
    if (neighbours := neighbours_of(state.fit)) is None:
        return lists.select(
            *first, F.lit(None).cast(items.schema["id"].dataType).alias(BECAUSE), last
        )

    def reasons(liked: pd.Series, place: pd.Series) -> pd.Series:
        row = np.arange(len(place))
        own = Located(np.repeat(row, liked.map(len)), np.concatenate([row[:0], *liked]))
        return pd.Series(top_neighbours(neighbours, own, Located(row, place.to_numpy())))

    placed = F.broadcast(
        items.where("place > 0").select("id", F.col("place").cast("int")).toDF(KEY, PLACE)
    )
    # NaN, for a value that is not known, is above every number here.
    good = state.tables.rated_cells().where(F.col("value") >= good_rating(state.fit, settings))
    by_user = (
        good.join(placed, F.col("item") == F.col(KEY))
        .groupBy(F.col("user").cast("string"))
        .agg(F.collect_list(PLACE))
    )
    for name, table in ((settings.item_col, placed), (settings.user_col, by_user.toDF(KEY, LIKED))):
        lists = lists.join(
            table, named(name).cast("string") == F.col(KEY).cast("string"), "left"
        ).drop(KEY)
    pandas_udf: Any = F.pandas_udf
    reason = pandas_udf(reasons, "int")(
        F.coalesce(LIKED, F.array().cast("array<int>")), F.coalesce(PLACE, F.lit(0))
    )
    explained = lists.withColumn(PLACE, reason).join(placed.toDF(BECAUSE, PLACE), PLACE, "left")
    return explained.select(*first, BECAUSE, last)

"""Making the split follow the gaps, where one side's ids are dates and the gaps come in runs."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.conformal.evidence import Runs
from cmc_spark.local.times import Survey, TimeReader
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.runs import run_lengths
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.engine.columns import hidden, is_missing
from cmc_spark.spark.prepare.entries import RUN, Profile
from cmc_spark.spark.prepare.ids import id_text

logger = logging.getLogger("cmc_spark")
# The driver holds the dates, and the cells of a sample of the series.
MAX_DATES = SAMPLED_CELLS = 2_000_000


def _in_order(dates: pa.Array) -> pa.Array | None:
    """Return the dates from the earliest, or None if one is no date."""
    texts = dates.to_pandas()
    seconds = TimeReader("month first" not in Survey.of(texts).examples).seconds(texts)
    return None if np.isnan(seconds).any() else dates.take(np.argsort(seconds))


def with_runs(ratings: DataFrame, profile: Profile) -> tuple[DataFrame, Runs | None]:
    """Return the ratings with each one's RUN, and what the summary says, if there are runs."""
    settings, spark = profile.settings, ratings.sparkSession
    if len(profile.dated) != 1:
        return ratings, None
    (side,) = profile.dated
    name, date, series = settings.id_name(side), id_text(side), id_text(other_side(side))
    rated = ratings.where(~is_missing(ratings, settings.rating_col))
    dates = whole(to_table(ratings.select(date).distinct().limit(MAX_DATES + 1))[0])
    if len(dates) > MAX_DATES or (dates := _in_order(dates)) is None:
        return ratings, None
    is_sampled = F.pmod(F.xxhash64(series), F.lit(profile.n_ratings // SAMPLED_CELLS + 1)) == 0
    cells = to_table(
        rated.where(is_sampled).select(F.xxhash64(series), date).toDF("series", "date")
    )
    numbers = np.unique(to_numpy(cells["series"]), return_inverse=True)[1]
    lengths = run_lengths(numbers, to_numpy(pc.index_in(cells["date"], dates)), len(dates))
    if not lengths:
        return ratings, None
    places = pa.table({hidden("date"): dates, hidden("place"): np.arange(len(dates))})
    placed = ratings.join(
        F.broadcast(to_frame(spark, places)), date == F.col(hidden("date")), "left"
    )
    # Each series has a length and a first cut of its own, so that no date is held out as a whole.
    choice, shift = (
        F.xxhash64(F.lit(settings.seed).cast("long"), F.lit(use), series) for use in "ab"
    )
    length = F.array(*map(F.lit, lengths))[F.pmod(choice, F.lit(len(lengths))).cast("int")]
    run = F.xxhash64(shift, F.floor((F.col(hidden("place")) + F.pmod(shift, length)) / length))
    logger.info("Gaps come in runs along %r, so whole runs are held out to calibrate.", name)
    return placed.withColumn(RUN, run).drop(*places.schema.names), {
        "along": name,
        "side": side,
        "lengths": lengths,
    }

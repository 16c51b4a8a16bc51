"""Surveying the calendar, where one side's ids are dates, and making the split follow its gaps."""

import logging

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.conformal.evidence import Runs
from cmc_spark.local.calendar.closing import Calendar
from cmc_spark.local.calendar.dates import Dates
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.orientation import other_side
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.engine.columns import hidden, is_missing
from cmc_spark.spark.prepare.catalogues import Catalogues
from cmc_spark.spark.prepare.entries import RUN, Profile
from cmc_spark.spark.prepare.ids import id_text

logger = logging.getLogger("cmc_spark")
# The driver holds the dates, a line for each series, and the cells of a sample of the series.
MAX_IDS = SAMPLED_CELLS = 2_000_000
DATE, PLACE, SLOTS = map(hidden, ("date", "place", "slots"))


def _placed(ratings: DataFrame, side: str, dates: Dates) -> DataFrame:
    places = pa.table({DATE: dates.ids, PLACE: np.arange(len(dates.ids)), SLOTS: dates.slots})
    return ratings.join(
        F.broadcast(to_frame(ratings.sparkSession, places)), id_text(side) == F.col(DATE), "left"
    )


def read_calendar(ratings: DataFrame, profile: Profile, catalogues: Catalogues) -> Calendar | None:
    if len(profile.dated) != 1 or not profile.settings.plan.reads_calendar:
        return None
    (side,) = profile.dated
    ids = ratings.select(id_text(side))
    if side in catalogues.frames:
        ids = ids.union(catalogues.frames[side].select(F.col("id").cast("string")))
    found = whole(to_table(ids.distinct().limit(MAX_IDS + 1))[0])
    if len(found) > MAX_IDS or (dates := Dates.of(found)) is None:
        return None
    rated = _placed(ratings.where(~is_missing(ratings, profile.settings.rating_col)), side, dates)
    spans = F.bit_or(SLOTS), F.count_distinct(PLACE), F.min(PLACE), F.max(PLACE)
    series = to_table(rated.groupBy(id_text(other_side(side))).agg(*spans).limit(MAX_IDS + 1))
    series = series if len(series) <= MAX_IDS else series[:0]
    return Calendar.of(side, dates, whole(series[0]), [*map(to_numpy, series.columns[1:])])


def with_runs(
    ratings: DataFrame, profile: Profile, calendar: Calendar
) -> tuple[DataFrame, Runs | None]:
    """Return the ratings with each one's RUN, and what the summary says, if there are runs."""
    settings, side = profile.settings, calendar.side
    name = settings.id_name(side)
    series = id_text(other_side(side))
    placed = _placed(ratings, side, calendar.dates)
    is_sampled = F.pmod(F.xxhash64(series), F.lit(profile.n_ratings // SAMPLED_CELLS + 1)) == 0
    cells = to_table(
        placed.where(is_sampled & ~is_missing(ratings, settings.rating_col)).select(series, PLACE)
    )
    if not (lengths := calendar.run_lengths(whole(cells[0]), to_numpy(cells[PLACE]))):
        return ratings, None
    # Each series has a length and a first cut of its own, so that no date is held out as a whole.
    choice, shift = (
        F.xxhash64(F.lit(settings.seed).cast("long"), F.lit(use), series) for use in "ab"
    )
    length = F.array(*map(F.lit, lengths))[F.pmod(choice, F.lit(len(lengths))).cast("int")]
    run = F.xxhash64(shift, F.floor((F.col(PLACE) + F.pmod(shift, length)) / length))
    logger.info("Gaps come in runs along %r, so whole runs are held out to calibrate.", name)
    runs = Runs(along=name, side=side, lengths=lengths)
    return placed.withColumn(RUN, run).drop(DATE, PLACE, SLOTS), runs

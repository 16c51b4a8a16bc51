"""Checking the ratings, and splitting them by a hash."""

import logging
from dataclasses import dataclass, replace
from itertools import compress

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.errors import InputError, counted
from cmc_spark.local import checks
from cmc_spark.local.checks import Check
from cmc_spark.local.ids import MIDNIGHT, Spellings
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.checks import run_checks
from cmc_spark.spark.engine.columns import (
    find,
    hidden,
    is_missing,
    is_table,
    named,
    number,
    position_among,
)
from cmc_spark.spark.engine.shipping import ship_package
from cmc_spark.spark.prepare.ids import ID, id_checks, id_text, session_spelling, with_ids
from cmc_spark.spark.prepare.suspect_ids import id_advice, is_suspect
from cmc_spark.spark.prepare.times import looks_like_date, time_of

logger = logging.getLogger("cmc_spark")

MAX_LABELS = 64
# Where ratings have this column, it is the hash of their run, which they are split by.
RUN = hidden("run")


@dataclass(frozen=True)
class Profile:
    settings: Settings  # with the input's own spelling of its columns
    n_ratings: int
    n_empty: int
    approximate_users: int
    approximate_items: int
    has_text_labels: bool
    id_advice: list[str]
    dated: list[str]  # the sides whose ids all look like dates
    spellings: Spellings
    order: Column | None  # of the ratings in time, where the latest of a cell's counts


def usable_ratings(
    frame: DataFrame,
    settings: Settings,
    spellings: Spellings | None = None,
    what: str = "The input",
) -> tuple[DataFrame, int]:
    """Return the ratings with their ids in the model's form, and the rows skipped without an id.

    Values of --missing-values become empty. Implicit feedback without values counts each row once.
    """
    if not is_table(frame):
        raise InputError(
            f"The ratings must be a Spark DataFrame, not {type(frame).__name__}. Use "
            "spark.createDataFrame, or cmc_spark.complete for a matrix in memory."
        )
    ship_package(frame.sparkSession)
    spellings = spellings or dict.fromkeys(SIDES, session_spelling(frame.sparkSession))
    n_skipped = 0
    if settings.missing_ids == "skip":
        user, item = (find(frame, settings.id_name(side), f"{side}_col", what) for side in SIDES)
        lacks_id = is_missing(frame, user) | is_missing(frame, item)
        if n_skipped := frame.where(lacks_id).count():
            logger.info(
                "%s has %s without an id; they are skipped", what, counted(n_skipped, "row")
            )
        frame = frame.where(~lacks_id)
    if checks.counts_each_row_once(frame.columns, settings, what):
        frame = frame.withColumn(settings.rating_col, F.lit(1.0))
    elif settings.unrated_values:
        name = find(frame, settings.rating_col, "rating_col", what)
        kind = "float" if frame.schema[name].dataType == T.FloatType() else "double"
        codes = (F.lit(code).cast(kind) for code in settings.unrated_values)
        frame = frame.withColumn(
            name, F.when(number(frame, name).isin(*codes), None).otherwise(named(name))
        )
    keyed = with_ids(frame, settings, spellings, what)
    find(frame, settings.rating_col, "rating_col", what)
    return keyed, n_skipped


def _column_options(settings: Settings) -> list[str]:
    options = ["user_col", "item_col", "rating_col"]
    options += ["timestamp_col"] * (settings.duplicates == "latest")
    return options + ["weight_col"] * (settings.weight_col is not None)


def with_found_columns(frame: DataFrame, settings: Settings) -> Settings:
    own = frame.drop(*ID.values())
    found: dict = {
        option: find(own, getattr(settings, option), option) for option in _column_options(settings)
    }
    return replace(settings, **found)


def hashed_draw(frame: DataFrame, settings: Settings) -> Column:
    """Return a draw on [0, 1) that depends only on the seed and the ids' text."""
    key = F.xxhash64(F.lit(settings.seed).cast("long"), *map(id_text, SIDES))
    bits = F.shiftrightunsigned(F.col(RUN) if RUN in frame.columns else key, 11)
    return bits.cast("double") / float(2**53)


def is_training(frame: DataFrame, settings: Settings) -> Column:
    return hashed_draw(frame, settings) < settings.training_share


def rating_checks(frame: DataFrame, settings: Settings) -> list[Check]:
    """Return the checks of any table of ratings."""
    value = number(frame, settings.rating_col)
    is_text = value.isNull() & ~is_missing(frame, settings.rating_col)
    return id_checks(settings, of_ratings=True) + checks.rating_checks(value, is_text, settings)


def _learning_checks(frame: DataFrame, settings: Settings, order: Column | None) -> list[Check]:
    is_rated = ~is_missing(frame, settings.rating_col)
    found = checks.scale_checks(number(frame, settings.rating_col), settings)
    if name := settings.weight_col:
        found.append(checks.weight_check(F.coalesce(number(frame, name), F.lit(0)), is_rated, name))
    if order is not None:
        found.append(checks.time_check(is_rated & order.isNull(), settings.timestamp_col))
    return found


def _midnights(frame: DataFrame, name: str) -> Column:
    """Return the distinct ways in which a column's ids write midnight after a date."""
    kind, column = frame.schema[name].dataType, named(name)
    if isinstance(kind, T.StringType):
        return F.collect_set(F.when(column.rlike(MIDNIGHT), F.regexp_extract(column, MIDNIGHT, 1)))
    is_time = isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType)
    return F.array(*[F.lit("")] * is_time).cast("array<string>")


def profile(ratings: DataFrame, settings: Settings) -> Profile:
    """Check usable ratings that are to be learned from, and describe them."""
    settings = with_found_columns(ratings, settings)
    names, empty = (settings.user_col, settings.item_col), is_missing(ratings, settings.rating_col)
    order = time_of(ratings, settings.timestamp_col) if settings.duplicates == "latest" else None
    found = run_checks(
        ratings,
        "The input",
        rating_checks(ratings, settings) + _learning_checks(ratings, settings, order),
        [getattr(settings, option) for option in _column_options(settings)],
        empty=F.count_if(empty),
        text=F.count_if(~empty & number(ratings, settings.rating_col).isNull()),
        users=F.approx_count_distinct(id_text("user")),
        items=F.approx_count_distinct(id_text("item")),
        dated=F.array(*(F.bool_and(looks_like_date(ratings, name)) for name in names)),
        suspect=F.array(*(F.bool_or(is_suspect(ratings, name)) for name in names)),
        midnights=F.array(*(_midnights(ratings, name) for name in names)),
    )
    n_rows, n_ratings = found["rows"], found["rows"] - found["empty"]
    if not n_ratings:
        raise checks.no_ratings(n_rows, settings)
    session = session_spelling(ratings.sparkSession)
    return Profile(
        settings,
        n_ratings,
        found["empty"],
        found["users"],
        found["items"],
        found["text"] > 0,
        [
            advice
            for name in compress(names, found["suspect"])
            for advice in id_advice(ratings, name)
        ],
        list(compress(SIDES, found["dated"])),
        {
            # Text that has several spellings is matched as it is.
            side: replace(session, midnight=ways[0] if len(ways) == 1 else None)
            for side, ways in zip(SIDES, found["midnights"], strict=True)
        },
        order,
    )


def _label(frame: DataFrame, name: str, as_text: bool) -> Column:
    if as_text:
        return F.when(~is_missing(frame, name), named(name).cast("string"))
    return number(frame, name)


def training_labels(ratings: DataFrame, found: Profile) -> list:
    settings = found.settings
    if not settings.plan.has_labels:
        return []
    label = _label(ratings, settings.rating_col, found.has_text_labels)
    training = ratings.where(is_training(ratings, settings) & label.isNotNull())
    labels = sorted(row[0] for row in training.select(label).distinct().head(MAX_LABELS + 1))
    if len(labels) > MAX_LABELS:
        raise InputError(
            f"Column {settings.rating_col!r} has more than {MAX_LABELS} different labels, the most "
            "that --score categorical takes. Merge some, or use --score absolute for numbers."
        )
    return labels


def value_of(frame: DataFrame, name: str, labels: list) -> Column:
    """Return a rating as core takes it: a number, or a label's position (-1 if unknown)."""
    if not labels:
        return number(frame, name)
    label = _label(frame, name, isinstance(labels[0], str))
    return F.when(~is_missing(frame, name), position_among(labels, label) - 1).cast("double")


def select_entries(
    ratings: DataFrame, found: Profile, labels: list, given: tuple[str, ...] = ()
) -> DataFrame:
    """Select user, item, value (null if empty), draw, and the optional columns that apply."""
    settings = found.settings
    columns = {side: F.col(name) for side, name in ID.items()} | {
        "value": value_of(ratings, settings.rating_col, labels),
        "draw": hashed_draw(ratings, settings),
    }
    if settings.weight_col:
        columns["weight"] = number(ratings, settings.weight_col)
    if found.order is not None:
        columns["time"] = F.coalesce(found.order, F.lit(0))
    columns |= {name: named(hidden(name)) for name in given}
    return ratings.select(*(column.alias(name) for name, column in columns.items()))

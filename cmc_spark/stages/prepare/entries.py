"""Validating the ratings, and splitting them by a hash."""

import logging
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.core.matrix.census import MAX_MAGNITUDE
from cmc_spark.core.plan import Kind
from cmc_spark.core.settings import Settings
from cmc_spark.engine.checks import Check, id_checks, run_checks
from cmc_spark.engine.columns import (
    find,
    hidden,
    id_text,
    id_value,
    is_infinite,
    is_missing,
    named,
    number,
    position_among,
)
from cmc_spark.errors import EmptyInputError, InputError, counted
from cmc_spark.stages.prepare.suspect_ids import id_advice, is_suspect
from cmc_spark.stages.prepare.times import looks_like_date, time_of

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
    dated: list[str]  # the id columns whose values all look like dates


def _column_options(settings: Settings) -> list[str]:
    options = ["user_col", "item_col", "rating_col"]
    options += ["timestamp_col"] * (settings.duplicates == "latest")
    return options + ["weight_col"] * (settings.weight_col is not None)


def with_found_columns(frame: DataFrame, settings: Settings) -> Settings:
    found: dict = {
        one: find(frame, getattr(settings, one), one) for one in _column_options(settings)
    }
    return replace(settings, **found)


def _lacks_id(frame: DataFrame, settings: Settings, what: str) -> Column:
    user, item = (
        find(frame, getattr(settings, one), one, what) for one in ("user_col", "item_col")
    )
    return is_missing(frame, user) | is_missing(frame, item)


def count_skipped(frame: DataFrame, settings: Settings, what: str = "The input") -> int:
    """Log and return the number of rows that `usable_ratings` leaves out."""
    if settings.missing_ids != "skip":
        return 0
    if skipped := frame.where(_lacks_id(frame, settings, what)).count():
        logger.info("%s has %s without an id; they are skipped", what, counted(skipped, "row"))
    return skipped


def usable_ratings(frame: DataFrame, settings: Settings, what: str = "The input") -> DataFrame:
    """Return the frame as --missing-values and --missing-ids leave it.

    Implicit feedback may come without values, and then has 1 for each row.
    """
    if settings.missing_ids == "skip":
        frame = frame.where(~_lacks_id(frame, settings, what))
    if not settings.plan.has_ratings and settings.rating_col.lower() not in map(
        str.lower, frame.columns
    ):
        if settings.rating_col not in ("", Settings.rating_col):
            find(frame, settings.rating_col, "rating_col", what)
        return frame.withColumn(settings.rating_col, F.lit(1.0))
    if not settings.unrated_values:
        return frame
    name = find(frame, settings.rating_col, "rating_col", what)
    kind = "float" if frame.schema[name].dataType == T.FloatType() else "double"
    is_unrated = number(frame, name).isin(
        *(F.lit(one).cast(kind) for one in settings.unrated_values)
    )
    return frame.withColumn(name, F.when(is_unrated, None).otherwise(named(name)))


def hashed_draw(frame: DataFrame, settings: Settings) -> Column:
    """Return a draw on [0, 1) that depends only on the seed and the ids' canonical text."""
    ids = id_text(frame, settings.user_col), id_text(frame, settings.item_col)
    key = F.xxhash64(F.lit(settings.seed).cast("long"), *ids)
    bits = F.shiftrightunsigned(F.col(RUN) if RUN in frame.columns else key, 11)
    return bits.cast("double") / float(2**53)


def is_training(frame: DataFrame, settings: Settings) -> Column:
    return hashed_draw(frame, settings) < settings.training_share


def rating_checks(frame: DataFrame, settings: Settings) -> list[Check]:
    name = settings.rating_col
    if settings.plan.has_labels:
        return []
    value = number(frame, name)
    checks = [
        Check(
            value.isNull() & ~is_missing(frame, name),
            f"a value in {name!r} that is not a number",
            "Correct them, leave them empty to mark them missing, or use --score categorical.",
        ),
        Check(
            F.abs(value) > MAX_MAGNITUDE,
            f"a value in {name!r} that is infinite or beyond {MAX_MAGNITUDE:g}",
            "Correct them, or leave them empty to mark them missing.",
        ),
    ]
    if settings.plan.is_any(Kind.COUNTS):
        is_count = (value >= 0) & (F.rint(value) == value)
        remedy = "--score poisson needs whole numbers from 0; use --score absolute otherwise."
        checks.append(Check(~is_count, f"a value in {name!r} that is not a count", remedy))
    return checks


def _declared_checks(frame: DataFrame, settings: Settings) -> list[Check]:
    """Return checks of what the caller's own settings promise of the rows."""
    checks, rated = [], ~is_missing(frame, settings.rating_col)
    if settings.declared_range and not settings.plan.has_labels:
        (low, high), value = settings.declared_range, number(frame, settings.rating_col)
        problem = f"a rating outside --rating-range {low:g} {high:g}"
        checks.append(Check(~value.between(low, high), problem, "Correct them or the range."))
        if step := settings.rating_step:
            off_step = F.abs((value - low) / step - F.rint((value - low) / step)) > 1e-4
            problem = f"a rating between the steps of --rating-step {step:g}"
            checks.append(Check(off_step, problem, "Correct them or the step."))
    if name := settings.weight_col:
        weight = number(frame, name)
        is_bad = rated & (weight.isNull() | (weight <= 0) | is_infinite(weight))
        checks.append(Check(is_bad, f"no positive weight in {name!r}", "Give each rating one."))
    if settings.duplicates == "latest":
        name = settings.timestamp_col
        remedy = "Give numbers or dates such as 2024-03-31 17:02, or use --duplicates mean."
        checks.append(Check(rated & time_of(frame, name).isNull(), f"no time in {name!r}", remedy))
    return checks


def profile(ratings: DataFrame, settings: Settings) -> Profile:
    settings = with_found_columns(ratings, settings)
    user, item, rating = settings.user_col, settings.item_col, settings.rating_col
    empty = is_missing(ratings, rating)
    checks = [
        *id_checks(ratings, user, item, of_ratings=True),
        *rating_checks(ratings, settings),
        *_declared_checks(ratings, settings),
    ]
    found = run_checks(
        ratings,
        "The input",
        checks,
        [getattr(settings, option) for option in _column_options(settings)],
        empty=F.count_if(empty),
        text=F.count_if(~empty & number(ratings, rating).isNull()),
        users=F.approx_count_distinct(id_text(ratings, user)),
        items=F.approx_count_distinct(id_text(ratings, item)),
        dated=F.array(*(F.bool_and(looks_like_date(ratings, name)) for name in (user, item))),
        suspect=F.array(*(F.bool_or(is_suspect(ratings, name)) for name in (user, item))),
    )
    n_rows, n_ratings = found["rows"], found["rows"] - found["empty"]
    if not n_ratings:
        cause = f"all {n_rows:,} values of {rating!r} are missing" if n_rows else "it has no rows"
        raise EmptyInputError(f"The input is empty: {cause}. Give at least a few hundred ratings.")
    suspects = [name for name, is_so in zip((user, item), found["suspect"], strict=True) if is_so]
    advice = [one for name in suspects for one in id_advice(ratings, name)]
    return Profile(
        settings,
        n_ratings,
        found["empty"],
        found["users"],
        found["items"],
        found["text"] > 0,
        advice,
        [name for name, is_so in zip((user, item), found["dated"], strict=True) if is_so],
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
    ratings: DataFrame, settings: Settings, labels: list, given: tuple[str, ...] = ()
) -> DataFrame:
    """Select user, item, value (null if empty), draw, and the optional columns that apply."""
    columns = {
        "user": id_value(ratings, settings.user_col),
        "item": id_value(ratings, settings.item_col),
        "value": value_of(ratings, settings.rating_col, labels),
        "draw": hashed_draw(ratings, settings),
    }
    if settings.weight_col:
        columns["weight"] = number(ratings, settings.weight_col)
    if settings.duplicates == "latest":
        columns["time"] = F.coalesce(time_of(ratings, settings.timestamp_col), F.lit(0))
    columns |= {name: named(hidden(name)) for name in given}
    return ratings.select(*(column.alias(name) for name, column in columns.items()))

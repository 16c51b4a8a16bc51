"""Checking true ratings, and leaving out those that the fit saw."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.checks import run_checks
from cmc_spark.spark.engine.columns import find, is_missing
from cmc_spark.spark.prepare.entries import rating_checks, usable_ratings
from cmc_spark.spark.state import State


def checked_ratings(
    state: State, truth: DataFrame, settings: Settings, what: str
) -> tuple[DataFrame, Settings, tuple[int, int]]:
    """Return the ratings, the settings that name their column, and (all rows, empty rows)."""
    truth, _ = usable_ratings(truth, settings, state.fit.spellings, what)
    settings = replace(settings, rating_col=find(truth, settings.rating_col))
    shown = (settings.user_col, settings.item_col, settings.rating_col)
    empty = is_missing(truth, settings.rating_col)
    found = run_checks(truth, what, rating_checks(truth, settings), shown, empty=F.count_if(empty))
    return truth, settings, (found["rows"], found["empty"])


def unobserved(
    state: State, truth: DataFrame, settings: Settings, what: str
) -> tuple[DataFrame, Settings, tuple[int, int]]:
    truth, settings, counts = checked_ratings(state, truth, settings, what)
    rated = truth.where(~is_missing(truth, settings.rating_col))
    return state.tables.without_observed(rated), settings, counts

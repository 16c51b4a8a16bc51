"""Checking true ratings, and leaving out those that the fit saw."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.settings import Settings
from cmc_spark.engine.checks import id_checks, run_checks
from cmc_spark.engine.columns import find, is_missing
from cmc_spark.errors import InputError
from cmc_spark.stages.prepare.entries import count_skipped, rating_checks, usable_ratings
from cmc_spark.stages.score.pairs import with_found_ids
from cmc_spark.stages.state import State


class NothingNewError(InputError):
    """The fit has seen every one of the ratings."""


def checked_ratings(
    truth: DataFrame, settings: Settings, what: str
) -> tuple[DataFrame, Settings, dict]:
    """Return the ratings, the settings with their columns' names, and their rows' counts."""
    count_skipped(truth, settings, what)
    settings, truth = (
        with_found_ids(truth, settings, what),
        usable_ratings(truth, settings, what),
    )
    settings = replace(settings, rating_col=find(truth, settings.rating_col, "rating_col", what))
    shown = settings.user_col, settings.item_col, settings.rating_col
    checks = [*id_checks(truth, *shown[:2], of_ratings=True), *rating_checks(truth, settings)]
    empty = is_missing(truth, settings.rating_col)
    return truth, settings, run_checks(truth, what, checks, shown, empty=F.count_if(empty))


def unobserved(
    state: State, truth: DataFrame, settings: Settings, what: str
) -> tuple[DataFrame, Settings, dict]:
    truth, settings, counts = checked_ratings(truth, settings, what)
    rated = truth.where(~is_missing(truth, settings.rating_col))
    return state.tables.without_observed(rated, settings), settings, counts


def left_out(counts: dict, used: int, what: str) -> dict:
    observed = counts["rows"] - counts["empty"] - used
    if not used:
        raise NothingNewError(
            f"{what} has no usable cell: of {counts['rows']:,} rows, {observed:,} were observed in "
            f"the fit and {counts['empty']:,} are empty. Give ratings that the fit did not see."
        )
    return {"cells": used, "observed_left_out": observed, "empty_left_out": counts["empty"]}

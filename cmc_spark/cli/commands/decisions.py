"""`totals`, `select` and `outliers`: commands that answer a question about many cells."""

from collections.abc import Callable

from pyspark.sql import DataFrame

from cmc_spark.cli.commands.tables import publish_table
from cmc_spark.cli.context import Context
from cmc_spark.cli.inputs import (
    RATINGS,
    excluded,
    load_model,
    log_new_warnings,
    read_cells,
    takes_predictions,
)
from cmc_spark.local.decisions import OUTLIER
from cmc_spark.model import ConformalMatrixCompletionModel as Model


def _write(
    context: Context,
    name: str,
    noun: str,
    answer: Callable[[Model], DataFrame],
    mark: str | None = None,
) -> None:
    def answered() -> tuple[DataFrame, dict]:
        job, model = context.job, load_model(context, context.config.settings)
        log_new_warnings(model)
        with context.stopwatch.stage("score"):
            table, summary = answer(model), model.summary
        asked = {"by": job.by} if job.by else {"false_share": job.false_share}
        return table, asked | {key: summary[key] for key in ("settings", "guarantee", "warnings")}

    publish_table(context, name, noun, answered, mark=mark)


def totals(context: Context) -> None:
    def by_group(model: Model) -> DataFrame:
        return model.totals(context.job.by or (), excluded(context, model._settings()))

    _write(context, "totals", "total", by_group)


def select(context: Context) -> None:
    def picked(model: Model) -> DataFrame:
        return model.selectCells(context.job.false_share, excluded(context, model._settings()))

    _write(context, "cells", "picked cell", picked)


def outliers(context: Context) -> None:
    def marked(model: Model) -> DataFrame:
        path, settings = context.job.input or "", model._settings()
        ratings = read_cells(context, path, settings, RATINGS, True, takes_predictions(model))
        return model.pValues(ratings, context.job.false_share)

    _write(context, "ratings", "rating", marked, OUTLIER)

"""`totals`, `select` and `outliers`: commands that answer a question about many cells."""

from collections.abc import Callable

from pyspark.sql import DataFrame

from cmc_spark.cli.context import Context
from cmc_spark.cli.inputs import (
    RATINGS,
    excluded,
    load_model,
    log_new_warnings,
    read_cells,
    takes_predictions,
)
from cmc_spark.cli.publishing import open_output
from cmc_spark.errors import counted
from cmc_spark.io.publishing.writers import write_table
from cmc_spark.model import ConformalMatrixCompletionModel


def _write(
    context: Context,
    name: str,
    noun: str,
    answer: Callable[[ConformalMatrixCompletionModel], DataFrame],
) -> None:
    job = context.job
    with open_output(context, job.output) as output:
        if output is None:
            return
        model = load_model(context, context.config.settings)
        log_new_warnings(model)
        with context.stopwatch.stage("score"):
            written, n_rows = write_table(answer(model), output.staged / name, job.output_format)
        figures, text = {"rows": n_rows}, counted(n_rows, noun)
        if context.config.command == "outliers":
            figures["outliers"] = written.where("outlier").count()
            text += f", with {counted(figures['outliers'], 'outlier')},"
        asked = {"by": job.by} if job.by else {"false_share": job.false_share}
        summary = model.summary
        of_model = {key: summary[key] for key in ("settings", "guarantee", "warnings")}
        output.publish(asked | of_model | {"output": figures})
        context.console.show(f"Wrote {text} to {(output.destination.folder / name).shown}")


def totals(context: Context) -> None:
    _write(
        context,
        "totals",
        "total",
        lambda model: model.totals(context.job.by or (), excluded(context, model._settings())),
    )


def select(context: Context) -> None:
    _write(
        context,
        "cells",
        "picked cell",
        lambda model: model.selectCells(
            context.job.false_share, excluded(context, model._settings())
        ),
    )


def outliers(context: Context) -> None:
    def evaluated(model: ConformalMatrixCompletionModel) -> DataFrame:
        path, job = context.job.input or "", context.job
        ratings = read_cells(
            context, path, model._settings(), RATINGS, True, takes_predictions(model)
        )
        return model.pValues(ratings, job.false_share)

    _write(context, "ratings", "rating", evaluated)

"""`run` and `predict`: commands that write intervals."""

import logging
from collections.abc import Callable
from contextlib import ExitStack

from pyspark.sql import DataFrame

from cmc_spark.cli import gates
from cmc_spark.cli.commands.models import staged_model
from cmc_spark.cli.context import Context
from cmc_spark.cli.inputs import (
    IDS,
    build_estimator,
    excluded,
    list_choices,
    load_model,
    log_new_warnings,
    read_cells,
    takes_predictions,
)
from cmc_spark.cli.publishing import (
    Output,
    complete_summary,
    enforce_gates,
    input_paths,
    open_output,
)
from cmc_spark.conformal.outputs import refuse_too_many
from cmc_spark.errors import InputError
from cmc_spark.io.catalog import TableOutput, is_table_path
from cmc_spark.io.publishing.writers import write_table
from cmc_spark.local.lists.request import TopKRequest
from cmc_spark.matrix.records import SIDES
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.model import ConformalMatrixCompletionModel
from cmc_spark.options.settings import Settings
from cmc_spark.report.text import describe
from cmc_spark.spark.engine.checks import run_checks
from cmc_spark.spark.evaluation.tally import list_figures, tally
from cmc_spark.spark.evaluation.unknown import unknown_id_advice
from cmc_spark.spark.prepare.ids import id_checks, session_spelling, with_ids

logger = logging.getLogger("cmc_spark")

Model = ConformalMatrixCompletionModel


def _pairs(context: Context, settings: Settings, with_predictions: bool = False) -> DataFrame:
    is_main = context.config.command == "predict"
    pairs = read_cells(context, context.job.pairs or "", settings, IDS, is_main, with_predictions)
    names = [settings.user_col, settings.item_col]
    keyed = with_ids(pairs, settings, dict.fromkeys(SIDES, session_spelling(context.spark)))
    if not run_checks(keyed, "--pairs", id_checks(settings), names)["rows"]:
        raise InputError(f"--pairs {context.job.pairs} is empty. List the cells to score.")
    return pairs


def _scored(context: Context, model: Model, pairs: DataFrame | None) -> tuple[str, DataFrame]:
    job = context.job
    if job.pairs:
        if pairs is None:
            pairs = _pairs(context, model._settings(), takes_predictions(model))
        return "pairs", model.transform(pairs)
    if job.top_k:
        choices = *list_choices(context, model._settings()), job.explain, job.repeats
        # A model of `ALS` would nest them.
        return "top-k", Model.recommendForAllUsers(model, job.top_k, *choices)
    return "missing", model.predictMissing(exclude=excluded(context, model._settings()))


def _write_intervals(
    context: Context,
    path: str | None,
    prepare: Callable[[Output | None], tuple],
    notes: dict | None = None,
) -> None:
    job, table = context.job, None
    with ExitStack() as stack:
        if is_table_path(job.output):
            if job.run_id:
                raise InputError("--run-id names a directory. Leave it out to write a table.")
            table = TableOutput(context.spark, job.output or "")
            table.check(job.overwrite, list(input_paths(context).values()))
            stack.callback(table.discard)
        output = stack.enter_context(open_output(context, path)) if path else None
        if path and output is None:
            return
        model, pairs = prepare(output)
        summary = model.summary | (notes or {})
        summary["gates"] = gates.model_gates(job, summary)
        enforce_gates(context, output, summary)

        with context.stopwatch.stage("score"):
            cells, scored = _scored(context, model, pairs)
            if table:
                written = table.stage(scored)
            elif output:
                written = write_table(scored, output.staged / "intervals", job.output_format)[0]
        # Top-k adds its own figures and warnings.
        summary |= model.summary
        with context.stopwatch.stage("verify"):
            figures = tally(written, model._settings(), summary["training_range"])
            summary["output"] = {"cells": cells} | figures
            if job.top_k:
                n_items = summary["data"]["items"]
                summary["output"] |= list_figures(written, model._settings(), n_items)
                summary["top_k"] |= (
                    model.judgeLists(job.top_k, *list_choices(context, model._settings())) or {}
                )
        is_mostly_cold = cells == "pairs" and (summary["output"]["cold_share"] or 0) > 0.5
        if is_mostly_cold and (
            advice := unknown_id_advice(model._state, scored, model._settings())
        ):
            logger.warning(advice)
            summary["warnings"].append({"code": "unknown-ids", "message": advice})
        summary["gates"] += gates.interval_gates(job, summary["output"]["levels"])
        enforce_gates(context, output, summary)

        if table:
            table.publish()
        if output:
            summary = output.publish(summary, with_report=context.config.command == "run")
        else:
            summary = complete_summary(context, summary, "succeeded")
        places = [table.path] if table else []
        places += [output.destination.folder.shown] if output else []
        context.console.show(describe(summary, " and ".join(places)))


def run(context: Context) -> None:
    job, pairs = context.job, None
    gates.check_usable(job, job.audit_sample is not None)
    if job.top_k:
        asked = Settings(**context.config.settings)
        TopKRequest(job.top_k, job.rank_by, repeats=job.repeats).check(asked, asked.plan)
    if job.model and not is_table_path(job.output):
        logger.info("the model is saved in the output directory, not at --model")

    def fit_model() -> Model:
        nonlocal pairs
        estimator, ratings, settings = build_estimator(context)
        # Read now, so that a fault in them costs no fit.
        pairs = _pairs(context, settings) if job.pairs else None
        list_choices(context, settings)

        def check_size(stats: Statistics) -> None:
            if not job.pairs and not job.top_k:
                refuse_too_many(stats.n_missing, settings)

        model = estimator._fit_checked(ratings, check_size)
        context.cached.callback(model.unpersist)
        return model

    def prepare(output: Output | None) -> tuple[Model, DataFrame | None]:
        return staged_model(context, output, fit_model, "model") if output else fit_model(), pairs

    _write_intervals(context, job.model if is_table_path(job.output) else job.output, prepare)


def predict(context: Context, notes: dict | None = None) -> None:
    def prepare(output: Output | None) -> tuple[Model, None]:
        model = load_model(context, context.config.settings)
        log_new_warnings(model)
        return model, None

    path = context.job.output
    _write_intervals(context, None if is_table_path(path) else path, prepare, notes)

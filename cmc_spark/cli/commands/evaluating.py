"""`evaluate`, `backtest` and `report`: commands that say how good a model is."""

import json
from collections.abc import Callable

from cmc_spark.cli import gates
from cmc_spark.cli.config import is_page
from cmc_spark.cli.context import Context
from cmc_spark.cli.examples import shown_of
from cmc_spark.cli.inputs import (
    RATINGS,
    build_estimator,
    has_model,
    list_choices,
    load_model,
    read_cells,
    takes_predictions,
)
from cmc_spark.errors import EmptyInputError, GateError, InputError
from cmc_spark.io.files import Location
from cmc_spark.io.publishing.destination import DIAGNOSTICS, read_json, read_summary
from cmc_spark.io.publishing.runs import follow
from cmc_spark.io.publishing.swap import REPORT
from cmc_spark.local.evaluation.figures import NothingNewError
from cmc_spark.report.page import SIGNATURE, render, require_extra
from cmc_spark.spark.evaluation.backtest import replay


def _write_page(target: Location, summary: dict) -> None:
    if target.exists() and (not target.is_file() or SIGNATURE.encode() not in target.read(1_000)):
        raise InputError(f"{target.shown} already exists and is not a report. Choose another.")
    target.write(render(summary))


def _is_json(path: str | None) -> bool:
    return (path or "").lower().endswith(".json")


def _give_figures(context: Context, figures: dict, summary: Callable[[], dict] | None) -> None:
    """Print the figures, write them or their page, and then enforce their gates."""
    text, path = json.dumps(figures, indent=2, allow_nan=False), context.job.output
    context.console.show(text)
    if _is_json(path):
        target = context.locate(path)
        if target.exists() and not (target.is_file() and _is_evaluation(target)):
            raise InputError(f"{target.shown} already exists and is no evaluation. Choose another.")
        target.write(text + "\n")
    elif path and summary:
        target = context.locate(path) if is_page(path) else context.locate(path) / REPORT
        _write_page(target, summary() | {"gates": figures["gates"]})
    if failed := gates.failures(figures.get("gates", [])):
        raise GateError(
            f"A gate failed: {failed[0]}. Fit with --horizon, and add each night's ratings with "
            "`update --append`, so that the intervals follow them."
        )


def _is_evaluation(file: Location) -> bool:
    figures = read_json(file) or {}
    return "status" not in figures and not {"gates", "skipped"}.isdisjoint(figures)


def _require_extra_for_page(context: Context) -> None:
    if context.job.output and not _is_json(context.job.output):
        require_extra(f"{context.config.command} --output")


def evaluate(context: Context) -> None:
    job = context.job
    _require_extra_for_page(context)
    if job.if_any and not has_model(context, job.model):
        return _give_figures(context, {"skipped": "There is no model yet."}, None)
    model = load_model(context, context.config.settings)
    try:
        with context.stopwatch.stage("evaluate"):
            path, settings = job.truth or "", model._settings()
            truth = read_cells(context, path, settings, RATINGS, True, takes_predictions(model))
            figures = model.evaluate(
                truth, job.truth_from, job.top_k, *list_choices(context, settings)
            )
    except (NothingNewError, EmptyInputError):
        if not job.if_any:
            raise
        return _give_figures(context, {"skipped": "No rating has arrived since the fit."}, None)
    figures["gates"] = gates.coverage_gates(job, figures)

    def summary() -> dict:
        own = model.summary
        return own | {"evaluation": figures, "warnings": own["warnings"] + figures["warnings"]}

    return _give_figures(context, figures, summary)


def backtest(context: Context) -> None:
    _require_extra_for_page(context)
    estimator, ratings, settings = build_estimator(context)
    model, figures = replay(estimator.fit, ratings, settings, context.job.periods)
    context.cached.callback(model.unpersist)
    summary = model.summary | {"record": figures["periods"], "command": "backtest"}
    figures |= {key: summary[key] for key in ("half_life_days", "warnings")}
    has_bounds = settings.plan.has_ratings
    figures["gates"] = gates.coverage_gates(context.job, figures["overall"]) if has_bounds else []
    _give_figures(context, figures, lambda: summary)


def _model_summary(context: Context, saved: dict) -> dict:
    model = load_model(context, {})
    summary = saved or model.summary
    return summary | {"shown": shown_of(model, summary)}


def report(context: Context) -> None:
    require_extra("report")
    job = context.job
    # A run's own config names its directory as the output.
    source = job.model or (None if is_page(job.output) else job.output)
    if source is None:
        raise InputError("`report` needs --model: the directory of a model or a run.")
    folder = follow(context.locate(source))
    summary = read_summary(folder) or read_summary(folder, DIAGNOSTICS) or {}
    if summary and "fit" not in summary:
        raise InputError(f"{folder.shown} holds no model or intervals. Give a fit's or a run's.")
    if "output" not in summary and summary.get("status") != "failed":
        summary = _model_summary(context.with_job(model=source), summary)
    target = context.locate(job.output) if job.output and job.model else folder
    target = target if is_page(job.output) else target / REPORT
    _write_page(target, summary)
    context.console.show(f"Wrote {target.shown}")

"""`evaluate` and `report`: commands that say how good a model is."""

import json
from dataclasses import replace

from cmc_spark.cli import gates
from cmc_spark.cli.config import is_page
from cmc_spark.cli.context import Context
from cmc_spark.cli.inputs import RATINGS, list_choices, load_model, read_cells
from cmc_spark.errors import GateError, InputError
from cmc_spark.io.files import Location
from cmc_spark.io.publishing.destination import DIAGNOSTICS, REPORT, read_json, read_summary
from cmc_spark.io.publishing.runs import follow, model_folder
from cmc_spark.report.page import SIGNATURE, render, require_extra
from cmc_spark.stages.judge.tally import EXAMPLES, examples
from cmc_spark.stages.judge.truth import NothingNewError


def _write_page(target: Location, summary: dict) -> None:
    if target.exists() and (not target.is_file() or SIGNATURE.encode() not in target.read(1_000)):
        raise InputError(f"{target.shown} already exists and is not a report. Choose another.")
    target.write(render(summary))


def _has_model(context: Context) -> bool:
    """Tell whether there is a model: a directory of runs has none before its first success."""
    root = context.locate(context.job.model)
    return root.exists() and (model_folder(root) / "metadata").exists()


def evaluate(context: Context) -> None:
    job = context.job
    if job.output:
        require_extra("evaluate --output")
    if job.if_any and not _has_model(context):
        context.console.show(json.dumps({"skipped": "There is no model yet."}))
        return
    model = load_model(context, context.config.settings)
    try:
        with context.stopwatch.stage("evaluate"):
            path, settings = job.truth or "", model.settings
            truth = read_cells(context, path, settings, RATINGS, True, model.takes_predictions)
            figures = model.evaluate(
                truth, job.truth_from, job.top_k, *list_choices(context, settings)
            )
    except NothingNewError:
        if not job.if_any:
            raise
        context.console.show(json.dumps({"skipped": "No rating has arrived since the fit."}))
        return
    figures["gates"] = gates.coverage_gates(job, figures)
    context.console.show(json.dumps(figures, indent=2, allow_nan=False))
    if job.output:
        summary, target = model.summary, context.locate(job.output)
        summary |= {"evaluation": figures, "gates": figures["gates"]}
        summary["warnings"] += figures["warnings"]
        _write_page(target if is_page(job.output) else target / REPORT, summary)
    if failed := gates.failures(figures["gates"]):
        raise GateError(
            f"A gate failed: {failed[0]}. Refit, or give the latest ratings as --audit-sample."
        )


def _model_summary(context: Context, saved: dict) -> dict:
    model = load_model(context, {})
    summary = saved or model.summary
    size = min(EXAMPLES, summary["data"]["missing_cells"])
    # A model of other people's predictions, or of a base with features, cannot score bare cells.
    if size and summary["fit"]["chosen"]:
        scored = model.transform(model.sampleMissing(size))
        return summary | {"examples": examples(scored, model.settings, size)}
    return summary


def report(context: Context) -> None:
    require_extra("report")
    job = context.job
    # A run's own config names its directory as the output.
    source = job.model or (None if is_page(job.output) else job.output)
    if source is None:
        raise InputError("`report` needs --model: the directory of a model or a run.")
    folder = follow(context.locate(source))
    summary = read_summary(folder) or read_json(folder / DIAGNOSTICS)
    if summary and "fit" not in summary:
        raise InputError(f"{folder.shown} holds no model or intervals. Give a fit's or a run's.")
    if "output" not in summary and summary.get("status") != "failed":
        with_model = replace(context.config, job=replace(job, model=source))
        summary = _model_summary(replace(context, config=with_model), summary)
    target = context.locate(job.output) if job.output and job.model else folder
    target = target if is_page(job.output) else target / REPORT
    _write_page(target, summary)
    context.console.show(f"Wrote {target.shown}")

"""`evaluate` and `report`: commands that say how good a model is."""

import json
from dataclasses import replace

from cmc_spark.cli.context import Context
from cmc_spark.cli.inputs import RATINGS, load_model, read_cells
from cmc_spark.errors import InputError
from cmc_spark.io.publishing.destination import DIAGNOSTICS, REPORT, read_json, read_summary
from cmc_spark.io.publishing.runs import follow
from cmc_spark.report.page import SIGNATURE, render, require_extra
from cmc_spark.stages.judge.tally import EXAMPLES, examples


def evaluate(context: Context) -> None:
    job, model = context.job, load_model(context, context.config.settings)
    with context.stopwatch.stage("evaluate"):
        path, settings = job.truth or "", model.settings
        truth = read_cells(context, path, settings, RATINGS, True, model.takes_predictions)
        figures = model.evaluate(truth, job.truth_from)
    context.console.show(json.dumps(figures, indent=2, allow_nan=False))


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
    is_page = bool(job.output) and (job.output or "").lower().endswith((".html", ".htm"))
    source = job.model or (None if is_page else job.output)
    if source is None:
        raise InputError("`report` needs --model: the directory of a model or a run.")
    folder = follow(context.locate(source))
    summary = read_summary(folder) or read_json(folder / DIAGNOSTICS)
    if summary and "diagnostics" not in summary:
        raise InputError(f"{folder.shown} holds no model or intervals. Give a fit's or a run's.")
    if "output" not in summary and summary.get("status") != "failed":
        with_model = replace(context.config, job=replace(job, model=source))
        summary = _model_summary(replace(context, config=with_model), summary)
    target = context.locate(job.output) if job.output and job.model else folder
    target = target if is_page else target / REPORT
    if target.exists() and (not target.is_file() or SIGNATURE.encode() not in target.read(1_000)):
        raise InputError(f"{target.shown} already exists and is not a report. Choose another.")
    target.write(render(summary))
    context.console.show(f"Wrote {target.shown}")

"""`nightly`: one night of a schedule. Run again, it does only what it had left undone."""

from contextlib import suppress
from dataclasses import fields, replace
from datetime import UTC, datetime
from typing import Any

from cmc_spark.cli import gates
from cmc_spark.cli.arguments import COMMANDS
from cmc_spark.cli.commands import intervals, models
from cmc_spark.cli.context import Context
from cmc_spark.cli.inputs import RATINGS, load_model, read_cells
from cmc_spark.cli.job_options import JobOptions
from cmc_spark.errors import EmptyInputError, GateError, InputError
from cmc_spark.io.catalog import is_table_path
from cmc_spark.io.publishing import runs
from cmc_spark.io.publishing.destination import read_summary
from cmc_spark.local.evaluation.figures import NothingNewError
from cmc_spark.options.settings import CHANGEABLE_SETTINGS
from cmc_spark.stopwatch import Stopwatch

# Only further updates cure a drift, so these gates never hold back a model.
_UNGATED = dict.fromkeys(("min_coverage", "max_unbounded_share", "max_mean_length"))


def _as_command(context: Context, command: str, **options: Any) -> Context:
    """Return the context of one step, with only the options that its command takes."""
    config, taken = context.config, COMMANDS[command].options
    own = {
        option.name: getattr(config.job, option.name)
        for option in fields(JobOptions)
        if option.name in taken
    }
    settings = {name: value for name, value in config.settings.items() if name in taken}
    config = replace(config, command=command, job=JobOptions(**own | options), settings=settings)
    return replace(context, config=config, stopwatch=Stopwatch())


def _evaluated(context: Context, model_path: str) -> dict:
    """Evaluate the last model on the ratings that have arrived since."""
    context = _as_command(context, "evaluate", model=model_path, truth=context.job.input)
    model = load_model(context, context.config.settings)
    with suppress(NothingNewError, EmptyInputError), context.stopwatch.stage("evaluate"):
        truth = read_cells(context, context.job.truth or "", model._settings(), RATINGS, True)
        return {"last_model": model.evaluate(truth)}
    return {}


def _is_fit_due(context: Context, parent: dict | None) -> bool:
    """Tell whether the last model is too old, follows no horizon, or was fitted otherwise."""
    if parent is None or not parent["settings"]["horizon"]:
        return True
    asked = {
        name: value
        for name, value in context.config.settings.items()
        if name not in CHANGEABLE_SETTINGS
    }
    n_nights = sum("seen_ratings" in update for update in parent["updates"])
    return n_nights >= context.job.refit_after or any(
        parent["settings"].get(name) != value for name, value in asked.items()
    )


def nightly(context: Context) -> None:
    context = context.with_job(run_id=context.job.run_id or f"{datetime.now(UTC):%Y-%m-%d}")
    job, root = context.job, context.locate(context.job.model)
    if is_table_path(job.output) or context.locate(job.output) == root:
        raise InputError(
            "`nightly` keeps its scores in a directory of their own. Give another --output."
        )
    folder = runs.run_folder(root, job.run_id or "")
    finished = read_summary(folder)
    parent = finished.get("parent") if finished else runs.latest_run(root)
    summary = read_summary(root / parent) if parent else None
    is_fit = finished["command"] == "fit" if finished else _is_fit_due(context, summary)
    # A model with a horizon evaluates itself as it learns.
    is_evaluated_apart = summary and "record" not in summary and (job.overwrite or not finished)
    notes = _evaluated(context, str(root / parent)) if parent and is_evaluated_apart else {}
    if is_fit:
        models.fit(_as_command(context, "fit", previous=job.model, if_any=True, **_UNGATED), notes)
    else:
        models.update(
            _as_command(context, "update", output=job.model, append=True, **_UNGATED), notes
        )
    verdicts = gates.night_gates(job, read_summary(folder) or {})
    scoring = _as_command(context, "predict", model=str(folder), audit_sample=None)
    intervals.predict(scoring, {"night_gates": verdicts})
    if job.keep:
        for directory in (root, context.locate(job.output)):
            runs.prune(directory, job.keep)
    if failed := gates.failures(verdicts):
        raise GateError(
            f"A gate failed on tonight's ratings: {failed[0]}. The new model and its scores are "
            "published all the same."
        )

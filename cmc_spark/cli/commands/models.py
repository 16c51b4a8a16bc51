"""`fit`, `update` and `calibrate`: commands that make a model."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyspark.sql import functions as F

from cmc_spark.cli import gates
from cmc_spark.cli.context import Context
from cmc_spark.cli.examples import shown_of
from cmc_spark.cli.inputs import (
    RATINGS,
    build_estimator,
    has_model,
    load_model,
    rating_roles,
    read_cells,
    read_values,
)
from cmc_spark.cli.publishing import (
    Output,
    OvertakenError,
    chained_options,
    enforce_gates,
    open_output,
)
from cmc_spark.errors import EmptyInputError, InputError
from cmc_spark.io.publishing.destination import read_summary
from cmc_spark.io.publishing.runs import follow, model_folder
from cmc_spark.model import ConformalMatrixCompletionModel
from cmc_spark.options.declarations import flag
from cmc_spark.options.settings import Settings
from cmc_spark.report.text import describe

logger = logging.getLogger("cmc_spark")

Fit = Callable[[], ConformalMatrixCompletionModel]
# Makes a model, from a context in which --model and --previous name the run's parent.
Step = Callable[[Context], ConformalMatrixCompletionModel]
ATTEMPTS = 3


def staged_model(
    context: Context, output: Output, fit_model: Fit, name: str | None
) -> ConformalMatrixCompletionModel:
    """Fit and stage a model, unless an earlier attempt did. Scoring then reads the saved one."""
    folder = output.staged / name if name else output.staged
    is_reused = output.destination.has_fit(output.fit_fingerprint)
    if not is_reused:
        fitted = fit_model()
        try:
            with context.stopwatch.stage("save"):
                fitted.write().saveImpl(str(folder))
        finally:
            fitted.unpersist()
        output.destination.note_fit(output.fit_fingerprint)
    model = ConformalMatrixCompletionModel.load(str(folder))
    if is_reused:
        logger.info("reusing the fit that an earlier attempt finished")
        model._log_warnings()
    return model


def _from_parent(context: Context, output: Output) -> Context:
    root = output.destination.folder.parent
    parent = output.parent and str(root / output.parent)
    pinned: dict[str, Any] = dict.fromkeys(chained_options(context, root), parent)
    if parent is None and ("model" in pinned or (pinned and not context.job.if_any)):
        raise InputError(f"{root.shown} has no earlier run to start from. Fit a model first.")
    return context.with_job(**pinned)


def _publish_once(context: Context, step: Step, path: str | None, notes: dict) -> None:
    with open_output(context, path) as output:
        if output is None:
            return
        model = staged_model(context, output, lambda: step(_from_parent(context, output)), None)
        summary = model.summary
        summary["gates"] = gates.estimated_gates(context.job, summary)
        enforce_gates(context, output, summary)
        has_report = bool(summary.get("record"))
        if has_report and not model._settings().plan.has_ratings:
            summary["shown"] = shown_of(model, summary)
        summary = output.publish(summary | notes, with_report=has_report)
        context.console.show(describe(summary, output.destination.folder.shown))


def _publish_model(
    context: Context, step: Step, path: str | None, notes: dict | None = None
) -> None:
    gates.check_usable(context.job, context.job.audit_sample is not None)
    for _ in range(ATTEMPTS - 1):
        with suppress(OvertakenError):
            return _publish_once(context, step, path, notes or {})
        logger.info("another run has finished meanwhile; starting again from that one")
    return _publish_once(context, step, path, notes or {})


def _previous(context: Context) -> ConformalMatrixCompletionModel | None:
    job = context.job
    if job.previous is None or (job.if_any and not has_model(context, job.previous)):
        return None
    return ConformalMatrixCompletionModel.load(str(model_folder(context.locate(job.previous))))


def fit(context: Context, notes: dict | None = None) -> None:
    def fit_model(context: Context) -> ConformalMatrixCompletionModel:
        estimator, ratings, _ = build_estimator(context)
        if (previous := _previous(context)) is None:
            return estimator.fit(ratings)
        fitted = estimator.fit(ratings)
        context.cached.callback(fitted.unpersist)
        return fitted.withRecordOf(previous)

    _publish_model(context, fit_model, context.job.model, notes)


def _with_arrivals(
    context: Context, model: ConformalMatrixCompletionModel, settings: Settings
) -> ConformalMatrixCompletionModel:
    try:
        path = context.job.input or ""
        ratings = read_cells(context, path, settings, rating_roles(settings), is_main=True)
    except EmptyInputError:
        ratings = context.spark.range(0).select(
            *(F.col("id").alias(getattr(settings, role)) for role in RATINGS)
        )
    return model.withRatings(ratings, settings.duplicates)


def update(context: Context, notes: dict | None = None) -> None:
    def updated_model(context: Context) -> ConformalMatrixCompletionModel:
        given = dict(context.config.settings)
        duplicates = given.pop("duplicates", None)
        model = load_model(context, given)
        with context.stopwatch.stage("update"):
            settings = replace(
                model._settings(), duplicates=duplicates or model._settings().duplicates
            )
            if context.job.append:
                return _with_arrivals(context, model, settings)
            path, roles = context.job.input or "", rating_roles(replace(settings, horizon=None))
            return model.withUsers(read_cells(context, path, settings, roles, True), duplicates)

    _publish_model(context, updated_model, context.job.output, notes)


def forget(context: Context) -> None:
    def without_users(context: Context) -> ConformalMatrixCompletionModel:
        model = load_model(context, context.config.settings)
        return model.withoutUsers(
            read_cells(context, context.job.users or "", model._settings(), ("user_col",), True)
        )

    _publish_model(context, without_users, context.job.output)


def _split_ratings(context: Context) -> tuple[str, dict]:
    """Return the ratings that `split` kept, and the settings that give the same split again."""
    folder = follow(context.locate(context.job.split))
    summary = read_summary(folder) or {}
    if summary.get("command") != "split":
        raise InputError(f"{folder.shown} was not written by `cmc-spark split`. Check --split.")
    given = context.config.settings
    for name in ("seed", "train_fraction"):
        if given.get(name, summary["settings"][name]) != summary["settings"][name]:
            raise InputError(
                f"{flag(name)} differs from the split's {summary['settings'][name]}, so the model "
                "would be calibrated on ratings that it was fitted on. Leave it out."
            )
    return str(folder / "data"), summary["settings"] | given


def calibrate(context: Context) -> None:
    job = context.job
    if (job.split is None) == (job.input is None):
        raise InputError(
            "Give the directory that `split` wrote as --split, or the same --input, --seed and "
            "--train-fraction that it was given."
        )

    def fit_model(context: Context) -> ConformalMatrixCompletionModel:
        path, given = (None, None) if job.input else _split_ratings(context)
        estimator, ratings, settings = build_estimator(context, path, given)
        predictions = read_values(context, job.predictions or "", settings, settings.prediction_col)
        return estimator.calibrate(ratings, predictions)

    _publish_model(context, fit_model, context.job.model)

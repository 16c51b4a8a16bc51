"""Reading what a command was given: ratings, side tables and saved models."""

import logging
from dataclasses import asdict, replace
from typing import Any

from pyspark.sql import DataFrame

from cmc_spark.cli.context import Context
from cmc_spark.errors import InputError
from cmc_spark.estimator import ConformalMatrixCompletion
from cmc_spark.io.publishing.runs import model_folder
from cmc_spark.io.reading import readers
from cmc_spark.io.reading.names import Wanted
from cmc_spark.model import ConformalMatrixCompletionModel
from cmc_spark.options.declarations import camel_case
from cmc_spark.options.settings import Settings

logger = logging.getLogger("cmc_spark")

IDS = ("user_col", "item_col")
RATINGS = (*IDS, "rating_col")


def as_params(settings: dict[str, Any]) -> dict[str, Any]:
    return {camel_case(name): value for name, value in settings.items()}


def _wanted(settings: Settings, roles: tuple[str, ...]) -> Wanted:
    numeric = ("weight_col",) if settings.plan.has_labels else ("rating_col", "weight_col")
    numbers = tuple(role for role in roles if role in numeric)
    return Wanted({role: getattr(settings, role) for role in roles}, numbers=numbers)


def _read(context: Context, path: str, wanted: Wanted, is_main: bool) -> readers.Table:
    reading = context.config.reading
    how = reading if is_main else reading.for_other_files()
    return readers.read(context.spark, path, wanted, how, context.cached)


def read_cells(
    context: Context,
    path: str,
    settings: Settings,
    roles: tuple[str, ...],
    is_main: bool = False,
    with_predictions: bool = False,
) -> DataFrame:
    """Read a table of cells, and give its columns the ratings' names."""
    wanted = _wanted(settings, roles)
    wanted = replace(wanted, optional=("rating_col",)) if not settings.plan.has_ratings else wanted
    if with_predictions:
        given = settings.prediction_col.lower(), "scale"
        wanted = replace(wanted, numbers=(*wanted.numbers, *given))
    return _read(context, path, wanted, is_main).renamed(wanted)


def read_values(context: Context, path: str, settings: Settings, name: str) -> DataFrame:
    """Read a number for each cell: a probability, or a prediction and perhaps its scale."""
    wanted = Wanted(_wanted(settings, IDS).names | {"value": name}, numbers=("value", "scale"))
    return _read(context, path, wanted, is_main=False).renamed(wanted)


def rating_roles(settings: Settings) -> tuple[str, ...]:
    needs_times = settings.duplicates == "latest" or settings.horizon is not None
    roles = RATINGS + ("timestamp_col",) * needs_times
    return roles + ("weight_col",) * (settings.weight_col is not None)


def read_ratings(
    context: Context, path: str, given: dict[str, Any]
) -> tuple[readers.Table, Settings]:
    """Return the ratings, and the settings with the names of the columns that were found."""
    settings = Settings(**given)
    roles = rating_roles(settings)
    wanted = replace(_wanted(settings, roles), exact=frozenset(given), is_for_fitting=True)
    optional = (
        ("rating_col",) if not settings.plan.has_ratings and "rating_col" not in given else ()
    )
    table = _read(context, path, replace(wanted, optional=optional), is_main=True)
    found: dict[str, Any] = table.names
    return table, replace(settings, **found)


def build_estimator(
    context: Context, path: str | None = None, given: dict[str, Any] | None = None
) -> tuple[ConformalMatrixCompletion, DataFrame, Settings]:
    """Return the estimator, ratings and settings of the command, or of the given input."""
    job, given = context.job, given or context.config.settings
    with context.stopwatch.stage("read"):
        table, settings = read_ratings(context, path or job.input or "", given)
        inputs: dict[str, Any] = dict(table.catalogues, probabilities=job.probability_expr)
        for name, role in (("users", "user_col"), ("items", "item_col")):
            if listed := getattr(job, name):
                inputs[name] = read_cells(context, listed, settings, (role,))
        if job.probabilities:
            inputs["probabilities"] = read_values(
                context, job.probabilities, settings, "probability"
            )
        if job.audit_sample:
            inputs["auditSample"] = read_cells(
                context, job.audit_sample, settings, RATINGS, with_predictions=bool(job.predictions)
            )
    if inputs["probabilities"] is not None and "propensity" not in given:
        settings = replace(settings, propensity="known")
    return ConformalMatrixCompletion(**as_params(asdict(settings)), **inputs), table.frame, settings


def takes_predictions(model: ConformalMatrixCompletionModel) -> bool:
    """Tell whether cells must come with predictions that were made elsewhere."""
    return bool(model._state.sources.from_cells)


def load_model(context: Context, given: dict[str, Any]) -> ConformalMatrixCompletionModel:
    with context.stopwatch.stage("load"):
        folder = model_folder(context.locate(context.job.model))
        model = ConformalMatrixCompletionModel.load(str(folder)).setParams(**as_params(given))
    if path := context.job.audit_sample:
        with context.stopwatch.stage("audit"):
            sample = read_cells(
                context, path, model._settings(), RATINGS, False, takes_predictions(model)
            )
            model = model.withAudit(sample)
    return model


def log_new_warnings(model: ConformalMatrixCompletionModel) -> None:
    """Log what this command's own settings bring. The fit has given the other warnings."""
    of_fit = model._state.fit.under(model._fitted_with).summary(model._fitted_with)["warnings"]
    for warning in model._figures()["warnings"]:
        if warning not in of_fit:
            logger.warning(warning["message"])
    if of_fit:
        logger.info(
            "the fit's warnings still hold: %s", ", ".join(warning["code"] for warning in of_fit)
        )


def _items_or_pairs(context: Context, path: str | None, settings: Settings) -> DataFrame | None:
    """Read pairs where a file has a user and an item column, and otherwise its items."""
    if path is None:
        return None
    try:
        return read_cells(context, path, settings, IDS)
    except InputError:
        return read_cells(context, path, settings, ("item_col",))


def excluded(context: Context, settings: Settings) -> DataFrame | None:
    return _items_or_pairs(context, context.job.exclude, settings)


def list_choices(
    context: Context, settings: Settings
) -> tuple[str | None, DataFrame | None, int, DataFrame | None]:
    """Return what the top-k methods take after the lists' length."""
    job = context.job
    candidates, exclude = (
        _items_or_pairs(context, path, settings) for path in (job.candidates, job.exclude)
    )
    return job.rank_by, candidates, job.min_ratings, exclude


def has_model(context: Context, path: str | None) -> bool:
    """Tell whether there is a model: a directory of runs has none before its first success."""
    root = context.locate(path)
    return root.exists() and (model_folder(root) / "metadata").exists()

"""The estimator."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.ml import Estimator
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame

from cmc_spark.core.algorithm import conformalize
from cmc_spark.core.conformal.groups import CatalogueGroups
from cmc_spark.core.conformal.problem import Problem
from cmc_spark.core.diagnostics.warnings import unrated_advice
from cmc_spark.core.matrix.census import Census, take_census
from cmc_spark.core.settings import Settings
from cmc_spark.core.stopwatch import Stopwatch
from cmc_spark.errors import InputError
from cmc_spark.io.saving.inputs import load_inputs, save_inputs
from cmc_spark.io.saving.persistence import Reader, Writer
from cmc_spark.model import ConformalMatrixCompletionModel
from cmc_spark.params import BESIDE_SETTINGS, ConformalParams, add_param
from cmc_spark.stages import caching
from cmc_spark.stages.columns import hidden, is_missing, is_table
from cmc_spark.stages.fit import mllib
from cmc_spark.stages.fit.curve import calibration_curves
from cmc_spark.stages.fit.full import full_conformal
from cmc_spark.stages.judge.audit import with_audit
from cmc_spark.stages.prepare import entries, given
from cmc_spark.stages.prepare.catalogues import read_catalogues
from cmc_spark.stages.prepare.layout import is_local
from cmc_spark.stages.prepare.packing import pack_entries
from cmc_spark.stages.score.missing import with_largest_known_odds
from cmc_spark.stages.shipping import ship_package
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import build_tables

INPUTS = {
    "users": "DataFrame of user ids, which may have no rating yet",
    "items": "DataFrame of item ids, which may have no rating yet",
    "probabilities": "for propensity='known': a DataFrame, a Column or SQL text",
    "base": "a pyspark.ml regressor or Pipeline to use in place of the solver",
    "auditSample": "DataFrame of true ratings of missing cells drawn at random",
}


class ConformalMatrixCompletion(Estimator, ConformalParams, MLReadable, MLWritable):
    """Matrix completion with calibrated intervals (Gui, Barber and Ma, 2023).

    It takes the place of MLlib's ALS. `explainParams()` lists the parameters.
    """

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def _fit(self, dataset: DataFrame) -> ConformalMatrixCompletionModel:
        return self.fit_checked(dataset)

    def split(self, ratings: DataFrame) -> tuple[DataFrame, DataFrame]:
        """The rows that another model may train on, and those that `calibrate` then uses."""
        ratings = entries.without_unrated_values(ratings, self._settings())
        settings = entries.profile(ratings, self._settings()).settings
        rated = ratings.where(~is_missing(ratings, settings.rating_col))
        is_training = entries.is_training(ratings, settings)
        return rated.where(is_training), rated.where(~is_training)

    def calibrate(
        self, ratings: DataFrame, predictions: DataFrame
    ) -> ConformalMatrixCompletionModel:
        """Calibrate predictions made elsewhere, by a model that saw only `split`'s training part.

        `predictions` has the user, item and prediction columns, and optionally `scale`, for every
        calibration cell.
        """
        return self.fit_checked(ratings, predictions=predictions)

    def fullConformal(
        self, ratings: DataFrame, cells: DataFrame, grid: Sequence[float] | None = None
    ) -> DataFrame:
        """The paper's Algorithm 2 for the given cells, with one refit per cell and grid value."""
        for name in filter(self.isSet, INPUTS):
            raise InputError(f"Full conformal does not take {name}. Leave it out, or use fit.")
        _session_of(ratings)
        return full_conformal(ratings, cells, grid, self._settings())

    def fit_checked(
        self,
        ratings: DataFrame,
        check_size: Callable[[Census], None] = lambda census: None,
        predictions: DataFrame | None = None,
        log_warnings: bool = True,
    ) -> ConformalMatrixCompletionModel:
        """`fit`, with a check that may refuse the matrix's size before anything is learned."""
        fit = partial(self._fit_once, ratings, check_size, predictions)
        model = caching.surviving_lost_checkpoints(fit)
        # As with ALS, the shared uid makes this estimator's Params good in the model's param maps.
        model._resetUid(self.uid)
        model.setParams(**{k: self.getOrDefault(k) for k in BESIDE_SETTINGS if self.isSet(k)})
        if log_warnings:
            model.log_warnings()
        return model

    def _fit_once(
        self,
        ratings: DataFrame,
        check_size: Callable[[Census], None],
        predictions: DataFrame | None,
    ) -> ConformalMatrixCompletionModel:
        spark, stopwatch = _session_of(ratings), Stopwatch()
        with ExitStack() as cached:
            with stopwatch.stage("validate"):
                ratings = entries.without_unrated_values(ratings, self._settings())
                profile = entries.profile(ratings, self._settings())
                settings, labels = profile.settings, entries.training_labels(ratings, profile)
                is_large = not is_local(profile.n_ratings + profile.n_empty, settings)
                if is_large or settings.solver == "mllib" or is_table(self.getProbabilities()):
                    caching.require(spark)
                listed = {"user": self.getUsers(), "item": self.getItems()}
                listed = {side: frame for side, frame in listed.items() if frame is not None}
                catalogues = read_catalogues(listed, settings)
                sources, largest_odds = self._sources(settings, predictions)

            with stopwatch.stage("split and pack"):
                ratings, sources = given.with_given_values(ratings, settings, sources, predictions)
                names = {name: hidden(name) for name in sources.names}
                selected = entries.select_entries(ratings, settings, labels, names)
                packed = pack_entries(selected, profile, catalogues, cached)
                layout = packed.layout
                census = take_census(packed.blocks, layout.n_blocks, packed.columns)
                if not census.n_missing and (
                    advice := unrated_advice(census.suspected_unrated, settings)
                ):
                    raise InputError(f"No cell of the matrix is missing. {advice}")
                check_size(census)

            on_rows = (catalogues.grouped_side == "user") == layout.users_are_rows
            groups = CatalogueGroups(on_rows, catalogues.group_values)
            problem = Problem(
                blocks=packed.blocks,
                census=census,
                users_are_rows=layout.users_are_rows,
                labels=labels,
                catalogue_groups=groups if catalogues.grouped_side else None,
                given=sources.names,
                largest_known_odds=largest_odds,
                starter=partial(mllib.fit_column_factors, spark, settings.seed),
            )
            curves = partial(calibration_curves, spark)
            fit = cached.enter_context(conformalize(problem, settings, stopwatch, curves))
            with stopwatch.stage("tables"):
                tables = build_tables(spark, packed, fit)

        fit.evidence.facts["data"].update(
            empty_ratings=profile.n_empty, duplicates_merged=packed.n_merged
        )
        settings = fit.settings
        frames = (tables.rows, tables.long_columns) if layout.n_blocks > 1 else ()
        kept = [frame for frame in frames if frame is not None]
        if is_table(sources.probabilities):
            sources = replace(sources, probabilities=caching.keep(sources.probabilities))
            kept.append(sources.probabilities)
        lease = caching.SharedTables(kept).lease()
        state = State(fit.predictor, tables, fit.evidence, sources)
        state = with_largest_known_odds(state, settings)
        if self.isSet("auditSample"):
            with stopwatch.stage("audit"):
                state = with_audit(state, self.getAuditSample(), settings)
        return ConformalMatrixCompletionModel(state, settings, lease)

    def _sources(
        self, settings: Settings, predictions: DataFrame | None
    ) -> tuple[given.Sources, float]:
        probabilities, base, largest_odds = self.getProbabilities(), self.getBase(), float("inf")
        if (probabilities is None) == (settings.propensity == "known"):
            raise InputError(
                "--propensity known and the probabilities (--probabilities or --probability-expr) "
                "go together: give both or neither."
            )
        is_outside = base is not None or predictions is not None
        if base is not None and predictions is not None:
            raise InputError("Give a base model or predictions, not both.")
        if is_outside and (settings.score == "categorical" or settings.is_model_based):
            raise InputError(
                "Another model's predictions take neither --score categorical nor --method "
                "model-based. Leave those out."
            )
        if is_outside and settings.changes_units:
            raise InputError(
                "Another model's predictions keep their units. Leave out --units and --log-values."
            )
        if is_table(probabilities):
            probabilities, largest_odds = given.probability_table(probabilities, settings)
        return given.Sources(probabilities, base), largest_odds

    def write(self) -> MLWriter:
        inputs = {name: self.getOrDefault(name) for name in INPUTS if self.isSet(name)}
        return Writer(self, partial(save_inputs, inputs))

    @classmethod
    def read(cls) -> MLReader:
        return Reader(
            cls,
            lambda spark, path, saved: cls(**saved["paramMap"] | load_inputs(spark, path, saved)),
        )


class ALS(ConformalMatrixCompletion):
    """For programs that change only their import: top-k lists come nested, as MLlib gives them."""

    def __init__(self, **params: Any) -> None:
        super().__init__(**{"nestedRecommendations": True} | params)


def _session_of(ratings: Any) -> Any:
    if not is_table(ratings):
        raise InputError(
            f"The ratings must be a Spark DataFrame, not {type(ratings).__name__}. Use "
            "spark.createDataFrame, or cmc_spark.complete for a matrix in memory."
        )
    ship_package(ratings.sparkSession)
    return ratings.sparkSession


def _checked_input(name: str, value: Any) -> Any:
    is_valid = is_table(value)
    if name == "probabilities":
        is_valid = is_valid or isinstance(value, str) or hasattr(type(value), "otherwise")
    if not (isinstance(value, Estimator) if name == "base" else is_valid):
        raise InputError(f"{name} is {INPUTS[name]}; got {type(value).__name__}.")
    return value


for _name, _doc in INPUTS.items():
    add_param(ConformalMatrixCompletion, _name, _doc, partial(_checked_input, _name))

# Notebooks complete and show the parameters from this.
ConformalMatrixCompletion.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        inspect.Parameter(param.name, inspect.Parameter.KEYWORD_ONLY, default=None)
        for param in ConformalMatrixCompletion().params
    ]
)

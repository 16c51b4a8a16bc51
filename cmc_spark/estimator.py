"""The estimator."""

import inspect
import logging
from collections.abc import Callable, Sequence
from functools import partial
from pkgutil import resolve_name
from typing import Any

from pyspark.ml import Estimator
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame

from cmc_spark.errors import InputError, either
from cmc_spark.io.reading.names import USUAL, plain
from cmc_spark.io.saving.inputs import load_inputs, save_inputs
from cmc_spark.io.saving.persistence import Reader, Writer, class_path
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.model import ConformalMatrixCompletionModel
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import SETTING_OF, Settings
from cmc_spark.params import ConformalParams, add_param, parameter_list
from cmc_spark.spark.engine import caching
from cmc_spark.spark.engine.columns import is_missing, is_table
from cmc_spark.spark.fit.fitting import FitInputs, fit_ratings
from cmc_spark.spark.fit.full import full_conformal
from cmc_spark.spark.fit.horizon import fit_for_horizon
from cmc_spark.spark.prepare import entries
from cmc_spark.spark.prepare.ids import ID
from cmc_spark.spark.state import State

logger = logging.getLogger("cmc_spark")

INPUTS = {
    "users": "DataFrame of user ids, which may have no rating yet",
    "items": "DataFrame of item ids, which may have no rating yet",
    "probabilities": "for propensity='known': a DataFrame, a Column or SQL text",
    "base": "a pyspark.ml regressor or Pipeline to use in place of the solver",
    "auditSample": "DataFrame of true ratings of missing cells drawn at random",
}


class ConformalMatrixCompletion(Estimator, ConformalParams, MLReadable, MLWritable):
    """Predicts the missing entries of a rating matrix, each with a calibrated interval.

    `fit` takes a DataFrame with a row per rating, learns from most rows, and sets the intervals'
    width on the others (Gui, Barber and Ma, 2023). It returns a `ConformalMatrixCompletionModel`.
    Every parameter is a keyword, and has a getter and a setter.

    Examples
    --------
    >>> from cmc_spark import ConformalMatrixCompletion
    >>> cells = spark.range(4000).selectExpr(
    ...     "id % 80 AS user", "id DIV 80 AS item", "id % 4 + rand(0) AS rating"
    ... )
    >>> ratings, later = cells.randomSplit([0.6, 0.4], seed=0)
    >>> estimator = ConformalMatrixCompletion(confidence=0.9)
    >>> model = estimator.fit(ratings)
    >>> model.transform(later).columns
    ['user', 'item', 'rating', 'prediction', 'lower', 'upper', 'cold']
    """

    _MODEL = ConformalMatrixCompletionModel
    _RANK_BY: str | None = None

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    def _fit(self, dataset: DataFrame) -> ConformalMatrixCompletionModel:
        return self._fit_checked(dataset)

    def _fit_settings(self) -> Settings:
        return self._settings()

    def _unused(self) -> dict | None:
        """Return the parameters that are learned whatever they were set to, if any are."""
        return None

    def split(self, ratings: DataFrame) -> tuple[DataFrame, DataFrame]:
        """Split the ratings cell by cell, so that another model can train on the first part.

        Parameters
        ----------
        ratings : DataFrame
            A row per rating.

        Returns
        -------
        tuple of DataFrame
            The training rows and the calibration rows, with the input's columns.

        Examples
        --------
        >>> training, held = estimator.split(ratings)
        >>> round(training.count() / ratings.count(), 1)
        0.8
        """
        ratings, _ = entries.usable_ratings(ratings, self._settings())
        settings = entries.profile(ratings, self._settings()).settings
        rated = ratings.where(~is_missing(ratings, settings.rating_col))
        is_training = entries.is_training(ratings, settings)
        training, held = rated.where(is_training), rated.where(~is_training)
        return training.drop(*ID.values()), held.drop(*ID.values())

    def calibrate(
        self, ratings: DataFrame, predictions: DataFrame
    ) -> ConformalMatrixCompletionModel:
        """Put intervals on the predictions of a model that saw only `split`'s training part.

        Parameters
        ----------
        ratings : DataFrame
            All ratings, as given to `split`.
        predictions : DataFrame
            The ids, the prediction and optionally a positive `scale` of every calibration cell.

        Returns
        -------
        ConformalMatrixCompletionModel
            Its `transform` takes cells with their predictions, and adds the bounds.

        Examples
        --------
        >>> guesses = cells.selectExpr("user", "item", "user % 4 + 0.5 AS prediction")
        >>> estimator.calibrate(ratings, guesses).transform(guesses).columns
        ['user', 'item', 'prediction', 'lower', 'upper', 'cold']
        """
        return self._fit_checked(ratings, predictions=predictions)

    def fullConformal(
        self, ratings: DataFrame, cells: DataFrame, grid: Sequence[float] | None = None
    ) -> DataFrame:
        """Find the paper's full conformal sets (Algorithm 2), with a refit per cell and value.

        Parameters
        ----------
        ratings : DataFrame
            At most 250,000 ratings.
        cells : DataFrame
            The user and item of each missing cell to bound.
        grid : sequence of float, optional
            The values to try. Unset, they span `ratingRange`.

        Returns
        -------
        DataFrame
            The ids, the accepted `values`, and their ends `lower` and `upper`.

        Examples
        --------
        >>> estimator.fullConformal(ratings, later.limit(1), [-9, 0.5, 9]).columns
        ['user', 'item', 'lower', 'upper', 'values']
        """
        for name in filter(self.isSet, INPUTS):
            raise InputError(f"Full conformal does not take {name}. Leave it out, or use fit.")
        return full_conformal(ratings, cells, grid, self._settings().for_fit())

    def _fit_checked(
        self,
        ratings: DataFrame,
        check_size: Callable[[Statistics], None] = lambda stats: None,
        predictions: DataFrame | None = None,
        log_warnings: bool = True,
    ) -> ConformalMatrixCompletionModel:
        """Fit, with a check that may refuse the matrix before anything is learned."""
        listed = {"user": self.getUsers(), "item": self.getItems()}
        catalogues = {side: frame for side, frame in listed.items() if frame is not None}
        given = self.getProbabilities(), self.getBase(), predictions, self.getAuditSample()
        settings = self._fit_settings().for_fit()
        _suggest_horizon(ratings, settings)
        fit_usable = fit_for_horizon if settings.horizon else fit_ratings

        def fit(source: DataFrame) -> tuple[State, Settings, caching.Lease]:
            usable, n_skipped = entries.usable_ratings(source, settings)
            inputs = FitInputs(
                catalogues, *given, check_size, self._unused(), n_skipped, self._RANK_BY
            )
            return caching.surviving_lost_checkpoints(partial(fit_usable, usable, inputs, settings))

        asked_for = self._given_values()
        model = self._MODEL(*caching.of_one_reading(fit, ratings), asked_for)
        # As with ALS, the shared uid makes this estimator's Params good in the model's param maps.
        model._resetUid(self.uid)
        model._take_own(asked_for, skip=SETTING_OF)
        if log_warnings:
            model._log_warnings()
        return model

    def write(self) -> MLWriter:
        """Return the MLWriter that saves the parameters and the tables that they hold.

        Examples
        --------
        >>> estimator.write().overwrite().save(path)
        """
        inputs = {name: self.getOrDefault(name) for name in INPUTS if self.isSet(name)}
        return Writer(self, partial(save_inputs, inputs))

    @classmethod
    def read(cls) -> MLReader:
        """Return the MLReader of saved estimators, which `load` uses.

        Examples
        --------
        >>> estimator.save(path)
        >>> ConformalMatrixCompletion.read().load(path).getSolver()
        'bayes'
        """
        return Reader(
            (class_path(cls),),
            lambda folder, saved: cls()._take_own(
                saved.metadata["paramMap"] | load_inputs(folder, saved.metadata)
            ),
        )


def _suggest_horizon(ratings: DataFrame, settings: Settings) -> None:
    names = [name for name in ratings.columns if name.lower() == settings.timestamp_col.lower()]
    names += [name for name in ratings.columns if plain(name) in USUAL["timestamp_col"]]
    names = [name for name in names if name not in (settings.user_col, settings.item_col)]
    if names and not settings.horizon and settings.plan.offers(Operation.ARRIVALS):
        option = either("--horizon 7d", "horizon='7d'")
        logger.info("The column %r has times. %s fits for next week's ratings.", names[0], option)


def __getattr__(name: str) -> Any:
    """Give `ALS` to pyspark.ml, which looks for it here in Pipelines of format version 4."""
    if name != "ALS":
        raise AttributeError(name)
    return resolve_name("cmc_spark.als.ALS")


def _checked_input(name: str, value: Any) -> Any:
    is_valid = is_table(value)
    if name == "probabilities":
        is_valid = is_valid or isinstance(value, str) or hasattr(type(value), "otherwise")
    if not (isinstance(value, Estimator) if name == "base" else is_valid):
        raise InputError(f"{name} is {INPUTS[name]}; got {type(value).__name__}.")
    return value


for _name, _doc in INPUTS.items():
    add_param(ConformalMatrixCompletion, _name, _doc, partial(_checked_input, _name))

ConformalMatrixCompletion.__doc__ = f"{ConformalMatrixCompletion.__doc__}" + parameter_list(
    ConformalMatrixCompletion
)
# Notebooks complete and show the parameters from this.
ConformalMatrixCompletion.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        inspect.Parameter(param.name, inspect.Parameter.KEYWORD_ONLY, default=None)
        for param in ConformalMatrixCompletion().params
    ]
)

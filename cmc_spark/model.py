"""The fitted model. Saved Pipelines find it by this module's path."""

import logging
from copy import deepcopy
from functools import partial
from typing import Any, Self

from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame

from cmc_spark.core.diagnostics.summary import summarise
from cmc_spark.core.settings import SCORING_SETTINGS, SETTING_OF, Settings
from cmc_spark.errors import InputError
from cmc_spark.io.saving.persistence import Reader, Writer
from cmc_spark.io.saving.state import load_state, save_state
from cmc_spark.params import ConformalParams
from cmc_spark.stages.caching import Lease, SharedTables
from cmc_spark.stages.judge import truth
from cmc_spark.stages.judge.unknown import unknown_id_advice
from cmc_spark.stages.score import missing
from cmc_spark.stages.score.grid import Ids
from cmc_spark.stages.score.pairs import score_pairs
from cmc_spark.stages.score.top_k import MERIT, Request, Shown, check_top_k, top_k
from cmc_spark.stages.state import State

logger = logging.getLogger("cmc_spark")

_CHANGEABLE = (*SCORING_SETTINGS, "user_col", "item_col", "rating_col")


class ConformalMatrixCompletionModel(Model, ConformalParams, MLReadable, MLWritable):
    """Predictions with intervals. Confidence, quantile and sensitivity change without a refit."""

    def __init__(self, state: State, settings: Settings, lease: Lease | None = None) -> None:
        super().__init__()
        self._lease = lease or SharedTables().lease()
        self._state, self._fitted_with = state, settings
        self._summaries: dict[Settings, dict] = {}
        self._adopt(settings)

    def _settings(self) -> Settings:
        settings = super()._settings()
        for param, name in SETTING_OF.items():
            if name not in _CHANGEABLE and getattr(settings, name) != getattr(
                self._fitted_with, name
            ):
                raise InputError(f"{param} cannot change after fitting. Set it on the estimator.")
        self._state = missing.with_largest_known_odds(self._state, settings)
        return settings

    @property
    def settings(self) -> Settings:
        """The parameters in force, checked against each other."""
        return self._settings()

    @property
    def takes_predictions(self) -> bool:
        """Whether cells must come with predictions that were made elsewhere."""
        return bool(self._state.sources.from_cells)

    def _scoring(self) -> tuple[State, Settings]:
        settings = self._settings()
        return self._state, settings

    def _transform(self, dataset: DataFrame) -> DataFrame:
        state, settings = self._scoring()
        return score_pairs(state, dataset, settings)

    def predictMissing(self, users: Ids = None, items: Ids = None) -> DataFrame:
        """Every unobserved cell, or those of the given users and items (DataFrames or lists)."""
        return missing.score_missing(*self._scoring(), users, items)

    def recommendForAllUsers(self, numItems: int, rankBy: str = "prediction") -> DataFrame:
        """Each user's best unobserved items. The guarantee is not about cells so selected."""
        return self.recommendForUserSubset(None, numItems, rankBy)

    def recommendForUserSubset(
        self, dataset: Ids, numItems: int, rankBy: str = "prediction"
    ) -> DataFrame:
        state, settings = self._scoring()
        check_top_k(numItems, rankBy, settings)
        return top_k(
            state, settings, Request(numItems, rankBy), Shown(state.predictor, settings), dataset
        ).drop(MERIT)

    def sampleMissing(self, size: int, seed: int = 0) -> DataFrame:
        """Missing cells drawn uniformly: the ones to ask about for an audit sample."""
        return missing.sample_missing(*self._scoring(), size, seed)

    def evaluate(self, truthRatings: DataFrame, truthFrom: str = "missing") -> dict:
        """Coverage, length, interval score and RMSE on ratings that the fit did not see."""
        state, settings = self._scoring()
        return truth.evaluate(state, truthRatings, settings, truthFrom)

    def withAudit(self, sample: DataFrame) -> Self:
        """A model calibrated on true ratings of missing cells drawn at random."""
        state, settings = self._scoring()
        audited = self.copy()
        audited._state, audited._summaries = truth.with_audit(state, sample, settings), {}
        return audited

    @property
    def summary(self) -> dict:
        """Facts, diagnostics and warnings under the current parameters, as in summary.json."""
        state, settings = self._scoring()
        if settings not in self._summaries:
            self._summaries[settings] = summarise(state.predictor, state.evidence, settings)
        return deepcopy(self._summaries[settings])

    def log_warnings(self) -> None:
        for warning in self.summary["warnings"]:
            logger.warning(warning["message"])

    def unpersist(self) -> None:
        """Give up the cached tables, which go with the last copy. Dropping a model does so too."""
        self._lease.end()

    def copy(self, extra: Any = None) -> Self:
        copied = super().copy(extra)
        copied._lease = self._lease.tables.lease()
        return copied

    def unknown_id_advice(self, cells: DataFrame, cold_share: float | None) -> str | None:
        state, settings = self._scoring()
        return unknown_id_advice(state, cells, settings, cold_share)

    def write(self) -> MLWriter:
        state, settings = self._scoring()
        return Writer(self, partial(save_state, state, settings), state.tables.folder, self._reload)

    def _reload(self, path: str) -> None:
        self._state = self.load(path)._state

    @classmethod
    def read(cls) -> MLReader:
        return Reader(cls, lambda *saved: cls(*load_state(*saved)))

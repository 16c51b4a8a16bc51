"""The fitted model. Saved Pipelines find it by this module's path."""

import logging
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Self

from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame, SparkSession

from cmc_spark.core.conformal.audit import audited
from cmc_spark.core.diagnostics.summary import summarise
from cmc_spark.core.settings import SCORING_SETTINGS, SETTING_OF, Settings
from cmc_spark.errors import InputError
from cmc_spark.io.saving.persistence import Reader, Writer
from cmc_spark.io.saving.state import load_state, save_state
from cmc_spark.params import BESIDE_SETTINGS, ConformalParams, Rank
from cmc_spark.stages.caching import Lease, SharedTables
from cmc_spark.stages.columns import is_table
from cmc_spark.stages.fit.update import with_users
from cmc_spark.stages.judge.audit import with_audit
from cmc_spark.stages.judge.evaluation import evaluate
from cmc_spark.stages.judge.unknown import unknown_id_advice
from cmc_spark.stages.score import missing
from cmc_spark.stages.score.factors import factor_table
from cmc_spark.stages.score.grid import Ids
from cmc_spark.stages.score.pairs import score_pairs
from cmc_spark.stages.score.recommending import nested, recommend
from cmc_spark.stages.score.top_k import Request
from cmc_spark.stages.state import State

logger = logging.getLogger("cmc_spark")

_CHANGEABLE = (*SCORING_SETTINGS, "user_col", "item_col", "rating_col", "timestamp_col")


class ConformalMatrixCompletionModel(Model, ConformalParams, MLReadable, MLWritable):
    """Predictions with intervals. Confidence, quantile and sensitivity change without a refit."""

    def __init__(self, state: State, settings: Settings, lease: Lease | None = None) -> None:
        super().__init__()
        self._lease = lease or SharedTables().lease()
        self._state, self._fitted_with = state, settings
        self._summaries: dict[Settings, dict] = {}
        self._top_k: tuple[Settings, dict] | None = None
        self._audit_correction = settings.audit_correction
        chosen, param = state.evidence.facts["fit"]["chosen"], self.getParam("rank")
        self.rank = Rank.of(chosen["rank"] if chosen else 0, param)
        self._defaultParamMap[self.rank] = self._defaultParamMap.pop(param)
        self._adopt(settings)

    def _settings(self) -> Settings:
        settings = super()._settings()
        for param, name in SETTING_OF.items():
            if name not in _CHANGEABLE and getattr(settings, name) != getattr(
                self._fitted_with, name
            ):
                raise InputError(f"{param} cannot change after fitting. Set it on the estimator.")
        self._state = missing.with_largest_known_odds(self._state, settings)
        audit = self._state.evidence.audit
        if audit is not None and settings.audit_correction != self._audit_correction:
            predictor = audited(self._state.predictor, audit, settings)
            self._state = replace(self._state, predictor=predictor)
        self._audit_correction = settings.audit_correction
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

    def _recommend(self, request: Request, ids: Ids) -> DataFrame:
        state, settings = self._scoring()
        best, figures = recommend(state, settings, request, ids)
        self._top_k = settings, figures
        for warning in figures["warnings"]:
            logger.warning(warning["message"])
        return nested(best, request, settings) if self.getNestedRecommendations() else best

    def recommendForAllUsers(self, numItems: int, rankBy: str = "prediction") -> DataFrame:
        """Each user's best unobserved items, with intervals that hold among cells so chosen."""
        return self._recommend(Request(numItems, rankBy), None)

    def recommendForUserSubset(
        self, dataset: Ids, numItems: int, rankBy: str = "prediction"
    ) -> DataFrame:
        return self._recommend(Request(numItems, rankBy), dataset)

    def recommendForAllItems(self, numUsers: int, rankBy: str = "prediction") -> DataFrame:
        """Each item's best users among those who have not rated it."""
        return self._recommend(Request(numUsers, rankBy, "item"), None)

    def recommendForItemSubset(
        self, dataset: Ids, numUsers: int, rankBy: str = "prediction"
    ) -> DataFrame:
        return self._recommend(Request(numUsers, rankBy, "item"), dataset)

    @property
    def userFactors(self) -> DataFrame:
        """`id` and `features`, whose dot product with an item's is the unclipped prediction."""
        return factor_table(self._scoring()[0], "user")

    @property
    def itemFactors(self) -> DataFrame:
        return factor_table(self._scoring()[0], "item")

    def withUsers(self, ratings: DataFrame, duplicates: str | None = None) -> Self:
        """A model that also has these users, known by these ratings alone. Items stay as they are.

        `duplicates` is the rule for a cell that is rated twice, if not the fit's.
        """
        if not is_table(ratings):
            raise InputError(
                f"The ratings must be a Spark DataFrame, not {type(ratings).__name__}."
            )
        state, settings = self._scoring()
        settings = replace(settings, duplicates=duplicates or settings.duplicates)
        state, users = with_users(state, ratings, settings)
        updated = self._with_state(state)
        updated._lease = SharedTables([users], also=updated._lease).lease()
        return updated

    def _with_state(self, state: State) -> Self:
        changed = self.copy()
        changed._state, changed._summaries, changed._top_k = state, {}, None
        return changed

    def sampleMissing(self, size: int, seed: int = 0) -> DataFrame:
        """Missing cells drawn uniformly: the ones to ask about for an audit sample."""
        return missing.sample_missing(*self._scoring(), size, seed)

    def evaluate(self, truthRatings: DataFrame, truthFrom: str = "missing") -> dict:
        """Coverage, length, interval score and RMSE on ratings that the fit did not see."""
        state, settings = self._scoring()
        return evaluate(state, truthRatings, settings, truthFrom)

    def withAudit(self, sample: DataFrame) -> Self:
        """A model calibrated on true ratings of missing cells drawn at random."""
        state, settings = self._scoring()
        return self._with_state(with_audit(state, sample, settings))

    @property
    def summary(self) -> dict:
        """Facts, diagnostics and warnings under the current parameters, as in summary.json."""
        state, settings = self._scoring()
        if settings not in self._summaries:
            self._summaries[settings] = summarise(state.predictor, state.evidence, settings)
        summary = deepcopy(self._summaries[settings])
        top_k = deepcopy(self._top_k[1]) if self._top_k and self._top_k[0] == settings else {}
        summary["warnings"] += top_k.pop("warnings", [])
        return summary | {"top_k": top_k or None}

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
        def build(spark: SparkSession, path: str, saved: dict) -> ConformalMatrixCompletionModel:
            beside = {k: one for k, one in saved["paramMap"].items() if k in BESIDE_SETTINGS}
            return cls(*load_state(spark, path, saved)).setParams(**beside)

        return Reader(cls, build)


ALSModel = ConformalMatrixCompletionModel

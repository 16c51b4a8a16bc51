"""`ALS` and `ALSModel`: all that serves only programs which were written for MLlib."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any, Self

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.errors import counted
from cmc_spark.estimator import ConformalMatrixCompletion
from cmc_spark.local.lists.request import BECAUSE
from cmc_spark.matrix.orientation import first
from cmc_spark.model import ConformalMatrixCompletionModel
from cmc_spark.options.declarations import Option
from cmc_spark.options.plan import Kind
from cmc_spark.options.settings import Settings
from cmc_spark.params import ConformalParams, add_param
from cmc_spark.spark.engine.columns import named as column
from cmc_spark.spark.score.grid import Ids

logger = logging.getLogger("cmc_spark")

MLLIB_DEFAULTS: dict[str, Any] = {"rank": 10, "reg_param": 0.1}
_WITHOUT_EFFECT = {
    "numUserBlocks": 10,
    "numItemBlocks": 10,
    "blockSize": 4096,
    "checkpointInterval": 10,
    "intermediateStorageLevel": "MEMORY_AND_DISK",
    "finalStorageLevel": "MEMORY_AND_DISK",
}


class _MllibParams(ConformalParams):
    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**_WITHOUT_EFFECT, intervals=False)


class _JavaModel:
    """Answers `model._java_obj.parent().getRank()` and its like, as ALS programs read a winner."""

    def __init__(self, model: "ALSModel") -> None:
        self._model = model

    def parent(self) -> "ALSModel":
        return self._model

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)


class ALSModel(ConformalMatrixCompletionModel, _MllibParams):
    """The model that `ALS` fits. Its lists have a row per user or item, with MLlib's structs.

    Examples
    --------
    >>> from cmc_spark import ALS
    >>> fitted = ALS().fit(ratings)
    >>> list(fitted.recommendForAllUsers(3).head().recommendations[0].asDict())
    ['item', 'rating']
    """

    @property
    def _java_obj(self) -> _JavaModel:
        return _JavaModel(self)

    def _nested(self, lists: DataFrame, side: str, intervals: bool | None) -> DataFrame:
        query, candidate = first(side, self.getUserCol(), self.getItemCol())
        prediction, *rest, position = lists.columns[2:]
        rating = column(prediction)
        if not (self.getIntervals() if intervals is None else intervals):
            rating, rest = rating.cast("float"), [BECAUSE] * (BECAUSE in rest)
        cell = F.struct(column(candidate), rating.alias("rating"), *map(column, rest))
        ordered = F.array_sort(F.collect_list(F.struct(position, cell.alias("cell"))))
        return lists.groupBy(column(query)).agg(ordered.getField("cell").alias("recommendations"))

    def recommendForAllUsers(
        self, numItems: int, *rules: Any, intervals: bool | None = None, **named: Any
    ) -> DataFrame:
        """List each user's best `numItems` unrated items.

        Parameters
        ----------
        numItems, *rules, **named
            As for the base class.
        intervals : bool, optional
            Overrules the parameter of this name.

        Examples
        --------
        >>> lists = ALS().fit(ratings).recommendForAllUsers(3, intervals=True)
        >>> list(lists.head().recommendations[0].asDict())
        ['item', 'rating', 'lower', 'upper', 'cold']
        """
        return self._nested(
            super().recommendForAllUsers(numItems, *rules, **named), "user", intervals
        )

    def recommendForUserSubset(
        self, dataset: Ids, numItems: int, *rules: Any, intervals: bool | None = None, **named: Any
    ) -> DataFrame:
        """List the best `numItems` unrated items of the users in `dataset`.

        Parameters
        ----------
        dataset, numItems, *rules, **named
            As for the base class.
        intervals : bool, optional
            Overrules the parameter of this name.

        Examples
        --------
        >>> ALS().fit(ratings).recommendForUserSubset([7], 3).count()
        1
        """
        return self._nested(
            super().recommendForUserSubset(dataset, numItems, *rules, **named), "user", intervals
        )

    def recommendForAllItems(
        self, numUsers: int, *rules: Any, intervals: bool | None = None, **named: Any
    ) -> DataFrame:
        """List each item's best `numUsers` among those who have not rated it.

        Parameters
        ----------
        numUsers, *rules, **named
            As for the base class.
        intervals : bool, optional
            Overrules the parameter of this name.

        Examples
        --------
        >>> ALS().fit(ratings).recommendForAllItems(3).columns
        ['item', 'recommendations']
        """
        return self._nested(
            super().recommendForAllItems(numUsers, *rules, **named), "item", intervals
        )

    def recommendForItemSubset(
        self, dataset: Ids, numUsers: int, *rules: Any, intervals: bool | None = None, **named: Any
    ) -> DataFrame:
        """List the best `numUsers` of the items in `dataset`.

        Parameters
        ----------
        dataset, numUsers, *rules, **named
            As for the base class.
        intervals : bool, optional
            Overrules the parameter of this name.

        Examples
        --------
        >>> ALS().fit(ratings).recommendForItemSubset([7], 3).count()
        1
        """
        return self._nested(
            super().recommendForItemSubset(dataset, numUsers, *rules, **named), "item", intervals
        )


class ALS(ConformalMatrixCompletion, _MllibParams):
    """The estimator for programs that were written for MLlib's ALS and change only their import.

    It takes the parameters of `ConformalMatrixCompletion`. Its model gives top-k lists nested, as
    MLlib does, and a cell that is rated twice is averaged. docs/python.md lists what differs.

    Parameters
    ----------
    tuning : str
        "auto" learns the shrinkage and the iterations whatever `regParam` and `maxIter` say, and
        up to `rank` factors. "given" fits plain ALS with the values given.
    intervals : bool
        Add `lower`, `upper` and `cold` to the structs of recommendations.

    Examples
    --------
    >>> from cmc_spark import ALS
    >>> ALS().fit(ratings).recommendForAllUsers(3).columns
    ['user', 'recommendations']
    """

    _MODEL = ALSModel
    _RANK_BY = "prediction"  # as in MLlib

    def __init__(self, **params: Any) -> None:
        super().__init__(**params)
        self._setDefault(tuning="auto")

    def setNumBlocks(self, value: int) -> Self:
        """Set `numUserBlocks` and `numItemBlocks` to `value`, as MLlib does. They have no effect.

        Parameters
        ----------
        value : int
            The number of both.

        Examples
        --------
        >>> ALS().setNumBlocks(3).getNumUserBlocks()
        3
        """
        return self.setParams(numUserBlocks=value, numItemBlocks=value)

    def _fit(self, dataset: DataFrame) -> ConformalMatrixCompletionModel:
        model = super()._fit(dataset)
        fit = model._state.fit.evidence.facts["fit"]
        if fit["chosen"] and "unused" in fit:
            names = filter(self.isSet, ("rank", *fit["unused"]))
            logger.info(
                "Learned %s and shrinkage like regParam=%s, in place of %s. tuning='given' fits "
                "plain ALS with those.",
                counted(fit["chosen"]["rank"], "factor"),
                fit["chosen"]["reg_param"],
                ", ".join(f"{name}={self.getOrDefault(name)}" for name in names),
            )
        return model

    @property
    def _is_self_tuning(self) -> bool:
        # MLlib's solver and the paper's methods take these parameters as they are given.
        settings = self._settings()
        is_literal = settings.solver == "mllib" or settings.method == "paper"
        is_literal |= settings.plan.is_any(Kind.NUCLEAR, Kind.MODEL_BASED)
        return self.getTuning() == "auto" and not is_literal

    def _fit_settings(self) -> Settings:
        settings = self._settings()
        if not settings.implicit_prefs:
            settings = replace(settings, alpha=None)  # as in MLlib
        if settings.plan.has_numbers and not self.isSet("duplicates"):
            settings = replace(settings, duplicates="mean")
        if self._is_self_tuning:
            rank = None if settings.rank else settings.rank
            return replace(
                settings,
                rank=rank,
                max_rank=settings.rank or settings.max_rank,
                reg_param=None,
                max_iter=None,
            )
        if self.getTuning() == "auto":
            return settings
        rank, reg_param = (
            MLLIB_DEFAULTS[name] if getattr(settings, name) is None else getattr(settings, name)
            for name in MLLIB_DEFAULTS
        )
        return replace(settings, rank=rank, reg_param=reg_param)

    def _unused(self) -> dict | None:
        names = [name for name in ("rank", "regParam", "maxIter") if self.isSet(name)]
        if not (names and self._is_self_tuning):
            return None
        return {name: self.getOrDefault(name) for name in names if name != "rank"}


for _name in _WITHOUT_EFFECT:
    add_param(_MllibParams, _name, "MLlib's parameter; it has no effect here")
add_param(
    _MllibParams,
    "intervals",
    "add lower, upper and cold to the structs of recommendations",
    partial(Option(bool, "").convert, "intervals"),
)
add_param(
    ALS,
    "tuning",
    "auto: learn the shrinkage; given: plain ALS with rank, regParam and maxIter",
    partial(Option(str, "", ("auto", "given")).convert, "tuning"),
)

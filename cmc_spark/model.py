"""The fitted model. Saved Pipelines find it by this module's path."""

import logging
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any, Self

from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame

from cmc_spark.conformal.decisions.reference import FALSE_SHARE, checked_share
from cmc_spark.errors import IS_COMMAND_LINE, InputError
from cmc_spark.io.saving.folder import SparkFolder
from cmc_spark.io.saving.persistence import Reader, Writer
from cmc_spark.io.saving.state import load_state, save_state
from cmc_spark.local.evaluation.truth import WHAT, evaluate
from cmc_spark.local.lists.intervals import EVALUATED_LENGTH, recall_figures
from cmc_spark.local.lists.request import TopKRequest, or_empty
from cmc_spark.local.saving.format import MODEL_CLASSES, SavedStage
from cmc_spark.options.settings import CHANGEABLE_SETTINGS, SETTING_OF, Settings
from cmc_spark.params import ConformalParams, Rank
from cmc_spark.spark.decisions.outliers import p_values
from cmc_spark.spark.decisions.picks import select_cells
from cmc_spark.spark.decisions.totals import Keys, totals
from cmc_spark.spark.engine.caching import Lease, SharedTables
from cmc_spark.spark.evaluation.audit import with_audit
from cmc_spark.spark.evaluation.evaluation import SparkTruth
from cmc_spark.spark.evaluation.truth import unobserved
from cmc_spark.spark.fit.arrivals import with_ratings, with_record_of, with_users, without_users
from cmc_spark.spark.lists.recommending import recommend, search_for
from cmc_spark.spark.lists.rules import not_excluded
from cmc_spark.spark.lists.similar import similar_items
from cmc_spark.spark.score import missing
from cmc_spark.spark.score.factors import factor_table
from cmc_spark.spark.score.grid import Ids
from cmc_spark.spark.score.pairs import score_pairs
from cmc_spark.spark.state import State

logger = logging.getLogger("cmc_spark")


class ConformalMatrixCompletionModel(Model, ConformalParams, MLReadable, MLWritable):
    """Gives predictions with intervals for any cells. `ConformalMatrixCompletion.fit` makes it.

    `transform` adds these columns to a DataFrame of users and items: `prediction`, `lower`,
    `upper`, and `cold`, which marks an id without a training rating. With several confidence
    levels the bounds are named like `lower_90`; for labels they are a list `labels`. With
    `atLeast`, a column `chance` follows: the probability of a rating that high or higher.

    It has the estimator's parameters. Those that only concern scoring, such as `confidence`,
    `sensitivity` and `ratingRange`, may change without a refit. The examples here go on from the
    estimator's.

    Examples
    --------
    >>> model.copy().setConfidence([0.8, 0.95]).transform(later).columns[3:]
    ['prediction', 'lower_80', 'upper_80', 'lower_95', 'upper_95', 'cold']
    """

    def __init__(
        self,
        state: State | None = None,
        settings: Settings | None = None,
        lease: Lease | None = None,
        asked_for: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self._lease = lease or SharedTables().lease()
        self._top_k: tuple[Settings, dict] | None = None
        self._is_fitted = state is not None
        self._asked_for: dict[str, Any] = {}  # the estimator's parameters, as the caller set them
        if state is None or settings is None:
            return  # as in `ALSModel().load(path)`
        self._state, self._fitted_with = state, settings
        self._asked_for = state.fit.evidence.facts["fit"].get("unused", {}) | (asked_for or {})
        chosen, param = state.fit.evidence.facts["fit"]["chosen"], self.getParam("rank")
        self.rank = Rank.of(settings.max_rank or chosen["rank"] if chosen else 0, param)
        self._defaultParamMap[self.rank] = self._defaultParamMap.pop(param)
        self._adopt(settings)

    def _as_fitted(self, name: str, learned: str) -> Any:
        fit = self._state.fit.evidence.facts["fit"]
        given = fit.get("unused", {}).get(name, self.getOrDefault(name))
        return (fit["chosen"] or {}).get(learned, 0) if given is None else given

    def _is_as_asked(self, name: str, value: Any) -> bool:
        """Tell whether a setting that only a fit uses has the value that the fit was given."""
        is_fixed = name in SETTING_OF and SETTING_OF[name] not in CHANGEABLE_SETTINGS
        return is_fixed and name in self._asked_for and self._asked_for[name] == value

    def getRank(self) -> int:
        """Return the number of factors, without those that hold the biases.

        Examples
        --------
        >>> model.getRank() == len(model.itemFactors.head().features) - 2
        True
        """
        return int(self.rank)

    def getRegParam(self) -> float:
        """Return the `regParam` that was given, or else the one that shrinks as the fit did.

        Examples
        --------
        >>> model.getRegParam() > 0
        True
        """
        return float(self._as_fitted("regParam", "reg_param"))

    def getMaxIter(self) -> int:
        """Return the `maxIter` that was given, or else the fit's own limit.

        Examples
        --------
        >>> model.getMaxIter()
        50
        """
        return int(self._as_fitted("maxIter", "sweeps"))

    def _settings(self) -> Settings:
        if not self._is_fitted:
            raise InputError("This model is empty. Get one from `fit` or `load`.")
        for param, name in SETTING_OF.items():
            value = self.getOrDefault(param) if self.isSet(param) else getattr(Settings, name)
            if name not in CHANGEABLE_SETTINGS and value != getattr(self._fitted_with, name):
                raise InputError(f"{param} cannot change after fitting. Set it on the estimator.")
        return super()._settings()

    def _scoring(self) -> tuple[State, Settings]:
        settings = self._settings()
        return missing.with_largest_known_odds(self._state, settings).under(settings), settings

    def _transform(self, dataset: DataFrame) -> DataFrame:
        state, settings = self._scoring()
        return score_pairs(state, dataset, settings, self.getColdStartStrategy() == "drop")

    def predictMissing(
        self, users: Ids = None, items: Ids = None, exclude: Ids = None
    ) -> DataFrame:
        """Score every cell that the fit saw no rating of.

        Parameters
        ----------
        users, items : DataFrame or list of ids, optional
            Score only the cells of these.
        exclude : DataFrame or list of ids, optional
            Items, or pairs of a user and an item, that are not missing, such as holidays.

        Returns
        -------
        DataFrame
            The two ids, `prediction`, `lower`, `upper` and `cold`.

        Examples
        --------
        >>> model.predictMissing(users=[1, 2]).count() == later.where("user IN (1, 2)").count()
        True
        """
        state, settings = self._scoring()
        kept = not_excluded(state, settings, exclude)
        return kept(missing.score_missing(state, settings, users, items))

    def totals(self, by: Keys, exclude: Ids = None) -> DataFrame:
        """Add up each group's missing cells, with an interval for the total.

        Parameters
        ----------
        by : list of str or Column
            The id columns, or SQL expressions of them such as "trunc(Date, 'month') AS month".
        exclude : DataFrame or list of ids, optional
            Items, or pairs of a user and an item, that are not missing, such as holidays.

        Returns
        -------
        DataFrame
            The keys, the number of missing `cells`, `prediction`, `lower`, `upper`, and the sum
            of the `observed` ratings. A group without a missing cell has no row.

        Examples
        --------
        >>> model.totals(["user", "item DIV 10 AS shelf"]).columns
        ['user', 'shelf', 'cells', 'prediction', 'lower', 'upper', 'observed']
        """
        return totals(*self._scoring(), by, exclude)

    def selectCells(self, falseShare: float = FALSE_SHARE, exclude: Ids = None) -> DataFrame:
        """Pick the missing cells that reach `atLeast`, with few false picks.

        Parameters
        ----------
        falseShare : float
            About this share of the picks, at most, falls short.
        exclude : DataFrame or list of ids, optional
            Items, or pairs of a user and an item, that are not missing, such as holidays.

        Returns
        -------
        DataFrame
            The picked rows of `predictMissing`. There may be none.

        Examples
        --------
        >>> picks = model.copy().setAtLeast(2).selectCells(0.1).join(later, ["user", "item"])
        >>> picks.where("rating < 2").count() < 0.15 * picks.count()
        True
        """
        return select_cells(*self._scoring(), checked_share(falseShare), exclude)

    def pValues(self, ratings: DataFrame, falseShare: float = FALSE_SHARE) -> DataFrame:
        """Say how odd each rating is, whether it is new or the fit saw it.

        Parameters
        ----------
        ratings : DataFrame
            A row per rating. Those that the fit saw must have the values that it saw.
        falseShare : float
            About this share of the outliers, at most, are sound ratings.

        Returns
        -------
        DataFrame
            The rows with `p_value`, the share of sound ratings that are as far from their
            predictions, and `outlier`. Both are null where the rating is empty.

        Examples
        --------
        >>> typos = later.limit(5).selectExpr("user", "item", "100 + rating AS rating")
        >>> model.pValues(typos).where("outlier").count()
        5
        """
        state, settings = self._scoring()
        return p_values(state, ratings, settings, checked_share(falseShare))

    def _recommend(self, request: TopKRequest, ids: Ids) -> DataFrame:
        state, settings = self._scoring()
        request = request.checked(state.fit, settings)
        best, figures = or_empty(partial(recommend, state), settings, request, ids)
        self._top_k = settings, figures
        for warning in figures["warnings"]:
            logger.warning(warning["message"])
        return best

    def recommendForAllUsers(
        self,
        numItems: int,
        rankBy: str | None = None,
        candidates: Ids = None,
        minRatings: int = 0,
        exclude: Ids = None,
        explain: bool = False,
        repeats: bool = False,
    ) -> DataFrame:
        """List each user's best unrated items, with intervals that hold among cells so chosen.

        Parameters
        ----------
        numItems : int
            The length of each list.
        rankBy : str, optional
            What makes an item best. "liked" is the chance that the user picks it and rates it well,
            and suits most recommenders. "interest" is the first of those alone. The others are its
            "prediction", and its "lower" or "upper" bound. Unset, it is "liked" where the fit found
            that people choose what they rate, and "prediction" otherwise and for `ALS`.
        candidates : DataFrame or list of ids, optional
            The items that may be recommended. With a user and an item column, each user gets
            only its own items, and a user without any gets no list.
        minRatings : int
            Leave out items with fewer ratings than this in the training part.
        exclude : DataFrame or list of ids, optional
            The items, or pairs of a user and an item, that may not be recommended.
        explain : bool
            Add the column `because`: the liked item with the largest item-item weight, or null.
        repeats : bool
            For implicit feedback, list rated items too, by the user's own counts of them.

        Returns
        -------
        DataFrame
            The two ids, `prediction`, `lower`, `upper`, `cold`, and `position` from 1.

        Examples
        --------
        >>> model.recommendForAllUsers(3).count()
        240
        """
        rules = rankBy, candidates, minRatings, exclude, explain, repeats
        return self._recommend(TopKRequest(numItems, *rules), None)

    def recommendForUserSubset(
        self,
        dataset: Ids,
        numItems: int,
        rankBy: str | None = None,
        candidates: Ids = None,
        minRatings: int = 0,
        exclude: Ids = None,
        explain: bool = False,
        repeats: bool = False,
    ) -> DataFrame:
        """List the best unrated items of some users.

        Parameters
        ----------
        dataset : DataFrame or list of ids
            The users.
        numItems, rankBy, candidates, minRatings, exclude, explain, repeats
            As in `recommendForAllUsers`.

        Returns
        -------
        DataFrame
            The columns of `recommendForAllUsers`.

        Examples
        --------
        >>> sorted(row.position for row in model.recommendForUserSubset([7], 3).collect())
        [1, 2, 3]
        """
        rules = rankBy, candidates, minRatings, exclude, explain, repeats
        return self._recommend(TopKRequest(numItems, *rules), dataset)

    def recommendForAllItems(
        self,
        numUsers: int,
        rankBy: str | None = None,
        candidates: Ids = None,
        minRatings: int = 0,
        exclude: Ids = None,
        explain: bool = False,
        repeats: bool = False,
    ) -> DataFrame:
        """List each item's best users among those who have not rated it.

        Parameters
        ----------
        numUsers, rankBy, candidates, minRatings, exclude, explain, repeats
            As in `recommendForAllUsers`, with users in place of items.

        Returns
        -------
        DataFrame
            The columns of `recommendForAllUsers`, with a list per item.

        Examples
        --------
        >>> model.recommendForAllItems(2).count()
        100
        """
        rules = rankBy, candidates, minRatings, exclude, explain, repeats
        return self._recommend(TopKRequest(numUsers, *rules, side="item"), None)

    def recommendForItemSubset(
        self,
        dataset: Ids,
        numUsers: int,
        rankBy: str | None = None,
        candidates: Ids = None,
        minRatings: int = 0,
        exclude: Ids = None,
        explain: bool = False,
        repeats: bool = False,
    ) -> DataFrame:
        """List the best users of some items.

        Parameters
        ----------
        dataset : DataFrame or list of ids
            The items.
        numUsers, rankBy, candidates, minRatings, exclude, explain, repeats
            As in `recommendForAllItems`.

        Returns
        -------
        DataFrame
            The columns of `recommendForAllItems`.

        Examples
        --------
        >>> model.recommendForItemSubset([4, 5], 2).count()
        4
        """
        rules = rankBy, candidates, minRatings, exclude, explain, repeats
        return self._recommend(TopKRequest(numUsers, *rules, side="item"), dataset)

    def judgeLists(
        self,
        numItems: int,
        rankBy: str | None = None,
        candidates: Ids = None,
        minRatings: int = 0,
        exclude: Ids = None,
    ) -> dict | None:
        """Evaluate each user's best items on the calibration ratings, beside popular items.

        Parameters
        ----------
        numItems, rankBy, candidates, minRatings, exclude
            As in `recommendForAllUsers`.

        Returns
        -------
        dict or None
            Of the calibration ratings of `at_least` or more, the share `caught` that the lists
            would have held, and the share `caught_by_most_popular`. None without such ratings.
            `caught_interval` is a 95% interval.

        Examples
        --------
        >>> sorted(model.judgeLists(5, "liked"))
        ['at_least', 'caught', 'caught_by_most_popular', 'caught_interval', 'k']
        """
        state, settings = self._scoring()
        request = TopKRequest(numItems, rankBy, candidates, minRatings, exclude)
        request = request.checked(state.fit, settings)
        return recall_figures(state.fit, partial(search_for, state, settings), request, settings)

    def similarItems(self, items: Ids, k: int) -> DataFrame:
        """List the items that are most like each given one, by who rates them.

        Parameters
        ----------
        items : DataFrame or list of ids
            The items, or None for all. An unknown one gets the most rated items, at similarity 0.
        k : int
            The length of each list.

        Returns
        -------
        DataFrame
            The item, `similar_item`, `similarity` of at most 1, and `position` from 1.

        Examples
        --------
        >>> factored = estimator.fit(ratings, {estimator.rank: 2})
        >>> factored.similarItems([4], 3).columns
        ['item', 'similar_item', 'similarity', 'position']
        """
        return similar_items(*self._scoring(), items, k)

    @property
    def userFactors(self) -> DataFrame:
        """Each user's `id` and `features`, which times an item's give the unclipped prediction.

        Examples
        --------
        >>> model.userFactors.columns
        ['id', 'features']
        """
        return factor_table(*self._scoring(), "user")

    @property
    def itemFactors(self) -> DataFrame:
        """Each item's `id` and `features`, which times a user's give the unclipped prediction.

        Examples
        --------
        >>> model.itemFactors.count()
        50
        """
        return factor_table(*self._scoring(), "item")

    def withUsers(self, ratings: DataFrame, duplicates: str | None = None) -> Self:
        """Add users without a refit, or replace known users' ratings. Items stay as they are.

        Parameters
        ----------
        ratings : DataFrame
            All ratings of these users.
        duplicates : str, optional
            The rule for a cell that is rated twice, if not the fit's.

        Returns
        -------
        ConformalMatrixCompletionModel
            A new model; this one is unchanged.

        Examples
        --------
        >>> arrived = ratings.where("user = 3").selectExpr("999 AS user", "item", "rating")
        >>> model.withUsers(arrived).summary["data"]["users"]
        81
        """
        return self._with_state(with_users(self._state, *self._given(ratings, duplicates)))

    def withRatings(self, ratings: DataFrame, duplicates: str | None = None) -> Self:
        """Evaluate the model on newly arrived ratings, and learn from them and from changed ones.

        `summary["record"]` gains the period's figures. With a horizon the new model's intervals are
        for the ratings that arrive next. Without one they keep the fit's calibration.

        Parameters
        ----------
        ratings : DataFrame
            The arrivals, with their times if the model has a horizon. A rating that the model has
            seen is skipped, so the whole table will do.
        duplicates : str, optional
            The rule for a cell that arrives twice, if not the fit's.

        Returns
        -------
        ConformalMatrixCompletionModel
            A new model; this one is unchanged.

        Examples
        --------
        >>> period = model.withRatings(ratings.union(later)).summary["record"][-1]
        >>> period["ratings"] == later.count(), round(period["coverage"], 1)
        (True, 0.9)
        """
        return self._with_state(with_ratings(self._state, *self._given(ratings, duplicates)))

    def withRecordOf(self, previous: Self) -> Self:
        """Carry on the record and the tracking of the model that this refit replaces.

        That model is first evaluated on the ratings that only this one has seen.

        Parameters
        ----------
        previous : ConformalMatrixCompletionModel
            One with neither a horizon nor arrivals has no record, and changes nothing.

        Returns
        -------
        ConformalMatrixCompletionModel
            A new model; this one is unchanged.

        Examples
        --------
        >>> previous, refit = model.withRatings(later.limit(99)), estimator.fit(cells)
        >>> len(refit.withRecordOf(previous).summary["record"])
        2
        """
        return self._with_state(with_record_of(self._state, previous._state, self._settings()))

    def withoutUsers(self, users: Ids) -> Self:
        """Remove users' rows, ids and calibration ratings. The items keep what they learned.

        Parameters
        ----------
        users : DataFrame or list of ids
            Those that the model does not have are passed over.

        Returns
        -------
        ConformalMatrixCompletionModel
            A new model; this one is unchanged.

        Examples
        --------
        >>> model.withoutUsers([7]).summary["data"]["users"]
        79
        """
        return self._with_state(without_users(self._state, users, self._settings()))

    def _given(self, ratings: DataFrame, duplicates: str | None) -> tuple[DataFrame, Settings]:
        settings = self._settings()
        return ratings, replace(settings, duplicates=duplicates or settings.duplicates)

    def _with_state(self, state: State) -> Self:
        changed = self.copy()
        changed._state, changed._top_k = state, None
        return changed

    def sampleMissing(self, size: int, seed: int = 0) -> DataFrame:
        """Draw missing cells uniformly: the ones to ask about for an audit sample.

        Parameters
        ----------
        size : int
            How many cells, up to a million.
        seed : int
            The same seed draws the same cells.

        Returns
        -------
        DataFrame
            The two ids.

        Examples
        --------
        >>> model.sampleMissing(20).count()
        20
        """
        return missing.sample_missing(*self._scoring(), size, seed)

    def evaluate(
        self,
        truthRatings: DataFrame,
        truthFrom: str = "missing",
        topK: int | None = None,
        rankBy: str | None = None,
        candidates: Ids = None,
        minRatings: int = 0,
        exclude: Ids = None,
    ) -> dict:
        """Evaluate the model on ratings that the fit did not see. Those that it saw are left out.

        Parameters
        ----------
        truthRatings : DataFrame
            A row per true rating.
        truthFrom : str
            "missing" counts every rating alike. "observed" takes them as held-out observed
            ratings, and weighs them so that they stand for the missing ones.
        topK : int, optional
            Evaluate lists of this length too. A hit is a rating of `atLeast`, or of the median.
        rankBy, candidates, minRatings, exclude
            As in `recommendForAllUsers`.

        Returns
        -------
        dict
            `coverage`, `coverage_interval`, `mean_length`, `interval_score`, `unbounded_share` and
            `rmse` at the first confidence level, every level under `levels`, and slices under `by`.
            `top_k` has `ndcg`, `precision` and `recall`, the same under `most_popular`, and the
            `coverage` of the recommended cells that were rated.

        Examples
        --------
        >>> round(model.evaluate(later)["coverage"], 1)
        0.9
        """
        state, settings = self._scoring()
        lists = None if topK is None else TopKRequest(topK, rankBy, candidates, minRatings, exclude)
        truth = SparkTruth(state, *unobserved(state, truthRatings, settings, WHAT))
        return evaluate(truth, state.fit, truth.settings, truthFrom, lists)

    def withAudit(self, sample: DataFrame) -> Self:
        """Correct and calibrate the model on true ratings of missing cells drawn at random.

        Parameters
        ----------
        sample : DataFrame
            The cells of `sampleMissing`, each with its rating.

        Returns
        -------
        ConformalMatrixCompletionModel
            A new model, whose guarantee needs no assumption about who rates what.

        Examples
        --------
        >>> answers = model.sampleMissing(500).join(later, ["user", "item"])
        >>> model.withAudit(answers).summary["guarantee"]
        'audit'
        """
        settings = self._settings()
        return self._with_state(with_audit(self._state, sample, settings))

    @property
    def summary(self) -> dict:
        """Facts, diagnostics and warnings under the current parameters; see docs/internals.md.

        Examples
        --------
        >>> model.summary["data"]["items"]
        50
        """
        settings, figures = self._settings(), self._figures()
        if not settings.plan.has_ratings and "lists" not in figures:
            figures["lists"] = self.judgeLists(EVALUATED_LENGTH)
        summary = deepcopy(figures)
        top_k = deepcopy(self._top_k[1]) if self._top_k and self._top_k[0] == settings else {}
        summary["warnings"] += top_k.pop("warnings", [])
        return summary | {"top_k": top_k or None}

    def _log_warnings(self) -> None:
        for warning in (figures := self._figures())["warnings"]:
            logger.warning(warning["message"])
        if figures["pull"] and figures["pull"]["moved"] and not IS_COMMAND_LINE.get():
            logger.info(figures["pull"]["message"])

    def unpersist(self) -> None:
        """Give up the cached tables, which go with the last copy. Dropping a model does so too.

        Examples
        --------
        >>> model.copy().unpersist()
        """
        self._lease.end()

    def copy(self, extra: Any = None) -> Self:
        """Return a model that shares this one's tables, and has parameters of its own.

        Parameters
        ----------
        extra : dict, optional
            Values by Param, to set on the copy.

        Examples
        --------
        >>> model.copy({model.confidence: 0.5}).getConfidence(), model.getConfidence()
        ([0.5], [0.9])
        """
        # A search hands its grid's point to the model too, though the fit has dealt with it.
        changes = {
            param: value
            for param, value in (extra or {}).items()
            if not self._is_as_asked(getattr(param, "name", ""), value)
        }
        copied = super().copy(changes)
        copied._lease = self._lease.tables.lease()
        return copied

    def write(self) -> MLWriter:
        """Return the MLWriter that saves the model as JSON and Parquet.

        Examples
        --------
        >>> model.write().overwrite().save(path)
        """
        settings = self._settings()
        state = missing.with_largest_known_odds(self._state, settings)
        return Writer(self, partial(save_state, state, settings), state.tables.folder, self._reload)

    def _reload(self, path: str) -> None:
        self._state = self.load(path)._state

    @classmethod
    def read(cls) -> MLReader:
        """Return the MLReader of models saved by this or any earlier release, which `load` uses.

        Examples
        --------
        >>> model.save(path)
        >>> model.read().load(path).getConfidence()
        [0.9]
        """

        def build(folder: SparkFolder, saved: SavedStage) -> ConformalMatrixCompletionModel:
            model_class = resolve_name(saved.metadata["class"])
            model = model_class(load_state(folder, saved), saved.settings())
            return model._take_own(saved.metadata["paramMap"], skip=SETTING_OF)

        return Reader(MODEL_CLASSES, build)

    def _figures(self) -> dict:
        state, settings = self._scoring()
        return state.fit.summary(settings)

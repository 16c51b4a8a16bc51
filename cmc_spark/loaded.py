"""`load`, and the model that it gives."""

import os
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import pandas as pd
import pyarrow as pa
from pyarrow import fs

from cmc_spark.conformal.decisions.reference import FALSE_SHARE, checked_share
from cmc_spark.errors import InputError, suggestion
from cmc_spark.local import answers
from cmc_spark.local.checks import no_ratings
from cmc_spark.local.evaluation.frame import FrameTruth
from cmc_spark.local.evaluation.truth import evaluate
from cmc_spark.local.factors import Features
from cmc_spark.local.frames import as_frame, learned_ratings, listed_ids
from cmc_spark.local.lists.intervals import EVALUATED_LENGTH, recall_figures
from cmc_spark.local.lists.request import TopKRequest, or_empty
from cmc_spark.local.lists.similarity import SIMILAR_COLUMNS, Likeness, check_length, similar_lists
from cmc_spark.local.model import LocalModel
from cmc_spark.local.saving.format import MODEL_CLASSES, SavedStage, checked_metadata
from cmc_spark.local.saving.reading import ArrowFolder, read_tables, write_model
from cmc_spark.local.saving.tables import vector_widths
from cmc_spark.local.totals import Key, totals
from cmc_spark.local.updating import arrivals
from cmc_spark.local.updating.removal import without_users
from cmc_spark.local.updating.store import GivenRatings
from cmc_spark.local.updating.users import with_history, with_users
from cmc_spark.memory import available_bytes
from cmc_spark.options.plan import Kind, Operation
from cmc_spark.options.settings import CHANGEABLE_SETTINGS, LOCAL_MAX_CELLS, SETTING_OF, Settings


@dataclass(frozen=True, repr=False, eq=False)
class LoadedModel:
    """A saved model in this process, with the Spark model's methods on pandas. `load` gives one.

    It never changes, so threads can share it. A setter, such as `setConfidence`, returns a new one.
    `ConformalMatrixCompletionModel` describes each method's arguments and result.

    Examples
    --------
    >>> loaded.setConfidence(0.8).getConfidence(), loaded.getConfidence()
    (0.8, 0.9)
    """

    _model: LocalModel
    _settings: Settings
    _metadata: dict  # as it was saved
    _drops_unknown: bool
    _has_all_users: bool

    def _require(self, operation: Operation) -> None:
        self._model.fit.plan(self._settings).require(operation)
        if "probability" in self._model.given:
            raise InputError(
                f"{operation.value} without Spark, which looks up the known probabilities. Give "
                "`transform` the cells with a column `probability`."
            )

    def _whole(self) -> LocalModel:
        if not self._has_all_users:
            raise InputError("That needs all of the model's users. Load it without `users`.")
        return self._model.merged()

    def _ids(self, listed: Any, side: str) -> pa.Array | None:
        return listed_ids(listed, side, self._settings, self._model.fit.spellings)

    def __getattr__(self, name: str) -> Callable:
        param = name[3:4].lower() + name[4:]
        if name.startswith("set") and param in (*SETTING_OF, "coldStartStrategy"):
            return lambda value: self.setParams(**{param: value})
        if name.startswith("get") and param in SETTING_OF:
            value = getattr(self._settings, SETTING_OF[param])
            return lambda: value[0] if param == "confidence" and len(value) == 1 else value
        raise AttributeError(f"A model that is loaded without Spark has no {name!r}.")

    def setParams(self, **values: Any) -> Self:
        """Return the model under other settings, of those that need no refit.

        Parameters
        ----------
        **values
            Settings by the Spark model's names, such as `confidence` and `atLeast`.

        Examples
        --------
        >>> "chance" in loaded.setParams(atLeast=2).transform(later.toPandas())
        True
        """
        strategy = str(values.pop("coldStartStrategy", "drop" if self._drops_unknown else "nan"))
        if strategy.lower() not in ("nan", "drop"):
            raise InputError(f"coldStartStrategy must be nan or drop; got {strategy!r}.")
        changed = {}
        for param, value in values.items():
            if (name := SETTING_OF.get(param)) is None:
                raise InputError(f"There is no parameter {param!r}.{suggestion(param, SETTING_OF)}")
            if name not in CHANGEABLE_SETTINGS:
                raise InputError(f"{param} cannot change after fitting. Set it on the estimator.")
            changed[name] = getattr(Settings, name) if value is None else value
        settings = replace(self._settings, **changed)
        return replace(self, _settings=settings, _drops_unknown=strategy.lower() == "drop")

    def transform(self, dataset: pd.DataFrame) -> pd.DataFrame:
        """Add the prediction and bounds to each row of `dataset`, keeping its order and index.

        Parameters
        ----------
        dataset
            As for the Spark model.

        Examples
        --------
        >>> list(loaded.transform(later.toPandas()))[3:]
        ['prediction', 'lower', 'upper', 'cold']
        """
        return answers.score_pairs(self._model, dataset, self._settings, self._drops_unknown)

    def predictMissing(
        self, users: Any = None, items: Any = None, exclude: Any = None
    ) -> pd.DataFrame:
        """Score the cells that have no rating, of all ids or only of some `users` or `items`.

        Parameters
        ----------
        users, items, exclude
            As for the Spark model.

        Examples
        --------
        >>> len(loaded.predictMissing()) == later.count()
        True
        """
        self._require(Operation.MISSING_CELLS)
        asked = self._ids(users, "user"), self._ids(items, "item")
        return answers.score_missing(
            self._model.excluding(exclude, self._settings), self._settings, *asked
        )

    def _recommend(self, side: str, ids: Any, request: TopKRequest) -> pd.DataFrame:
        settings = self._settings
        request = replace(request, side=side).checked(self._model.fit, settings)
        self._require(Operation.LISTS)
        if not self._has_all_users:
            settings = replace(settings, top_k_intervals="ordinary")

        def lists(settings: Settings, request: TopKRequest, queries: Any) -> pd.DataFrame:
            return as_frame(self._model.lists(settings, request, self._ids(queries, side))[0])

        return or_empty(lists, settings, request, ids)

    def recommendForUserSubset(
        self, dataset: Any, numItems: int, *rules: Any, **named: Any
    ) -> pd.DataFrame:
        """List the best `numItems` unrated items of the users in `dataset`, with a row for each.

        The first request of a kind calibrates its intervals, which takes longer.

        Parameters
        ----------
        dataset, numItems, *rules, **named
            As for the Spark model.

        Examples
        --------
        >>> loaded.recommendForUserSubset([7], 3, "liked")["position"].tolist()
        [1, 2, 3]
        """
        return self._recommend("user", dataset, _request(numItems, *rules, **named))

    def recommendForAllUsers(self, numItems: int, *rules: Any, **named: Any) -> pd.DataFrame:
        """List each loaded user's best `numItems`.

        Parameters
        ----------
        numItems, *rules, **named
            As for the Spark model.

        Examples
        --------
        >>> len(loaded.recommendForAllUsers(3))
        240
        """
        return self._recommend("user", None, _request(numItems, *rules, **named))

    def recommendForItemSubset(
        self, dataset: Any, numUsers: int, *rules: Any, **named: Any
    ) -> pd.DataFrame:
        """List the best `numUsers` of the items in `dataset`.

        Parameters
        ----------
        dataset, numUsers, *rules, **named
            As for the Spark model.

        Examples
        --------
        >>> len(loaded.recommendForItemSubset([4, 5], 2))
        4
        """
        return self._recommend("item", dataset, _request(numUsers, *rules, **named))

    def recommendForAllItems(self, numUsers: int, *rules: Any, **named: Any) -> pd.DataFrame:
        """List each item's best `numUsers`.

        Parameters
        ----------
        numUsers, *rules, **named
            As for the Spark model.

        Examples
        --------
        >>> len(loaded.recommendForAllItems(2))
        100
        """
        return self._recommend("item", None, _request(numUsers, *rules, **named))

    def judgeLists(self, numItems: int, *rules: Any, **named: Any) -> dict | None:
        """Evaluate lists of `numItems` on the calibration ratings.

        Parameters
        ----------
        numItems, *rules, **named
            As for the Spark model.

        Examples
        --------
        >>> loaded.judgeLists(5) == model.judgeLists(5)
        True
        """
        model, settings = self._whole(), self._settings
        request = _request(numItems, *rules, **named).checked(model.fit, settings)
        self._require(Operation.LISTS)
        fit = model.fit.under(settings)
        return recall_figures(fit, lambda asked: model.search(settings, asked), request, settings)

    def similarItems(self, items: Any, k: int) -> pd.DataFrame:
        """List the `k` most similar items of each of `items`, or of all for None.

        Parameters
        ----------
        items, k
            As for the Spark model.

        Examples
        --------
        >>> estimator.fit(ratings, {estimator.rank: 2}).save(path)
        >>> list(load(path).similarItems([7], 3))
        ['item', 'similar_item', 'similarity', 'position']
        """
        predictor, known = self._model.fit.predictor, self._model.tables.items
        likeness = Likeness.of(predictor, vector_widths(known, predictor))
        queries = known.among(self._ids(items, "item"))[0]
        lists = similar_lists(likeness, queries, known, check_length(k)).drop_columns("count")
        return as_frame(lists.rename_columns([self._settings.item_col, *SIMILAR_COLUMNS]))

    def _factors(self, side: str) -> pd.DataFrame:
        features = Features.of(self._model.fit.under(self._settings), self._settings, side)
        return features.table(self._model.merged().tables[side]).to_pandas()

    @property
    def userFactors(self) -> pd.DataFrame:
        """Each loaded user's `id` and `features`.

        Examples
        --------
        >>> list(loaded.userFactors)
        ['id', 'features']
        """
        return self._factors("user")

    @property
    def itemFactors(self) -> pd.DataFrame:
        """Each item's `id` and `features`.

        Examples
        --------
        >>> len(loaded.itemFactors)
        50
        """
        return self._factors("item")

    def totals(self, by: Key | Sequence[Key], exclude: Any = None) -> pd.DataFrame:
        """Add up each group's missing cells, with an interval for the total.

        Parameters
        ----------
        by : list of str or callable
            The id columns, or functions that make a named Series of a table of the two.
        exclude
            As for the Spark model.

        Examples
        --------
        >>> list(loaded.totals(["user", lambda ids: (ids["item"] // 10).rename("shelf")]))
        ['user', 'shelf', 'cells', 'prediction', 'lower', 'upper', 'observed']
        """
        self._require(Operation.TOTALS)
        return totals(self._whole().excluding(exclude, self._settings), self._settings, by)

    def selectCells(self, falseShare: float = FALSE_SHARE, exclude: Any = None) -> pd.DataFrame:
        """Pick the missing cells that reach `atLeast`. About `falseShare` of them fall short.

        Parameters
        ----------
        falseShare, exclude
            As for the Spark model.

        Examples
        --------
        >>> bool(loaded.setAtLeast(2).selectCells()["prediction"].mean() > 2)
        True
        """
        self._require(Operation.SELECTION)
        return answers.select_cells(
            self._model.excluding(exclude, self._settings),
            self._settings,
            checked_share(falseShare),
        )

    def pValues(self, ratings: pd.DataFrame, falseShare: float = FALSE_SHARE) -> pd.DataFrame:
        """Add `p_value` and `outlier` to `ratings`. About `falseShare` of the outliers are sound.

        Parameters
        ----------
        ratings, falseShare
            As for the Spark model.

        Examples
        --------
        >>> typos = later.limit(5).toPandas().assign(rating=100)
        >>> loaded.pValues(typos)["outlier"].tolist()
        [True, True, True, True, True]
        """
        return answers.p_values(
            self._model.merged(), ratings, self._settings, checked_share(falseShare)
        )

    def evaluate(
        self,
        truthRatings: pd.DataFrame,
        truthFrom: str = "missing",
        topK: int | None = None,
        *rules: Any,
        **named: Any,
    ) -> dict:
        """Evaluate the model on `truthRatings`, which are a sample of the `truthFrom` cells.

        With `topK`, lists of that length are evaluated too.

        Parameters
        ----------
        truthRatings, truthFrom, topK, *rules, **named
            As for the Spark model.

        Examples
        --------
        >>> round(loaded.evaluate(later.toPandas())["coverage"], 1)
        0.9
        """
        model, settings = self._whole(), self._settings
        lists = None if topK is None else _request(topK, *rules, **named)
        if lists or not settings.plan.has_ratings:
            self._require(Operation.LISTS)
        truth = FrameTruth.of(model, truthRatings, settings)
        return evaluate(truth, model.fit.under(settings), settings, truthFrom, lists)

    def _given(
        self, ratings: pd.DataFrame, duplicates: str | None, is_timed: bool = False
    ) -> tuple[GivenRatings, Settings]:
        settings = replace(self._settings, duplicates=duplicates) if duplicates else self._settings
        fit = self._model.fit
        return learned_ratings(
            ratings, settings, fit.spellings, fit.timeline if is_timed else None
        ), settings

    def withUsers(
        self, ratings: pd.DataFrame, duplicates: str | None = None, append: bool = False
    ) -> Self:
        """Return a model with some users inferred from all their `ratings`. No table is copied.

        Parameters
        ----------
        ratings, duplicates
            As for the Spark model.
        append : bool
            Add the ratings to those that a known user has, in place of replacing them.

        Examples
        --------
        >>> visitor = ratings.where("user = 7").toPandas().assign(user=999)
        >>> loaded.withUsers(visitor).recommendForUserSubset([999], 1)["cold"].tolist()
        [False]
        """
        self._require(Operation.NEW_USERS)
        given, settings = self._given(ratings, duplicates)
        if not given.n_ratings:
            raise no_ratings(given.n_empty, settings)
        if append:
            parts = [with_history(self._model, part, settings) for part in given.parts]
            given = replace(given, parts=parts)
        model, update = with_users(self._model.fit, self._model, given, settings)
        return replace(self, _model=replace(model, updates=(*model.updates, update)))

    def withRatings(self, ratings: pd.DataFrame, duplicates: str | None = None) -> Self:
        """Return a model that was evaluated on newly arrived `ratings`, and has learned from them.

        Parameters
        ----------
        ratings, duplicates
            As for the Spark model.

        Examples
        --------
        >>> loaded.withRatings(later.toPandas()).summary["record"][-1]["ratings"] == later.count()
        True
        """
        self._require(Operation.ARRIVALS)
        model, given = self._whole(), self._given(ratings, duplicates, is_timed=True)
        return replace(
            self, _model=model.changed(*arrivals.with_ratings(model.fit, model.tables, *given))
        )

    def withRecordOf(self, previous: Self) -> Self:
        """Return this refit with the record and the tracking of the `previous` model.

        Parameters
        ----------
        previous
            As for the Spark model.

        Examples
        --------
        >>> len(loaded.withRecordOf(loaded.withRatings(later.toPandas())).summary["record"])
        1
        """
        model, earlier = self._whole(), previous._whole()
        rated = GivenRatings([model.tables.rated_cells()], model.fit.sizes["ratings"], 0)
        fit = arrivals.with_record_of(
            model.fit, earlier.fit, earlier.tables, lambda: rated, self._settings
        )
        return replace(self, _model=model.changed(fit, model.tables))

    def withoutUsers(self, users: Any) -> Self:
        """Return a model without some users' rows, ids and calibration ratings.

        Parameters
        ----------
        users
            As for the Spark model.

        Examples
        --------
        >>> loaded.withoutUsers([7]).summary["data"]["users"]
        79
        """
        model = self._whole()
        ids = cast(pa.Array, self._ids([] if users is None else users, "user"))
        gone = model.tables.among("user", ids.filter(model.tables.users.positions(ids) >= 0))
        fit = without_users(model.fit, gone.users.ids, len(gone.rated.user), gone.held)
        return replace(self, _model=model.changed(fit, model.tables.without_users(gone.users.ids)))

    def save(self, path: str | os.PathLike, filesystem: fs.FileSystem | None = None) -> None:
        """Save the model at a free `path`. Spark can load it too.

        Parameters
        ----------
        path, filesystem
            As for `load`.

        Examples
        --------
        >>> loaded.setConfidence(0.8).save(path)
        >>> load(path).getConfidence()
        0.8
        """
        model, saved = self._whole(), self._metadata
        if any(given["kind"] == "table" for given in saved["inputs"].values()):
            raise InputError(
                "The table of known probabilities was not loaded. Save the model with Spark."
            )
        params = saved["paramMap"] | {
            param: getattr(self._settings, name) for param, name in SETTING_OF.items()
        }
        if self._settings.max_cells == LOCAL_MAX_CELLS:  # a cluster keeps its own limit
            params["maxCells"] = saved["paramMap"].get("maxCells")
        params["coldStartStrategy"] = "drop" if self._drops_unknown else "nan"
        metadata = saved | {
            "paramMap": {param: value for param, value in params.items() if value is not None}
        }
        write_model(
            ArrowFolder.at(os.fspath(path), filesystem),
            model.fit,
            model.tables,
            self._settings,
            metadata,
        )

    @cached_property
    def _summary(self) -> dict:
        settings = self._settings
        summary = self._model.merged().fit.under(settings).summary(settings) | {"top_k": None}
        if not settings.plan.has_ratings and self._has_all_users:
            summary["lists"] = self.judgeLists(EVALUATED_LENGTH)
        return summary

    @property
    def summary(self) -> dict:
        """The Spark model's summary: facts, diagnostics and warnings.

        Examples
        --------
        >>> loaded.summary["data"]["users"]
        80
        """
        return deepcopy(self._summary)


def _request(
    k: int,
    rankBy: str | None = None,
    candidates: Any = None,
    minRatings: int = 0,
    exclude: Any = None,
    explain: bool = False,
    repeats: bool = False,
) -> TopKRequest:
    return TopKRequest(k, rankBy, candidates, minRatings, exclude, explain, repeats)


def load(
    path: str | os.PathLike,
    users: Any = None,
    maxBytes: float | None = None,
    filesystem: fs.FileSystem | None = None,
) -> LoadedModel:
    """Open a saved model in this process, without Spark.

    Parameters
    ----------
    path : str or path
        A model's directory, a run's, or one with a LATEST pointer. It may be a URI that PyArrow
        reads, such as s3://bucket/models.
    users : ids, optional
        Load only these users, or none for an empty list. The others are then unknown, and lists
        have the ordinary intervals.
    maxBytes : float, optional
        A model that needs more memory is refused before it is read. Unset, it is what is free.
    filesystem : pyarrow.fs.FileSystem, optional
        Where `path` lies, if its URI cannot say so.

    Examples
    --------
    >>> model.save(path)
    >>> load(path).recommendForUserSubset([7], 3).shape
    (3, 7)
    """
    folder = ArrowFolder.at(os.fspath(path), filesystem).model()
    saved = SavedStage(folder, checked_metadata(folder, MODEL_CLASSES))
    metadata, settings = saved.metadata, saved.settings()
    settings.plan.also(*(Kind[name] for name in metadata["kinds"])).require(Operation.SERVING)
    saved.check_whole()
    if settings.max_cells == Settings.max_cells:
        settings = replace(settings, max_cells=LOCAL_MAX_CELLS)
    fit, most_bytes = saved.fit(), available_bytes() if maxBytes is None else maxBytes
    tables = read_tables(
        folder, saved, fit, listed_ids(users, "user", settings, fit.spellings), most_bytes
    )
    pa.default_memory_pool().release_unused()
    given = (*metadata["givenColumns"], *["probability"] * ("probabilities" in metadata["inputs"]))
    drops_unknown = str(metadata["paramMap"].get("coldStartStrategy")).lower() == "drop"
    return LoadedModel(
        LocalModel(fit, tables, given), settings, metadata, drops_unknown, users is None
    )

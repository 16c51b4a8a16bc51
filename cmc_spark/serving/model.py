"""`load`, and the model that it gives."""

import os
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import pandas as pd
import pyarrow as pa
from pyarrow import fs

from cmc_spark.core.listing.intervals import JUDGED_LENGTH, caught_shares
from cmc_spark.core.listing.request import TopKRequest
from cmc_spark.core.matrix.arrow import to_numpy
from cmc_spark.core.memory.given import one_per_cell
from cmc_spark.core.memory.updates import with_users_noted
from cmc_spark.core.memory.visitors import LayeredTables
from cmc_spark.core.plan import Kind, Operation, Plan
from cmc_spark.core.saving import FittedParts, incomplete, restored_settings
from cmc_spark.core.settings import CHANGEABLE_SETTINGS, SETTING_OF, Settings
from cmc_spark.errors import InputError, suggestion
from cmc_spark.serving.frames import listed_ids, rating_table
from cmc_spark.serving.lists import Lister, similar_items
from cmc_spark.serving.reading import SavedModel, available_memory
from cmc_spark.serving.scoring import score_missing, score_pairs


@dataclass(frozen=True, repr=False, eq=False)
class LoadedModel:
    """A saved model in this process, with the Spark model's names on pandas. `load` gives one.

    It never changes, so threads can share it. A setter, such as `setConfidence`, returns a new one.

    Examples
    --------
    >>> loaded.setConfidence(0.8).getConfidence(), loaded.getConfidence()
    (0.8, 0.9)
    """

    _parts: FittedParts
    _tables: LayeredTables
    _lister: Lister
    settings: Settings
    _given: tuple[str, ...]  # the values that must come with each cell
    _drops_unknown: bool
    _has_all_users: bool

    @cached_property
    def _plan(self) -> Plan:
        return self._parts.plan(self.settings).also(*[Kind.GIVEN] * ("prediction" in self._given))

    def _require(self, operation: Operation) -> None:
        self._plan.require(operation)
        if "probability" in self._given:
            raise InputError(
                f"{operation.value} without Spark, which looks up the known probabilities. Give "
                "`transform` the cells with a column `probability`."
            )

    def __getattr__(self, name: str) -> Callable:
        param = name[3:4].lower() + name[4:]
        if name.startswith("set") and param in (*SETTING_OF, "coldStartStrategy"):
            return lambda value: self.setParams(**{param: value})
        if name.startswith("get") and param in SETTING_OF:
            value = getattr(self.settings, SETTING_OF[param])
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
        strategy = str(
            values.pop("coldStartStrategy", "drop" if self._drops_unknown else "nan")
        ).lower()
        if strategy not in ("nan", "drop"):
            raise InputError(f"coldStartStrategy must be nan or drop; got {strategy!r}.")
        for name in values:
            if name not in SETTING_OF:
                raise InputError(f"There is no parameter {name!r}.{suggestion(name, SETTING_OF)}")
            if SETTING_OF[name] not in CHANGEABLE_SETTINGS:
                raise InputError(f"{name} cannot change after fitting. Set it on the estimator.")
        changed = {
            SETTING_OF[name]: getattr(Settings, SETTING_OF[name]) if one is None else one
            for name, one in values.items()
        }
        return replace(
            self, settings=replace(self.settings, **changed), _drops_unknown=strategy == "drop"
        )

    def transform(self, dataset: pd.DataFrame) -> pd.DataFrame:
        """Add each pair's prediction and bounds, keeping the rows' order and index.

        Parameters
        ----------
        dataset : DataFrame
            A row per user and item. An unknown id is scored, and marked `cold`.

        Examples
        --------
        >>> list(loaded.transform(later.toPandas()))[3:]
        ['prediction', 'lower', 'upper', 'cold']
        """
        scored, is_known = score_pairs(
            self._lister.under(self.settings), self._tables, self.settings, dataset, self._given
        )
        return scored[is_known] if self._drops_unknown else scored

    def predictMissing(self, users: Any = None, items: Any = None) -> pd.DataFrame:
        """Score the cells that have no rating.

        Parameters
        ----------
        users, items : ids, optional
            Only these users' or items' cells.

        Examples
        --------
        >>> len(loaded.predictMissing()) == later.count()
        True
        """
        self._require(Operation.MISSING_CELLS)
        settings = self.settings
        asked = listed_ids(users, "user", settings), listed_ids(items, "item", settings)
        return score_missing(self._lister.under(settings), self._tables, settings, *asked)

    def recommendForUserSubset(
        self,
        dataset: Any,
        numItems: int,
        rankBy: str | None = None,
        candidates: Any = None,
        minRatings: int = 0,
        exclude: Any = None,
        explain: bool = False,
    ) -> pd.DataFrame:
        """List some users' best unrated items, with a row for each.

        The first request with these further arguments calibrates its intervals, which takes longer.

        Parameters
        ----------
        dataset : ids
            The users.
        numItems, rankBy, candidates, minRatings, exclude, explain
            As for the Spark model's `recommendForAllUsers`.

        Examples
        --------
        >>> loaded.recommendForUserSubset([7], 3, "liked")["position"].tolist()
        [1, 2, 3]
        """
        request, settings = (
            TopKRequest(numItems, rankBy, "user", candidates, minRatings, exclude, explain),
            self.settings,
        )
        request = request.checked(self._parts, settings, self._plan)
        self._require(Operation.LISTS)
        if not self._has_all_users:
            settings = replace(settings, top_k_intervals="ordinary")
        ids = listed_ids(dataset, "user", settings)
        return self._lister.lists(
            self._tables, settings, request, self._tables.user_ids if ids is None else ids
        )

    def recommendForAllUsers(self, numItems: int, *more: Any, **named: Any) -> pd.DataFrame:
        """List every loaded user's best unrated items.

        Parameters
        ----------
        numItems, *more, **named
            As for `recommendForUserSubset`.

        Examples
        --------
        >>> len(loaded.recommendForAllUsers(3))
        240
        """
        return self.recommendForUserSubset(None, numItems, *more, **named)

    def similarItems(self, items: Any, k: int) -> pd.DataFrame:
        """List each item's most similar ones.

        Parameters
        ----------
        items : ids or None
            The items; None stands for all.
        k : int
            The length of each list.

        Examples
        --------
        >>> estimator.fit(ratings, {estimator.rank: 2}).save(path)
        >>> list(load(path).similarItems([7], 3))
        ['item', 'similar_item', 'similarity', 'position']
        """
        ids = listed_ids(items, "item", self.settings)
        return similar_items(self._parts, self._tables.fitted.items, self.settings, ids, k)

    def withUsers(self, ratings: pd.DataFrame, duplicates: str | None = None) -> Self:
        """Return a model with these users inferred from their ratings. It shares this one's tables.

        Parameters
        ----------
        ratings : DataFrame
            All ratings of some users. Those of a known user replace its earlier ones.
        duplicates : str, optional
            The rule for a cell that is rated twice, if not the fit's.

        Examples
        --------
        >>> visitor = ratings.where("user = 7").toPandas().assign(user=999)
        >>> loaded.withUsers(visitor).recommendForUserSubset([999], 1)["cold"].tolist()
        [False]
        """
        self._require(Operation.NEW_USERS)
        settings = replace(self.settings, duplicates=duplicates) if duplicates else self.settings
        given, n_empty = rating_table(ratings, settings)
        table, n_merged = one_per_cell(given, settings)
        tables, changes = self._tables.with_users(self._parts, table)
        update: dict = {**changes, "duplicates_merged": n_merged, "empty_ratings": n_empty}
        if ends := self._parts.predictor.training_range:
            value = to_numpy(given["value"])
            update["range"] = [float(value.min()), float(value.max())]
            update["ratings_outside_range"] = int(((value < ends[0]) | (value > ends[1])).sum())
        parts = with_users_noted(self._parts, update, settings)
        return replace(self, _parts=parts, _tables=tables)

    @cached_property
    def _summary(self) -> dict:
        parts, settings = self._parts.under(self.settings), self.settings
        summary = parts.summary(settings) | {"top_k": None}
        if not settings.plan.has_ratings and self._has_all_users:
            request = TopKRequest(JUDGED_LENGTH, "prediction")
            summary["lists"] = caught_shares(
                parts, partial(self._lister.search, settings), request, settings
            )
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
    saved = SavedModel.at(os.fspath(path), filesystem)
    metadata = saved.metadata()
    settings, inputs = restored_settings(metadata), metadata["inputs"]
    settings.plan.also(*[Kind.BASE] * ("base" in inputs)).require(Operation.SERVING)
    most = available_memory() if maxBytes is None else maxBytes
    try:
        parts = saved.fitted_parts(metadata)
        tables = saved.tables(parts, listed_ids(users, "user", settings), most)
    except (pa.ArrowException, OSError) as error:
        raise incomplete(saved.shown, error) from error
    pa.default_memory_pool().release_unused()
    # pandas builds an index on its first use, which threads must not race for.
    for side in (tables.users, tables.items):
        side.positions(side.ids[:1])
    given = (*metadata["givenColumns"], *["probability"] * ("probabilities" in inputs))
    drops_unknown = str(metadata["paramMap"].get("coldStartStrategy")).lower() == "drop"
    return LoadedModel(
        parts,
        LayeredTables(tables),
        Lister(parts, tables),
        settings,
        given,
        drops_unknown,
        users is None,
    )

"""A whole model in one process."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.conformal.outputs import position_name, refuse_too_many
from cmc_spark.local.fit import Fit
from cmc_spark.local.lists.intervals import ListIntervals, list_intervals, ordering_bound
from cmc_spark.local.lists.request import Rules, TopKRequest
from cmc_spark.local.lists.search import LocalSearch, rules_of
from cmc_spark.local.memo import Memo
from cmc_spark.local.scoring import GridScorer, score_missing
from cmc_spark.local.tables import Tables
from cmc_spark.local.updating.notes import with_users_noted
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.records import SIDES, Array
from cmc_spark.options.settings import Settings

logger = logging.getLogger("cmc_spark")


def _known_among(tables: Tables, users: pa.Array) -> Tables:
    return tables.among("user", users.filter(tables.users.positions(users) >= 0))


@dataclass(frozen=True, eq=False)
class LocalModel:
    """A fit with its tables.

    Folded-in users lie beside those, so that a request which brings one neither copies the tables
    nor calibrates its lists again.
    """

    fit: Fit
    tables: Tables
    given: tuple[str, ...] = ()  # the values that must come with each cell
    folded_in: Tables | None = None
    updates: tuple[dict, ...] = ()  # that brought those users
    requests: Memo = field(default_factory=Memo)
    rules: Rules[pa.Table] = field(default_factory=Rules)  # which say what is not missing after all

    def changed(self, fit: Fit, tables: Tables) -> "LocalModel":
        return LocalModel(fit, tables, self.given)

    @cached_property
    def _merged(self) -> "LocalModel":
        assert self.folded_in is not None
        fit = reduce(with_users_noted, self.updates, self.fit)
        return self.changed(fit, self.tables.with_users_of(self.folded_in))

    def merged(self) -> "LocalModel":
        """Return the model with its folded-in users in its tables."""
        return self if self.folded_in is None else self._merged

    def with_at_least(self, users: pa.Array) -> Tables:
        """Return tables that have all that the model knows of these distinct users."""
        if self.folded_in is None:
            return self.tables
        own = _known_among(self.folded_in, users)
        return (
            own
            if len(own.users) == len(users)
            else _known_among(self.tables, users).with_users_of(own)
        )

    def checked_out(
        self, users: pa.Array, items: pa.Array, **_: object
    ) -> tuple[Tables, Callable[[Tables], "LocalModel"]]:
        def put_back(part: Tables) -> LocalModel:
            return replace(
                self, folded_in=self.folded_in.with_users_of(part) if self.folded_in else part
            )

        return _known_among(self.with_at_least(users), users), put_back

    def excluding(self, exclude: Any, settings: Settings) -> "LocalModel":
        """Return the model without the missing cells of some items, or without some pairs."""
        if exclude is None:
            return self
        search = self.search(settings, TopKRequest(1, "prediction", exclude=exclude))
        for warning in search.warnings():
            logger.warning(warning["message"])
        return replace(self, rules=search.rules)

    def is_excluded(self, user: pa.Array, item: pa.Array) -> Array:
        texts = user.cast(pa.string()), item.cast(pa.string())
        if self.rules.excluded is not None:
            return to_numpy(pc.is_in(texts[1], whole(self.rules.excluded["id"]).cast(pa.string())))
        if (pairs := self.rules.excluded_pairs) is None:
            return np.zeros(len(user), bool)
        listed = pc.binary_join_element_wise(
            *(whole(pairs[side]).cast(pa.string()) for side in SIDES), "\0"
        )
        return to_numpy(pc.is_in(pc.binary_join_element_wise(*texts, "\0"), listed))

    def missing(
        self,
        settings: Settings,
        score: GridScorer,
        users: pa.Array | None = None,
        items: pa.Array | None = None,
    ) -> Iterator[list[pa.Array]]:
        """Yield the missing cells of some ids or all, as `score_missing` does."""
        tables = (
            self.merged().tables
            if users is None
            else self.with_at_least(users).among("user", users)
        )
        tables = tables if items is None else tables.among("item", items)
        refuse_too_many(
            len(tables.users) * len(tables.items) - int(np.sum(tables.rated.item >= 0)), settings
        )
        tiles = score_missing(tables, score, len(self.fit.labels))
        if self.rules.excluded is None and self.rules.excluded_pairs is None:
            return tiles
        return (
            pa.record_batch(tile, [*map(str, range(len(tile)))])
            .filter(~self.is_excluded(*tile[:2]))
            .columns
            for tile in tiles
        )

    def search(self, settings: Settings, request: TopKRequest) -> LocalSearch:
        fit = self.fit.under(settings)
        rules = rules_of(request, fit, self.tables, settings)
        return LocalSearch(fit, self.tables, request, rules, request.criterion(fit, settings))

    def _calibrated(
        self, settings: Settings, request: TopKRequest
    ) -> tuple[LocalSearch, ListIntervals, dict]:
        search = self.search(settings, request)

        def calibrate() -> tuple[LocalSearch, ListIntervals, dict]:
            intervals, figures = list_intervals(search.fit, search)
            warnings = figures["warnings"] + search.warnings()
            for warning in warnings:
                logger.warning(warning["message"])
            return search, intervals, figures | {"warnings": warnings}

        rules = (
            None if rule is None else tuple(tuple(ids.to_pylist()) for ids in rule.columns)
            for rule in vars(search.rules).values()
        )
        return self.requests.get(
            (settings, replace(request, candidates=None, exclude=None), *rules), calibrate
        )

    def lists(
        self, settings: Settings, request: TopKRequest, ids: pa.Array | None
    ) -> tuple[pa.Table, dict]:
        """Return the lists of a checked request, and what the summary says of them."""
        if self.folded_in and (ids is None or request.side == "item"):
            return self.merged().lists(settings, request, ids)
        request.refuse_too_many(
            len(self.tables[request.side] if ids is None else ids), self.fit, settings
        )
        search, intervals, figures = self._calibrated(settings, request)
        tables = self.with_at_least(ids) if self.folded_in else self.tables
        lists, position = search.lists(tables.among(request.side, ids), intervals)
        if bound := ordering_bound(figures, settings):
            lists = lists.take(np.lexsort((-to_numpy(lists[bound]), np.cumsum(position == 1))))
        return lists.append_column(
            position_name(lists.column_names), pa.array(position, pa.int32())
        ), figures

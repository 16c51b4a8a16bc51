"""A request's lists from tables in one process, and the search for their calibration entries."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.conformal.audit import audited_pairs
from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.conformal.outputs import output_fields
from cmc_spark.local.fit import Fit
from cmc_spark.local.frames import as_listed, listed_ids, listed_pairs, refuse_unnamed_pairs
from cmc_spark.local.lists.intervals import ListIntervals, good_rating
from cmc_spark.local.lists.ranker import EXCLUDED, Ranker
from cmc_spark.local.lists.ranking import positions
from cmc_spark.local.lists.reasons import neighbours_of, top_neighbours
from cmc_spark.local.lists.relevance import Criterion
from cmc_spark.local.lists.request import (
    BECAUSE,
    Rules,
    TopKRequest,
    nothing_left,
    unknown_ids_warning,
)
from cmc_spark.local.lists.selection import Contenders
from cmc_spark.local.tables import IdTable, Tables, as_text
from cmc_spark.matrix.arrow import whole
from cmc_spark.matrix.records import SIDES, Array, Located, Ratings
from cmc_spark.options.settings import Settings

# So many rows of a rule's table show what its columns hold.
INSPECTED_ROWS = 1_000


def rules_of(request: TopKRequest, fit: Fit, tables: Tables, settings: Settings) -> Rules[pa.Table]:
    def ids_or_pairs(given: Any) -> tuple[pa.Table | None, pa.Table | None]:
        if (listed := as_listed(given)) is None:
            return None, None
        if (pairs := listed_pairs(listed, settings, fit.spellings)) is not None:
            return None, pairs
        side, queries = request.candidate_side, tables[request.side]
        if isinstance(listed, pd.DataFrame):
            rows = listed.head(INSPECTED_ROWS)
            refuse_unnamed_pairs(rows, side, settings, lambda ids: queries.positions(ids) >= 0)
        return pa.table({"id": listed_ids(listed, side, settings, fit.spellings)}), None

    return Rules(*ids_or_pairs(request.candidates), *ids_or_pairs(request.exclude)).checked(request)


def _among(tables: Tables, pairs: pa.Table) -> Located:
    """Return the distinct pairs whose two ids are in the tables."""
    user, item = (tables[side].positions(whole(pairs[side])) for side in SIDES)
    cells = Located(user, item)[(user >= 0) & (item >= 0)]
    return cells[np.unique(cells.keys, return_index=True)[1]]


@dataclass(frozen=True)
class LocalSearch:
    fit: Fit
    tables: Tables
    request: TopKRequest
    rules: Rules[pa.Table]
    criterion: Criterion

    @cached_property
    def _ranker(self) -> Ranker:
        return Ranker(self.criterion, int(self.request.k), self.request.repeat_weight(self.fit))

    @cached_property
    def _candidates(self) -> tuple[IdTable, Array]:
        """Return the ids that may be listed, and where each known id stands among them."""
        rules, side = self.rules, self.request.candidate_side
        listed = None if rules.candidates is None else whole(rules.candidates["id"])
        if rules.candidate_pairs is not None:
            listed = pc.unique(rules.candidate_pairs[side])
        table, known = self.tables[side].among(listed)
        # All ratings would not do: a calibration rating could then decide whether it is listed.
        is_kept = table.parameters["count"] >= self.request.min_ratings
        if rules.excluded is not None:
            gone = table.positions(whole(rules.excluded["id"]))
            is_kept[gone[gone >= 0]] = False
        if not is_kept.any():
            raise nothing_left(side)
        if not is_kept.all():
            table, known = table.take(np.flatnonzero(is_kept)), known[is_kept]
        place = np.full(len(self.tables[side]), -1)
        place[known[known >= 0]] = np.flatnonzero(known >= 0)
        return table, place

    def _narrowed(self, part: Tables) -> tuple[Tables, Located | None]:
        """Return some queries' tables as a `Ranker` takes them, and their own candidates if any."""
        (table, place), side = self._candidates, self.request.candidate_side
        part = part.with_table(side, table).with_cells(
            lambda cells: replace(cells, **{side: place[cells.of_side(side)]})
        )
        for pairs in (self.rules.excluded_pairs, audited_pairs(self.fit.evidence.audit)):
            if pairs is not None:
                more = _among(part, pairs)
                closed = Ratings(more.user, more.item, np.full(len(more.user), EXCLUDED))
                part = replace(part, rated=Ratings.joined([part.rated, closed]))
        pairs = self.rules.candidate_pairs
        return part, None if pairs is None else _among(part, pairs)

    def _sampled(self, share: float) -> Tables:
        queries = self.tables[self.request.side]
        return self.tables.among(self.request.side, queries.ids.filter(queries.is_sampled(share)))

    def listed_odds(self, share: float) -> Array:
        part, allowed = self._narrowed(self._sampled(share))
        return self._ranker.forecast(part, self._ranker.lists(part, allowed)).odds

    def contenders(self, limit: int, share: float) -> Contenders:
        sampled = self._sampled(share)
        part, allowed = self._narrowed(sampled)
        held = part.held[part.held.of_side(self.request.candidate_side) >= 0]
        # An entry is a rated cell, so it is excluded only if it is closed a second time.
        held = held[~part.holds(part.rated[len(sampled.rated.user) :], held)]
        held = held if allowed is None else held[part.holds(allowed, held)]
        entries = RatedForecast.of(vars(held))
        ids = {side: part[side].ids.take(held.of_side(side)) for side in SIDES}
        asked = pa.table(ids | {"relevance": self.criterion.of(entries)})
        order, ahead = self._ranker.ahead(part, asked, limit, allowed)
        return Contenders(entries[order], ahead, sampled.held.value).within(limit)

    def lists(self, queries: Tables, intervals: ListIntervals) -> tuple[pa.Table, Array]:
        """Return some queries' lists, with the two ids first; and each cell's position."""
        part, allowed = self._narrowed(queries)
        lists, settings = self._ranker.lists(part, allowed), self.criterion.settings
        cells = self._ranker.located(lists)
        columns = {
            settings.id_name(side): part[side].ids.take(cells.of_side(side)) for side in SIDES
        }
        arrays = intervals.arrays(self._ranker.forecast(part, lists))
        columns |= dict(
            zip((field.name for field in output_fields(settings, [])), arrays, strict=True)
        )
        if self.request.explains:
            columns[BECAUSE] = self._reasons(queries, part, cells)
        return pa.table(columns), positions(lists)

    def _reasons(self, queries: Tables, part: Tables, cells: Located) -> pa.Array:
        items, rated = self.tables.items, queries.rated
        if (neighbours := neighbours_of(self.fit)) is None:
            return pa.nulls(len(cells.user), items.ids.type)
        if self.request.side == "item":
            rated = self.tables.cells_of(
                self.tables.rated, "user", self.tables.users.positions(part.users.ids)
            )
        place = items.parameters["place"]
        liked = rated[
            (rated.item >= 0) & ~(rated.value < good_rating(self.fit, self.criterion.settings))
        ]
        listed = Located(cells.user, part.items.parameters["place"][cells.item])
        found = top_neighbours(neighbours, Located(liked.user, place[liked.item]), listed)
        return items.ids.take(
            pc.index_in(pa.array(found, mask=found == 0), pa.array(place.astype(found.dtype)))
        )

    def warnings(self) -> list[dict]:
        """Return a warning for each option whose ids are mostly unknown."""
        found = []
        for option, side, column, table in self.rules.listed(self.request):
            ids, known = pc.unique(table[column]), self.tables[side]
            if len(unknown := np.flatnonzero(known.positions(ids) < 0)) and len(known):
                example, own = as_text(ids.take(unknown[:1]))[0], as_text(known.ids[:1])[0]
                found += unknown_ids_warning(option, side, len(unknown) / len(ids), example, own)
        return found

"""Top-k lists from tables in memory, and the search for their calibration entries."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.core.conformal.audit import audited_pairs
from cmc_spark.core.conformal.forecast import Forecast, RatedForecast
from cmc_spark.core.conformal.outputs import output_fields
from cmc_spark.core.conformal.predictor import forecast_pairs
from cmc_spark.core.listing.intervals import ListIntervals
from cmc_spark.core.listing.reasons import BECAUSE, lending_places
from cmc_spark.core.listing.request import Rules, TopKRequest, nothing_left, unknown_ids_warning
from cmc_spark.core.listing.selection import Contenders
from cmc_spark.core.matrix.arrow import whole
from cmc_spark.core.matrix.block import CELL_BASE
from cmc_spark.core.matrix.cells import select
from cmc_spark.core.matrix.records import Array, Pairs
from cmc_spark.core.memory.tables import MemoryTables, Side, as_text
from cmc_spark.core.ranking.ranking import best, count_ahead, count_ahead_among, leading, positions
from cmc_spark.core.ranking.relevance import Contest, Criterion
from cmc_spark.core.ranking.screening import Matches, Ranked
from cmc_spark.core.saving import FittedParts

# Queries are ranked so many at a time, which bounds what the neighbours lend them.
QUERIES_PER_BATCH = 4_096


def _pairs_among(pairs: pa.Table, request: TopKRequest, queries: Side, candidates: Side) -> Matches:
    """Return the distinct pairs whose two ids are among these, by query."""
    asked = request.orientation.to_matrix(whole(pairs["user"]), whole(pairs["item"]))
    query, candidate = queries.positions(asked[0]), candidates.positions(asked[1])
    cells = np.unique((query * CELL_BASE + candidate)[(query >= 0) & (candidate >= 0)])
    return Matches(*np.divmod(cells, CELL_BASE))


def _keys(cells: Matches) -> Array:
    return cells.query.astype(np.int64) * CELL_BASE + cells.candidate


@dataclass(frozen=True)
class MemorySearch:
    parts: FittedParts
    tables: MemoryTables
    request: TopKRequest
    rules: Rules[pa.Table]
    criterion: Criterion

    @property
    def _sides(self) -> tuple[Side, Side]:
        return self.request.orientation.to_matrix(self.tables.users, self.tables.items)

    @cached_property
    def _candidates(self) -> tuple[Side, Array]:
        """Return the ids that some query may be shown, and their positions in the tables."""
        rules, side, name = self.rules, self._sides[1], self.request.candidate_side
        positions = np.arange(len(side))
        if rules.candidates is not None:
            side, positions = side.among(whole(rules.candidates["id"]))
        elif rules.candidate_pairs is not None:
            side, positions = side.among(pc.unique(rules.candidate_pairs[name]))
        # All ratings would not do: a calibration rating could then decide whether it is listed.
        is_kept = side.parameters["count"] >= self.request.min_ratings
        if rules.excluded is not None:
            gone = side.positions(whole(rules.excluded["id"]))
            is_kept[gone[gone >= 0]] = False
        if not is_kept.any():
            raise nothing_left(name)
        if is_kept.all():
            return side, positions
        return Side(side.ids.filter(is_kept), select(side.parameters, is_kept)), positions[is_kept]

    @cached_property
    def _place(self) -> Array:
        """Return where each id of the tables stands among the candidates, or -1."""
        place, positions = np.full(len(self._sides[1]), -1), self._candidates[1]
        place[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
        return place

    @cached_property
    def _contest(self) -> Contest:
        return Contest(self.criterion, {}, self._candidates[0].parameters)

    def among(self, tables: MemoryTables) -> "MemorySearch":
        """Return the search for other queries, which shares what is known of the candidates."""
        search = replace(self, tables=tables)
        vars(search).update(
            _candidates=self._candidates, _place=self._place, _contest=self._contest
        )
        return search

    def _excluded(self, queries: Side) -> Matches:
        tables = [self.rules.excluded_pairs, audited_pairs(self.parts.evidence.audit)]
        found = [
            _pairs_among(one, self.request, queries, self._candidates[0])
            for one in tables
            if one is not None
        ]
        return Matches.joined([Matches(np.zeros(0, int), np.zeros(0, int)), *found])

    def _contests(self, queries: Side, positions: Array) -> Iterator[tuple[int, Contest, Matches]]:
        """Yield batches of queries: the first one's number, their contest, and what they skip."""
        excluded = self._excluded(queries)
        for start in range(0, len(queries), QUERIES_PER_BATCH):
            batch = slice(start, start + QUERIES_PER_BATCH)
            known = np.flatnonzero(positions[batch] >= 0)
            own = self.tables.rated_by(positions[batch][known], self.request.side)
            seen = Matches(known[own.row], self._place.take(own.column))
            more = excluded[(excluded.query >= batch.start) & (excluded.query < batch.stop)]
            seen = Matches.joined(
                [seen[seen.candidate >= 0], replace(more, query=more.query - start)]
            )
            seen = seen[np.argsort(seen.query, kind="stable")] if len(more.query) else seen
            yield start, self._contest.of(select(queries.parameters, batch)), seen

    def _own_candidates(self, queries: Side) -> Matches | None:
        pairs = self.rules.candidate_pairs
        return (
            None
            if pairs is None
            else _pairs_among(pairs, self.request, queries, self._candidates[0])
        )

    @staticmethod
    def _open_cells(pairs: Matches, start: int, contest: Contest, seen: Matches) -> Ranked:
        first, stop = np.searchsorted(pairs.query, [start, start + QUERIES_PER_BATCH])
        cells = Matches(pairs.query[first:stop] - start, pairs.candidate[first:stop])
        cells = cells[~np.isin(_keys(cells), _keys(seen))]
        return Ranked(cells.query, cells.candidate, contest.exact(cells.query, cells.candidate))

    def _best(self, queries: Side, positions: Array) -> Ranked:
        k, pairs = int(self.request.k), self._own_candidates(queries)
        found = [Ranked(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for start, contest, seen in self._contests(queries, positions):
            if pairs is None:
                lists = best(contest, seen, k)[0]
            else:
                lists = leading(self._open_cells(pairs, start, contest, seen), k)
            found.append(replace(lists, query=lists.query + start))
        return Ranked.joined(found)

    def _forecast(self, queries: Side, lists: Ranked) -> Forecast:
        turn = self.criterion.orientation.to_matrix
        sides = turn(queries.parameters, self._candidates[0].parameters)
        return forecast_pairs(
            self.parts.predictor, *sides, Pairs(*turn(lists.query, lists.candidate))
        )

    def _queries_at(self, positions: Array) -> Side:
        side = self._sides[0]
        return Side(side.ids.take(positions), select(side.parameters, positions))

    def listed_odds(self, share: float) -> Array:
        positions = np.flatnonzero(self._sides[0].draws < share)
        queries = self._queries_at(positions)
        return self._forecast(queries, self._best(queries, positions)).odds

    def contenders(self, limit: int, share: float) -> Contenders:
        held = self.tables.held
        assert held is not None
        query, candidate = self.request.orientation.to_matrix(held.user, held.item)
        searched = np.flatnonzero(self._sides[0].draws[query] < share)
        searched = searched[np.argsort(query[searched], kind="stable")]
        positions, place = np.unique(query[searched], return_inverse=True)
        queries, cells = (
            self._queries_at(positions),
            Matches(place, self._place[candidate[searched]]),
        )
        pairs = self._own_candidates(queries)
        is_open = (cells.candidate >= 0) & ~np.isin(_keys(cells), _keys(self._excluded(queries)))
        is_open &= pairs is None or np.isin(_keys(cells), _keys(pairs))
        entries, cells = RatedForecast.of(vars(held))[searched[is_open]], cells[is_open]
        ahead = np.zeros(len(cells.query), int)
        for start, contest, seen in self._contests(queries, positions):
            part = slice(*np.searchsorted(cells.query, [start, start + QUERIES_PER_BATCH]))
            own = cells.query[part] - start, cells.candidate[part]
            ranked = Ranked(*own, contest.exact(*own))
            if pairs is None:
                ahead[part] = count_ahead(contest, seen, ranked, limit)
            else:
                ahead[part] = count_ahead_among(
                    self._open_cells(pairs, start, contest, seen), ranked
                )
        return Contenders(entries, ahead, held.value[searched]).within(limit)

    def lists(self, ids: pa.Array | None, intervals: ListIntervals) -> tuple[pa.Table, Array]:
        """Return some queries' lists, or all, with the two ids first; and each cell's position."""
        side, request, settings = self._sides[0], self.request, self.criterion.settings
        queries, at = (side, np.arange(len(side))) if ids is None else side.among(ids)
        lists, turn = self._best(queries, at), request.orientation.from_matrix
        cells = turn(lists.query, lists.candidate)
        sides = turn(queries, self._candidates[0])
        names = settings.user_col, settings.item_col
        columns = {
            name: one.ids.take(of) for name, one, of in zip(names, sides, cells, strict=True)
        }
        arrays = intervals.arrays(self._forecast(queries, lists))
        columns |= {
            field.name: one for field, one in zip(output_fields(settings, []), arrays, strict=True)
        }
        if request.explains:
            place = lending_places(
                self.parts.predictor, sides[0].parameters, sides[1].parameters, *cells
            )
            columns[BECAUSE] = self._items_at(place)
        return pa.table(columns), positions(lists)

    def _items_at(self, place: Array) -> pa.Array:
        items = self.tables.items
        of_items = pa.array(items.parameters.get("place", np.zeros(len(items), int)))
        return items.ids.take(
            pc.index_in(pa.array(place, of_items.type, mask=place == 0), of_items)
        )

    def warnings(self) -> list[dict]:
        """Return a warning for each option whose ids are mostly unknown."""
        sides, found = {"user": self.tables.users, "item": self.tables.items}, []
        for option, name, column, table in self.rules.listed(self.request):
            ids = pc.unique(table[column])
            unknown = np.flatnonzero(sides[name].positions(ids) < 0)
            if len(unknown):
                example, own = as_text(ids.take(unknown[:1]))[0], as_text(sides[name].ids[:1])[0]
                found += unknown_ids_warning(option, name, len(unknown) / len(ids), example, own)
        return found

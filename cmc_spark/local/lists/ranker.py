"""The one top-k: of a batch of queries against a table of candidates.

The tables that it is given have their candidates in the order of their ids, and their `rated` has
every cell that may not be listed. Spark gives it parts of both sides, and merges the parts' lists.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.conformal.forecast import Forecast
from cmc_spark.conformal.predictor import forecast_pairs
from cmc_spark.local.lists.ranking import best, count_ahead, count_ahead_among, leading
from cmc_spark.local.lists.relevance import Contest, Criterion
from cmc_spark.local.lists.screening import Matches, Ranked
from cmc_spark.local.memo import Memo
from cmc_spark.local.tables import Tables
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.cells import Gathered, select
from cmc_spark.matrix.orientation import first
from cmc_spark.matrix.records import Array, Located

# This bounds the item-item scores that are held at once.
QUERIES_PER_BATCH = 5_000
# The value in `rated` of a cell that a rule excludes.
EXCLUDED = -np.inf
# A pair's count is weighed by this power of its item's popularity; see docs/internals.md.
POPULARITY_POWER = 1 / 4


@dataclass(frozen=True)
class Ranker:
    criterion: Criterion
    k: int
    repeat_weight: float = 0.0  # at zero, a rated cell is never listed
    # What is worked out of the latest candidates, which mostly come again.
    _of_candidates: Memo = field(default_factory=lambda: Memo(1), init=False)

    def located(self, matches: Matches) -> Located:
        return Located(*first(self.criterion.side, matches.query, matches.candidate))

    def _matches(self, cells: Located) -> Matches:
        return Matches(*first(self.criterion.side, cells.user, cells.item))

    def _batches(self, tables: Tables) -> Iterator[tuple[slice, Contest, Matches]]:
        """Yield runs of queries with their contest, and the cells that are closed to them."""
        side, (queries, candidates) = self.criterion.side, tables.by_query(self.criterion.side)
        shared = self._of_candidates.get(
            candidates, lambda: Contest(self.criterion, {}, candidates.parameters)
        )
        for start in range(0, len(queries), QUERIES_PER_BATCH):
            run = slice(start, min(start + QUERIES_PER_BATCH, len(queries)))
            closed = self._matches(
                tables.cells_of(tables.rated, side, np.arange(run.start, run.stop))
            )
            yield run, shared.of(select(queries.parameters, run)), closed[closed.candidate >= 0]

    def _open_cells(self, tables: Tables, allowed: Located) -> Ranked:
        cells = allowed[~tables.holds(tables.rated, allowed)]
        forecast = forecast_pairs(
            self.criterion.forecaster, tables.users.parameters, tables.items.parameters, cells
        )
        matches = self._matches(cells)
        return Ranked(matches.query, matches.candidate, self.criterion.of(forecast))

    def lists(self, tables: Tables, allowed: Located | None = None) -> Ranked:
        """Return each query's k best cells in order, of all or of the `allowed` ones."""
        if allowed is not None:
            return leading(self._open_cells(tables, allowed), self.k)
        found = [Ranked(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for run, contest, closed in self._batches(tables):
            lists = best(contest, closed, self.k)[0]
            found.append(replace(lists, query=lists.query + run.start))
        if self.repeat_weight:
            return leading(Ranked.joined([*found, self._rated_cells(tables)]), self.k)
        return Ranked.joined(found)

    def _rated_cells(self, tables: Tables) -> Ranked:
        """Return the cells that may recur, with a relevance that their counts add to."""
        rated = tables.rated[(tables.rated.user >= 0) & (tables.rated.item >= 0)]
        cells = rated[~(rated.value <= 0) & ~tables.holds(rated[rated.value == EXCLUDED], rated)]
        predictor = self.criterion.forecaster
        item = Gathered(tables.items.parameters, cells.item).__getitem__
        trend = predictor.interest.trend if predictor.interest else None
        popularity = (item("count") + 1) * (trend.of(item) if trend else 1)
        forecast = forecast_pairs(
            predictor, tables.users.parameters, tables.items.parameters, cells
        )
        own = np.nan_to_num(cells.value, nan=1) * popularity**POPULARITY_POWER
        matches = self._matches(cells)
        return Ranked(
            matches.query.astype(int),
            matches.candidate.astype(int),
            self.criterion.of(forecast) + self.repeat_weight * own,
        )

    def forecast(self, tables: Tables, lists: Ranked) -> Forecast:
        sides = tables.users.parameters, tables.items.parameters
        return forecast_pairs(self.criterion.predictor, *sides, self.located(lists), False)

    def ahead(
        self, tables: Tables, entries: pa.Table, limit: int, allowed: Located | None = None
    ) -> tuple[Array, Array]:
        """Return the entries whose query is here, and how many open cells come before each.

        `entries` has the ids `user` and `item`, and a `relevance`. A count may stop at the limit.
        """
        queries, candidates = tables.by_query(self.criterion.side)
        asked, named = first(self.criterion.side, whole(entries["user"]), whole(entries["item"]))
        query = to_numpy(pc.index_in(asked.cast(queries.ids.type), queries.ids).fill_null(-1))
        own = np.argsort(query, kind="stable")[np.count_nonzero(query < 0) :]
        n_lower_ids = np.searchsorted(
            to_numpy(candidates.ids), to_numpy(named.take(own).cast(candidates.ids.type))
        )
        cells = Ranked(query[own].astype(int), n_lower_ids, to_numpy(entries["relevance"])[own])
        if allowed is not None:
            return own, count_ahead_among(self._open_cells(tables, allowed), cells)
        ahead = np.zeros(len(own), int)
        for run, contest, closed in self._batches(tables):
            part = slice(*np.searchsorted(cells.query, [run.start, run.stop]))
            numbered = replace(cells[part], query=cells.query[part] - run.start)
            ahead[part] = count_ahead(contest, closed, numbered, limit)
        return own, ahead

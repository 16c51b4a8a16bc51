"""A top-k's lists on a cluster, and the search for their calibration entries."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from cmc_spark.core.conformal.forecast import Forecast, RatedForecast
from cmc_spark.core.listing.request import Rules, TopKRequest
from cmc_spark.core.listing.selection import Contenders
from cmc_spark.core.matrix.arrow import from_arrow, to_numpy
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.ranking.ranking import count_ahead
from cmc_spark.core.ranking.relevance import Criterion
from cmc_spark.core.ranking.screening import Ranked
from cmc_spark.engine.arrow import to_frame, to_table
from cmc_spark.engine.columns import named
from cmc_spark.stages.prepare.catalogues import with_common_id_type
from cmc_spark.stages.recommend.head import head_of
from cmc_spark.stages.recommend.rules import OpenCells, unknown_id_warnings
from cmc_spark.stages.recommend.top_k import (
    ODDS,
    RELEVANCE,
    ListOutputs,
    contest_of,
    merged,
    scored_cells,
    top_k,
)
from cmc_spark.stages.score.grid import ColumnSlice, Ids, Subgrid, select_grid, wanted_ids
from cmc_spark.stages.score.missing import checked_grid, list_missing
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import is_sampled

# Where each entry must meet all candidates, queries are sampled to span at most so many cells.
MAX_CELLS = 10_000_000_000
_IDS = ("query", "candidate")


@dataclass(frozen=True)
class SparkSearch:
    state: State
    request: TopKRequest
    rules: Rules[DataFrame]
    criterion: Criterion

    @cached_property
    def _open(self) -> OpenCells:
        return OpenCells.of(self.state, self.request, self.rules)

    @property
    def _is_pair_by_pair(self) -> bool:
        """Tell whether the cells are scored as a table of pairs, and not as a grid."""
        return bool(self.state.sources.names) or self.rules.candidate_pairs is not None

    def _grid(self, queries: Ids) -> Subgrid:
        state, settings = self.state, self.criterion.settings
        users, items = self.request.orientation.from_matrix(queries, self._open.candidates)
        grid = (checked_grid if state.sources.names else select_grid)(state, settings, users, items)
        if (excluded := self._open.excluded) is None:
            return grid
        return grid.without(excluded.select(*state.orientation.to_matrix("user", "item")))

    def _cells(self, queries: Ids, share: float) -> DataFrame:
        """Return every cell that these queries, or a sample of all, may be shown."""
        state, settings, side = self.state, self.criterion.settings, self.request.side
        if (pairs := self.rules.candidate_pairs) is None:
            return list_missing(state, settings, self._sampled(queries, share))
        pairs = pairs.where(is_sampled(side, share))
        if (wanted := wanted_ids(pairs.sparkSession, queries, side, settings)) is not None:
            is_wanted = F.col(side).cast("string") == F.col("id").cast("string")
            pairs = pairs.join(wanted, is_wanted, "left_semi")
        pairs = self._open.among(pairs, F.col("user"), F.col("item"), self.request.candidate_side)
        for name in ("user", "item"):
            # In the model's type, ties fall as they do among its calibration entries.
            known = state.tables.side_frame(name).select("id")
            kind = (
                with_common_id_type(known, "id", pairs.select(F.col(name).alias("id")))[1]
                .schema["id"]
                .dataType
            )
            pairs = pairs.withColumn(name, F.col(name).cast("string").cast(kind))
        return state.tables.without_observed(
            pairs.toDF(settings.user_col, settings.item_col), settings
        )

    def _sampled(self, queries: Ids, share: float) -> Subgrid:
        return self._grid(queries).sampled(self.criterion.queries_are_rows, share)

    def lists(self, queries: Ids, outputs: ListOutputs, share: float = 1.0) -> DataFrame:
        """Return the lists of these queries, with each cell's POSITION and RELEVANCE."""
        if self._is_pair_by_pair:
            scored = scored_cells(self.state, self.criterion, outputs, self._cells(queries, share))
            return merged(scored, self.request, self.criterion.settings)
        has_all = self._open.candidates is None
        return top_k(
            self.state,
            self.criterion,
            self.request,
            outputs,
            self._sampled(queries, share),
            has_all,
        )

    def warnings(self) -> list[dict]:
        return unknown_id_warnings(self.state, self.request, self.rules)

    @property
    def _has_head(self) -> bool:
        """Tell whether a count against the head of long columns can rule most entries out."""
        is_long = self.state.tables.long_columns is not None and not self._is_pair_by_pair
        return is_long and self.criterion.queries_are_rows and self._open.candidates is None

    def _affordable(self, share: float) -> float:
        state = self.state
        is_short = state.tables.long_columns is None and not state.sources.names
        is_cheap = self._has_head or (is_short and self.criterion.queries_are_rows)
        n_cells = state.sizes["users"] * state.sizes["items"]
        most = self.criterion.settings.max_cells if state.sources.names else MAX_CELLS
        if is_cheap or n_cells <= most or self.rules.candidate_pairs is not None:
            return share
        # A sample can exceed its share, and listed cells have a hard limit.
        return min(share, most / n_cells / 2)

    def _queries(self, share: float) -> DataFrame | None:
        """Name the sampled queries where their cells must be counted before they are listed."""
        if share >= 1 or not self.state.sources.names:
            return None
        return (
            self.state.tables.side_frame(self.request.side)
            .select("id")
            .where(is_sampled("id", share))
        )

    def listed_odds(self, share: float) -> Array:
        share = self._affordable(share)
        lists = self.lists(self._queries(share), ListOutputs(None), share)
        return to_numpy(to_table(lists.select(ODDS))[ODDS])

    def contenders(self, limit: int, share: float) -> Contenders:
        share, request = self._affordable(share), self.request
        searched = self.state.tables.held_entries(request.side, share)
        kept = self._open.among(searched, F.col("user"), F.col("item"), request.candidate_side)
        table = to_table(kept)
        values = to_numpy(
            (table if kept is searched else to_table(searched.select("value")))["value"]
        )
        names = dict(zip(request.orientation.to_matrix("user", "item"), _IDS, strict=True))
        table = table.rename_columns([names.get(name, name) for name in table.schema.names])
        if self._has_head:
            head = head_of(self.state, self.criterion).columns
            table = table.filter(
                self._ahead(table, limit, self._sampled(None, share).among(head)) < limit
            )
        found = RatedForecast.of(from_arrow(table, _IDS))
        if not table.num_rows:
            return Contenders(found, np.zeros(0, int), values)
        if self._is_pair_by_pair:
            ahead = self._ahead_among_pairs(table, self._cells(self._queries(share), share))
        elif self.state.tables.long_columns is None:
            ahead = self._ahead(table, limit, self._sampled(None, share))
        else:
            queries = to_frame(searched.sparkSession, pa.table({"id": pc.unique(table["query"])}))
            ahead = self._ahead(table, limit, self._grid(queries))
        return Contenders(found, ahead, values).within(limit)

    def _relevance(self, entries: pa.Table) -> Array:
        return self.criterion.of(Forecast.of(from_arrow(entries, _IDS)))

    def _ahead(self, entries: pa.Table, limit: int, grid: Subgrid) -> Array:
        """Count the grid's missing cells before each entry. Tasks count in their own part of it."""
        criterion, ids, relevance = self.criterion, entries.select(_IDS), self._relevance(entries)
        schema = pa.schema({"entry": pa.int64(), "ahead": pa.int64()})

        def count(batch: pa.RecordBatch, columns: ColumnSlice) -> Iterator[pa.RecordBatch]:
            batch, contest, seen = contest_of(criterion, batch, columns)
            queries, candidates = criterion.orientation.from_matrix(batch["id"], columns.ids)
            query = to_numpy(pc.index_in(ids["query"].cast(queries.type), queries).fill_null(-1))
            own = np.argsort(query, kind="stable")[np.count_nonzero(query < 0) :]
            place = np.searchsorted(
                to_numpy(candidates), to_numpy(ids["candidate"].take(own).cast(candidates.type))
            )
            ahead = count_ahead(contest, seen, Ranked(query[own], place, relevance[own]), limit)
            yield pa.record_batch([own, ahead], schema=schema)

        summed = grid.map(count, schema, criterion.has_ceiling)
        if not (criterion.queries_are_rows and isinstance(grid.columns, ColumnSlice)):
            summed = summed.groupBy("entry").agg(F.sum("ahead").alias("ahead"))
        counts = to_table(summed)
        return np.bincount(to_numpy(counts["entry"]), to_numpy(counts["ahead"]), len(ids)).astype(
            int
        )

    def _ahead_among_pairs(self, entries: pa.Table, cells: DataFrame) -> Array:
        """Sort the entries in among the scored cells, as the lists are sorted."""
        scored = scored_cells(self.state, self.criterion, ListOutputs(None), cells)
        names = self.request.id_names(self.criterion.settings)
        cells = scored.select(*map(named, names), RELEVANCE).toDF(*_IDS, RELEVANCE)
        own = {RELEVANCE: self._relevance(entries), "entry": np.arange(len(entries))}
        listed = to_frame(
            cells.sparkSession, pa.table({name: entries[name] for name in _IDS} | own)
        )
        both = listed.unionByName(cells, allowMissingColumns=True)
        order = Window.partitionBy("query").orderBy(F.col(RELEVANCE).desc(), "candidate")
        ahead = F.count_if(F.col("entry").isNull()).over(order)
        counts = both.select("entry", ahead.alias("ahead")).where(F.col("entry").isNotNull())
        return to_numpy(to_table(counts).sort_by("entry")["ahead"])

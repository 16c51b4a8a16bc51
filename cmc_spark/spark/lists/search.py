"""A top-k's lists on a cluster, and the search for their calibration entries."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from cmc_spark.conformal.forecast import Forecast, RatedForecast
from cmc_spark.local.lists.ranker import Ranker
from cmc_spark.local.lists.relevance import Criterion
from cmc_spark.local.lists.request import Rules, TopKRequest
from cmc_spark.local.lists.selection import Contenders
from cmc_spark.local.tables import Tables
from cmc_spark.matrix.arrow import from_arrow, to_numpy
from cmc_spark.matrix.orientation import first
from cmc_spark.matrix.records import SIDES, Array
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.engine.columns import named
from cmc_spark.spark.lists.head import head_of
from cmc_spark.spark.lists.rules import OpenCells, unknown_id_warnings
from cmc_spark.spark.lists.top_k import (
    ODDS,
    RELEVANCE,
    ListOutputs,
    merged,
    scored_cells,
    top_k,
)
from cmc_spark.spark.prepare.catalogues import with_common_id_type
from cmc_spark.spark.prepare.ids import ID, with_ids
from cmc_spark.spark.score.grid import Ids, Subgrid, select_grid
from cmc_spark.spark.score.missing import checked_grid, list_missing
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import is_sampled

# Where each entry must meet all candidates, queries are sampled to span at most so many cells.
MAX_CELLS = 10_000_000_000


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

    @property
    def _are_queries_long(self) -> bool:
        return self.request.side == self.state.tables.long_side

    def _grid(self, queries: Ids) -> Subgrid:
        state, settings = self.state, self.criterion.settings
        users, items = first(self.request.side, queries, self._open.candidates)
        if state.sources.names:
            grid = checked_grid(state, settings, users, items)
        else:
            grid = select_grid(state, settings, users, items, self.request.repeats)
        if (excluded := self._open.excluded) is None:
            return grid
        return grid.without(excluded)

    def _cells(self, queries: Ids, share: float) -> DataFrame:
        """Return every cell that these queries, or a sample of all, may be shown."""
        state, settings, side = self.state, self.criterion.settings, self.request.side
        if (pairs := self.rules.candidate_pairs) is None:
            return list_missing(state, settings, self._sampled(queries, share))
        pairs = pairs.where(is_sampled(side, share))
        if (wanted := state.wanted(queries, side, settings)) is not None:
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
        cells = with_ids(
            pairs.toDF(settings.user_col, settings.item_col), settings, state.fit.spellings
        )
        return state.tables.without_observed(cells).drop(*ID.values())

    def _sampled(self, queries: Ids, share: float) -> Subgrid:
        return self._grid(queries).sampled(self.request.side, share)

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
        """Tell whether a count against the head of a long catalogue can rule most entries out."""
        is_long = self.state.tables.spread is not None and not self._is_pair_by_pair
        return is_long and self._are_queries_long and self._open.candidates is None

    def _affordable(self, share: float) -> float:
        state = self.state
        is_short = state.tables.spread is None and not state.sources.names
        is_cheap = self._has_head or (is_short and self._are_queries_long)
        n_cells = state.fit.sizes["users"] * state.fit.sizes["items"]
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
        relevance = self.criterion.of(Forecast.of(from_arrow(table, SIDES)))
        table = table.append_column("relevance", pa.array(relevance))
        if self._has_head:
            head = self._sampled(None, share).among(head_of(self.state, self.criterion).items)
            table = table.filter(self._ahead(table, limit, head) < limit)
        found = RatedForecast.of(from_arrow(table, SIDES))
        if not table.num_rows:
            return Contenders(found, np.zeros(0, int), values)
        if self._is_pair_by_pair:
            ahead = self._ahead_among_pairs(table, self._cells(self._queries(share), share))
        elif self.state.tables.spread is None:
            ahead = self._ahead(table, limit, self._sampled(None, share))
        else:
            queries = to_frame(self.state.spark, pa.table({"id": pc.unique(table[request.side])}))
            ahead = self._ahead(table, limit, self._grid(queries))
        return Contenders(found, ahead, values).within(limit)

    def _ahead(self, entries: pa.Table, limit: int, grid: Subgrid) -> Array:
        """Count the grid's missing cells before each entry. Tasks count in their own part of it."""
        request, asked = self.request, entries.select([*SIDES, "relevance"])
        ranker = Ranker(self.criterion, 1)
        schema = pa.schema({"entry": pa.int64(), "ahead": pa.int64()})

        def count(tables: Tables) -> Iterator[pa.RecordBatch]:
            yield pa.record_batch([*ranker.ahead(tables, asked, limit)], schema=schema)

        summed = grid.map(count, schema, self.criterion.has_ceiling, request.candidate_side)
        if not grid.has_whole_lists(request.side):
            summed = summed.groupBy("entry").agg(F.sum("ahead").alias("ahead"))
        entry, ahead = map(to_numpy, to_table(summed).columns)
        return np.bincount(entry, ahead, len(asked)).astype(int)

    def _ahead_among_pairs(self, entries: pa.Table, cells: DataFrame) -> Array:
        """Sort the entries in among the scored cells, as the lists are sorted."""
        settings, request = self.criterion.settings, self.request
        scored = scored_cells(self.state, self.criterion, ListOutputs(None), cells)
        cells = scored.select(named(settings.user_col), named(settings.item_col), RELEVANCE)
        own = entries.select([*SIDES, "relevance"]).append_column(
            "entry", [np.arange(len(entries))]
        )
        both = to_frame(self.state.spark, own).unionByName(
            cells.toDF(*SIDES, "relevance"), allowMissingColumns=True
        )
        order = Window.partitionBy(request.side).orderBy(
            F.desc("relevance"), request.candidate_side
        )
        ahead = F.count_if(F.col("entry").isNull()).over(order)
        counts = both.select("entry", ahead.alias("ahead")).where(F.col("entry").isNotNull())
        return to_numpy(to_table(counts).sort_by("entry")["ahead"])

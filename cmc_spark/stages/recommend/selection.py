"""Finding the calibration entries that a top-k would have chosen, had they been missing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from cmc_spark.core.conformal.forecast import Forecast, RatedForecast
from cmc_spark.core.diagnostics import metrics
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.ranking.ranking import count_ahead
from cmc_spark.core.ranking.relevance import Criterion
from cmc_spark.core.ranking.screening import Ranked
from cmc_spark.core.ranking.selection import MIN_SELECTED_SIZE, shortest_ample_list
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import from_arrow, to_frame, to_numpy, to_table
from cmc_spark.engine.columns import named
from cmc_spark.stages.recommend.head import head_of
from cmc_spark.stages.recommend.request import TopKRequest
from cmc_spark.stages.recommend.top_k import RELEVANCE, ListIntervals, contest_of, scored_cells
from cmc_spark.stages.score.grid import ColumnSlice, Subgrid
from cmc_spark.stages.state import State

# Queries are sampled so that the driver holds at most so many entries, and, where each entry must
# meet all candidates, so that the queries span at most so many cells.
MAX_ENTRIES, MAX_CELLS = 1_000_000, 10_000_000_000
# So many comparisons cost about as much as starting a job, so the first search goes that deep.
CHEAP_COMPARISONS = 50_000_000
DEEPENING = 16
# Ranking by interest calibrates on many entries, at a high cost each. Where the queries of so many
# cells give such an effective size, the other queries are spared.
FIRST_CELLS, AMPLE_SELECTED_SIZE = 50_000_000, 1_000


def _is_sampled(ids: str, share: float) -> Column:
    return F.pmod(F.xxhash64(F.col(ids).cast("string"), F.lit(1)), F.lit(2**30)) < share * 2**30


class Contenders(NamedTuple):
    entries: RatedForecast
    ahead: Array  # the number of missing cells that each entry's list has before it
    searched_values: Array  # of all entries of the queries that were searched

    def within(self, length: int) -> "Contenders":
        return Contenders(
            self.entries[self.ahead < length], self.ahead[self.ahead < length], self.searched_values
        )


@dataclass(frozen=True)
class _Search:
    """Finds the calibration entries that fewer than `limit` missing cells come before."""

    state: State
    request: TopKRequest
    criterion: Criterion
    limit: int
    most: float = 1.0  # of the queries are searched

    @property
    def _has_head(self) -> bool:
        """Tell whether a count against the head of long columns can rule most entries out."""
        is_long = self.state.tables.long_columns is not None and not self.state.sources.names
        return is_long and self.criterion.queries_are_rows and self.request.candidates is None

    def _share(self) -> float:
        sizes, settings = self.state.sizes, self.criterion.settings
        share = min(MAX_ENTRIES / max(sizes["calibration"], 1), self.most)
        n_cells = sizes["users"] * sizes["items"]
        most = settings.max_cells if self.state.sources.names else MAX_CELLS
        is_short = self.state.tables.long_columns is None and not self.state.sources.names
        is_pruned = self._has_head or (is_short and self.criterion.queries_are_rows)
        # A sample can exceed its share, and listed cells have a hard limit.
        return share if is_pruned or n_cells <= most else min(share, most / n_cells / 2)

    def contenders(self) -> Contenders:
        table = to_table(self._entries().where(_is_sampled("query", self._share())))
        values = to_numpy(table["value"])
        table = table.filter(table["is_candidate"]).drop_columns("is_candidate")
        if self._has_head:
            head = head_of(self.state, self.criterion).columns
            table = table.filter(self._ahead(table, head) < self.limit)
        found = RatedForecast.of(from_arrow(table, ("query", "candidate")))
        return Contenders(found, self._ahead(table), values).within(self.limit)

    def _ahead(self, entries: pa.Table, among: ColumnSlice | None = None) -> Array:
        """Count the missing cells before each entry, among all candidates or only some."""
        if not entries.num_rows:
            return np.zeros(0, int)
        state, criterion = self.state, self.criterion
        ids = pa.table({"id": pc.unique(entries["query"])})
        queries = to_frame(state.tables.rows.sparkSession, ids)
        grid = self.request.grid(state, criterion.settings, queries)
        relevance = criterion.of(Forecast.of(from_arrow(entries, ("query", "candidate"))))
        count = self._counted_as_pairs if state.sources.names else self._counted
        pairs = entries.select(["query", "candidate"])
        counts = to_table(count(grid.among(among) if among else grid, pairs, relevance))
        entry, ahead = to_numpy(counts["entry"]), to_numpy(counts["ahead"])
        return np.bincount(entry, ahead, len(entries)).astype(int)

    def _entries(self) -> DataFrame:
        names = self.request.orientation.from_matrix("query", "candidate")
        entries = self.state.tables.held_entries()
        entries = entries.withColumnsRenamed(dict(zip(("user", "item"), names, strict=True)))
        if (listed := self.request.candidates) is None:
            return entries.withColumn("is_candidate", F.lit(True))
        is_same = F.col("candidate").cast("string") == F.col("id").cast("string")
        joined = entries.join(listed, is_same, "left")
        return joined.withColumn("is_candidate", F.col("id").isNotNull()).drop("id")

    def _counted(self, grid: Subgrid, ids: pa.Table, relevance: Array) -> DataFrame:
        criterion, limit = self.criterion, self.limit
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

        counts = grid.map(count, schema, criterion.has_ceiling)
        return counts.groupBy("entry").agg(F.sum("ahead").alias("ahead"))

    def _counted_as_pairs(self, grid: Subgrid, ids: pa.Table, relevance: Array) -> DataFrame:
        """Sort the entries in among the scored cells, as the lists are sorted."""
        state, settings = self.state, self.criterion.settings
        scored = scored_cells(state, self.criterion, ListIntervals(state.predictor, settings), grid)
        cells = scored.select(*map(named, self.request.id_names(settings)), RELEVANCE)
        entries = ids.append_column(RELEVANCE, [relevance]).append_column(
            "entry", [np.arange(len(ids))]
        )
        both = to_frame(cells.sparkSession, entries).unionByName(
            cells.toDF("query", "candidate", RELEVANCE), allowMissingColumns=True
        )
        order = Window.partitionBy("query").orderBy(F.col(RELEVANCE).desc(), "candidate")
        ahead = F.count_if(F.col("entry").isNull()).over(order)
        return both.select("entry", ahead.alias("ahead")).where(F.col("entry").isNotNull())


def contenders(state: State, settings: Settings, request: TopKRequest, limit: int) -> Contenders:
    """Return the calibration entries that lists of this length would have held."""
    criterion = request.criterion(state, settings)
    share = FIRST_CELLS / (state.sizes["users"] * state.sizes["items"])
    if criterion.is_by_interest and share < 0.5:
        found = _Search(state, request, criterion, limit, share).contenders()
        if metrics.effective_size(found.within(int(request.k)).entries.odds) >= AMPLE_SELECTED_SIZE:
            return found
    return _Search(state, request, criterion, limit).contenders()


def selected_entries(
    state: State, settings: Settings, request: TopKRequest
) -> tuple[Contenders, int | None]:
    """Return the contenders, and the lists' length to calibrate for, or None for all cells."""
    k = int(request.k)
    if settings.top_k_intervals != "auto" or not settings.plan.has_ratings:
        return contenders(state, settings, request, k), k
    n_candidates = request.orientation.to_matrix(state.sizes["users"], state.sizes["items"])[1]
    limit = max(k, CHEAP_COMPARISONS // min(max(state.sizes["calibration"], 1), MAX_ENTRIES))
    # Lists by interest hold many entries, so a deeper search is seldom needed.
    limit = k if request.rank_by in ("liked", "interest") else limit
    can_be_ample = metrics.effective_size(state.evidence.sample.odds) >= MIN_SELECTED_SIZE
    while True:
        found = contenders(state, settings, request, limit)
        length = shortest_ample_list(found.ahead, found.entries.odds, k)
        if length or limit >= n_candidates or not can_be_ample:
            return found, length
        limit *= DEEPENING

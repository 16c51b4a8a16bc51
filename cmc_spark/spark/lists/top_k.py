"""Top-k lists on a cluster: tasks rank their own part of the cells, and a sort merges the parts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from cmc_spark.conformal.forecast import Forecast
from cmc_spark.conformal.outputs import output_fields
from cmc_spark.local.lists.intervals import ListIntervals
from cmc_spark.local.lists.ranker import Ranker
from cmc_spark.local.lists.ranking import positions
from cmc_spark.local.lists.relevance import Criterion
from cmc_spark.local.lists.request import TopKRequest
from cmc_spark.local.saving.tables import ShortSide
from cmc_spark.local.scoring import PairForecast, PairScorer
from cmc_spark.local.tables import Tables
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.caching import shuffled
from cmc_spark.spark.engine.columns import hidden, named
from cmc_spark.spark.lists.head import Head, head_of
from cmc_spark.spark.prepare.ids import with_ids
from cmc_spark.spark.score.grid import Subgrid
from cmc_spark.spark.score.pairs import map_forecasts, results
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import id_type

RELEVANCE, POSITION, ODDS = map(hidden, ("relevance", "position", "odds"))


@dataclass(frozen=True)
class ListOutputs:
    """The columns that listed cells get after their ids. Without intervals, that is their odds."""

    intervals: ListIntervals | None

    @property
    def fields(self) -> list[pa.Field]:
        if self.intervals is None:
            return [pa.field(ODDS, pa.float64())]
        return output_fields(self.intervals.settings, [])

    def arrays(self, forecast: Forecast) -> list[pa.Array]:
        return self.intervals.arrays(forecast) if self.intervals else [pa.array(forecast.odds)]


@dataclass(frozen=True)
class _Lister:
    """What a task does with its part of the tables."""

    ranker: Ranker
    outputs: ListOutputs
    schema: pa.Schema

    def lists(self, head: Head | None, tables: Tables) -> Iterator[pa.RecordBatch]:
        lists = self.ranker.lists(tables)
        if head is not None:
            lists = lists[head.settles(self.ranker, tables.users, lists)[lists.query]]
        cells = self.ranker.located(lists)
        outputs = self.outputs.arrays(self.ranker.forecast(tables, lists))
        ids = tables.users.ids.take(cells.user), tables.items.ids.take(cells.item)
        ranking = positions(lists).astype(np.int32), lists.relevance
        yield pa.record_batch([*ids, *outputs, *ranking], schema=self.schema)

    def unsettled(self, head: Head, tables: Tables) -> Iterator[pa.RecordBatch]:
        is_settled = head.settles(self.ranker, tables.users, self.ranker.lists(tables))
        yield pa.record_batch([tables.users.ids.filter(~is_settled)], ["id"])


def _unsettled(grid: Subgrid, lister: _Lister, head: Head) -> Subgrid:
    """Find the few users whose lists may reach beyond the head."""
    schema, find = pa.schema({"id": id_type(grid.long)}), partial(lister.unsettled, head)
    ids = shuffled(grid.among(head.items).map(find, schema, is_pruned=True), "id")
    return replace(
        grid, long=grid.long.join(ids, "id", "left_semi"), n_long=ids.count(), even_tasks=0
    )


def numbered(scored: DataFrame, query: str, *order: Column) -> DataFrame:
    by_query = Window.partitionBy(named(query)).orderBy(*order)
    return scored.withColumn(POSITION, F.row_number().over(by_query))


def merged(scored: DataFrame, request: TopKRequest, settings: Settings) -> DataFrame:
    query, candidate = request.id_names(settings)
    ordered = numbered(scored, query, F.col(RELEVANCE).desc(), named(candidate))
    return ordered.where(F.col(POSITION) <= int(request.k))


def scored_cells(
    state: State, criterion: Criterion, outputs: ListOutputs, cells: DataFrame
) -> DataFrame:
    """Return the cells with their outputs and RELEVANCE."""

    def scored(forecast: PairForecast) -> list[pa.Array]:
        arrays = outputs.arrays(forecast)
        return [*arrays, pa.array(criterion.of(forecast))]

    settings, fields = criterion.settings, [*outputs.fields, pa.field(RELEVANCE, pa.float64())]
    cells = with_ids(cells, settings, state.fit.spellings)
    scorer = PairScorer(state.fit.predictor, True)
    return results(map_forecasts(state, cells, settings, scored, fields, scorer), settings)


def top_k(
    state: State,
    criterion: Criterion,
    request: TopKRequest,
    outputs: ListOutputs,
    grid: Subgrid,
    has_all: bool,
) -> DataFrame:
    """Return the lists of a grid, which `has_all` candidates or only some."""
    ranking = [pa.field(POSITION, pa.int32()), pa.field(RELEVANCE, pa.float64())]
    schema = pa.schema([*grid.id_fields, *outputs.fields, *ranking])
    ranker = Ranker(criterion, int(request.k), request.repeat_weight(state.fit))
    lister = _Lister(ranker, outputs, schema)

    def from_all(part: Subgrid) -> DataFrame:
        lists = part.map(
            partial(lister.lists, None), schema, criterion.has_ceiling, request.candidate_side
        )
        is_final = part.has_whole_lists(request.side)
        return lists if is_final else merged(lists, request, criterion.settings)

    has_head = (
        criterion.has_ceiling and request.side == grid.long_side and has_all and not request.repeats
    )
    if isinstance(grid.short, ShortSide) or not has_head:
        return from_all(grid)
    head = head_of(state, criterion)
    settled = grid.among(head.items).map(partial(lister.lists, head), schema, is_pruned=True)
    rest = _unsettled(grid, lister, head)
    return settled.unionByName(from_all(rest)) if rest.n_long else settled

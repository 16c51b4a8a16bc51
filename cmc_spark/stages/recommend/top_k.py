"""Each user's best unobserved items, or each item's best users."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from cmc_spark.core.conformal.forecast import Forecast
from cmc_spark.core.conformal.predictor import Predictor, forecast_pairs
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Pairs
from cmc_spark.core.ranking.ranking import best, positions
from cmc_spark.core.ranking.relevance import Contest, Criterion
from cmc_spark.core.ranking.screening import Matches
from cmc_spark.core.settings import Settings
from cmc_spark.engine import runtime
from cmc_spark.engine.arrow import from_arrow
from cmc_spark.engine.columns import hidden, named
from cmc_spark.stages.recommend.head import Head, head_of
from cmc_spark.stages.recommend.request import TopKRequest
from cmc_spark.stages.score.grid import ColumnSlice, Subgrid, id_type
from cmc_spark.stages.score.missing import list_missing
from cmc_spark.stages.score.outputs import output_arrays, output_fields
from cmc_spark.stages.score.pairs import map_forecasts
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import NOT_PARAMETERS

RELEVANCE, POSITION = hidden("relevance"), hidden("position")


@dataclass(frozen=True)
class ListIntervals:
    """What the chosen cells' intervals come from, which need not be what chose them."""

    predictor: Predictor
    settings: Settings

    def arrays(self, forecast: Forecast) -> list[pa.Array]:
        return output_arrays(self.predictor.outputs(forecast, self.settings), [])


def contest_of(
    criterion: Criterion, batch: pa.RecordBatch, columns: ColumnSlice
) -> tuple[pa.RecordBatch, Contest, Matches]:
    """Return the rows in the order that ranking needs, their contest, and its observed cells."""
    batch, turn = (
        batch if criterion.queries_are_rows else batch.sort_by("id"),
        criterion.orientation,
    )
    sides = turn.from_matrix(from_arrow(batch, NOT_PARAMETERS), columns.parameters)
    seen = Matches(*turn.from_matrix(*columns.observed(batch)))
    seen = seen if criterion.queries_are_rows else seen[np.argsort(seen.query, kind="stable")]
    return batch, Contest(criterion, *sides), seen


@dataclass(frozen=True)
class _Lister:
    """What a task does with a batch of rows and a slice of the columns."""

    criterion: Criterion
    k: int
    intervals: ListIntervals
    orientation: Orientation
    schema: pa.Schema

    def lists(
        self, head: Head | None, batch: pa.RecordBatch, columns: ColumnSlice
    ) -> Iterator[pa.RecordBatch]:
        batch, contest, seen = contest_of(self.criterion, batch, columns)
        lists, floor = best(contest, seen, self.k)
        if head is not None:
            lists = lists[head.settles(contest.of_queries, floor)[lists.query]]
        turn = self.criterion.orientation.to_matrix
        cells, sides = (
            Pairs(*turn(lists.query, lists.candidate)),
            turn(contest.queries, contest.candidates),
        )
        outputs = self.intervals.arrays(forecast_pairs(self.criterion.predictor, *sides, cells))
        ids = self.orientation.from_matrix(
            batch["id"].take(cells.row), columns.ids.take(cells.column)
        )
        ranking = positions(lists).astype(np.int32), lists.relevance
        yield pa.record_batch([*ids, *outputs, *ranking], schema=self.schema)

    def unsettled(
        self, head: Head, batch: pa.RecordBatch, columns: ColumnSlice
    ) -> Iterator[pa.RecordBatch]:
        batch, contest, seen = contest_of(self.criterion, batch, columns)
        is_settled = head.settles(contest.of_queries, best(contest, seen, self.k)[1])
        yield batch.select(["id"]).filter(~is_settled)


def _unsettled(grid: Subgrid, lister: _Lister, head: Head) -> Subgrid:
    """Find the few rows whose lists may reach beyond the head."""
    schema, find = pa.schema({"id": id_type(grid.rows)}), partial(lister.unsettled, head)
    ids = runtime.checkpoint(grid.among(head.columns).map(find, schema, is_pruned=True))
    rows = grid.rows.join(ids, "id", "left_semi")
    return replace(grid, rows=rows, n_rows=ids.count(), even_tasks=0)


def numbered(scored: DataFrame, query: str, *order: Column) -> DataFrame:
    by_query = Window.partitionBy(named(query)).orderBy(*order)
    return scored.withColumn(POSITION, F.row_number().over(by_query))


def _merged(scored: DataFrame, request: TopKRequest, settings: Settings) -> DataFrame:
    query, candidate = request.id_names(settings)
    ordered = numbered(scored, query, F.col(RELEVANCE).desc(), named(candidate))
    return ordered.where(F.col(POSITION) <= int(request.k))


def scored_cells(
    state: State, criterion: Criterion, intervals: ListIntervals, grid: Subgrid
) -> DataFrame:
    """Return every missing cell with its outputs and RELEVANCE, for a model of given values."""
    settings = criterion.settings
    cells = list_missing(state, settings, grid)

    def outputs(forecast: Forecast) -> list[pa.Array]:
        return [*intervals.arrays(forecast), pa.array(criterion.of(forecast))]

    fields = [*output_fields(settings, []), pa.field(RELEVANCE, pa.float64())]
    joined, result = map_forecasts(state, cells, settings, outputs, fields)
    ids = [named(name) for name in cells.columns]
    scored = joined.select(*ids, result.alias(hidden("result")))
    return scored.select(*ids, f"{hidden('result')}.*")


def top_k(
    state: State, settings: Settings, request: TopKRequest, intervals: ListIntervals, grid: Subgrid
) -> DataFrame:
    """Return the lists of the grid's queries, with each cell's POSITION and RELEVANCE."""
    criterion = request.criterion(state, settings)
    if state.sources.names:
        return _merged(scored_cells(state, criterion, intervals, grid), request, settings)
    ranking = [pa.field(POSITION, pa.int32()), pa.field(RELEVANCE, pa.float64())]
    schema = pa.schema([*grid.id_fields, *output_fields(settings, []), *ranking])
    lister = _Lister(criterion, int(request.k), intervals, state.tables.orientation, schema)

    def from_all(part: Subgrid) -> DataFrame:
        lists = part.map(partial(lister.lists, None), schema, criterion.has_ceiling)
        is_final = criterion.queries_are_rows and isinstance(part.columns, ColumnSlice)
        # Otherwise each slice of the candidates has put forward its own best.
        return lists if is_final else _merged(lists, request, settings)

    if isinstance(grid.columns, ColumnSlice) or not (
        criterion.has_ceiling and criterion.queries_are_rows and request.candidates is None
    ):
        return from_all(grid)
    head = head_of(state, criterion)
    settled = grid.among(head.columns).map(partial(lister.lists, head), schema, is_pruned=True)
    rest = _unsettled(grid, lister, head)
    return settled.unionByName(from_all(rest)) if rest.n_rows else settled

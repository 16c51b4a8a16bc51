"""Each user's best unobserved items, or each item's best users."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from cmc_spark.core.conformal.forecast import Forecast
from cmc_spark.core.conformal.outputs import output_fields
from cmc_spark.core.conformal.predictor import Predictor, forecast_pairs
from cmc_spark.core.listing.intervals import ListIntervals
from cmc_spark.core.listing.reasons import lending_places
from cmc_spark.core.listing.request import TopKRequest
from cmc_spark.core.matrix.arrow import NOT_PARAMETERS, from_arrow
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array, Pairs
from cmc_spark.core.ranking.ranking import best, positions
from cmc_spark.core.ranking.relevance import Contest, Criterion
from cmc_spark.core.ranking.screening import Matches
from cmc_spark.core.settings import Settings
from cmc_spark.engine.checkpoints import checkpoint
from cmc_spark.engine.columns import hidden, named
from cmc_spark.stages.recommend.head import Head, head_of
from cmc_spark.stages.score.grid import ColumnSlice, Subgrid, id_type
from cmc_spark.stages.score.pairs import PairForecast, map_forecasts
from cmc_spark.stages.state import State

RELEVANCE, POSITION, ODDS, LENDER = map(hidden, ("relevance", "position", "odds", "lender"))


@dataclass(frozen=True)
class ListOutputs:
    """The columns that listed cells get after their ids. Without intervals, that is their odds."""

    intervals: ListIntervals | None
    explains: bool = False

    @property
    def fields(self) -> list[pa.Field]:
        if self.intervals is None:
            return [pa.field(ODDS, pa.float64())]
        return [
            *output_fields(self.intervals.settings, []),
            *[pa.field(LENDER, pa.int32())] * self.explains,
        ]

    def arrays(self, forecast: Forecast, lenders: Callable[[], Array]) -> list[pa.Array]:
        if self.intervals is None:
            return [pa.array(forecast.odds)]
        return self.intervals.arrays(forecast) + ([pa.array(lenders())] if self.explains else [])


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
    outputs: ListOutputs
    predictor: Predictor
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
        by_side = self.orientation.from_matrix
        lenders = partial(
            lending_places, self.predictor, *by_side(*sides), *by_side(cells.row, cells.column)
        )
        forecast = forecast_pairs(self.predictor, *sides, cells, with_interest=False)
        outputs = self.outputs.arrays(forecast, lenders)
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
    ids = checkpoint(grid.among(head.columns).map(find, schema, is_pruned=True))
    rows = grid.rows.join(ids, "id", "left_semi")
    return replace(grid, rows=rows, n_rows=ids.count(), even_tasks=0)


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
        return [
            *outputs.arrays(forecast, lambda: forecast.lender),
            pa.array(criterion.of(forecast)),
        ]

    fields = [*outputs.fields, pa.field(RELEVANCE, pa.float64())]
    joined, result = map_forecasts(
        state, cells, criterion.settings, scored, fields, with_interest=True
    )
    ids = [named(name) for name in cells.columns]
    return joined.select(*ids, result.alias(hidden("result"))).select(*ids, f"{hidden('result')}.*")


def top_k(
    state: State,
    criterion: Criterion,
    request: TopKRequest,
    outputs: ListOutputs,
    grid: Subgrid,
    has_all: bool,
) -> DataFrame:
    """Return the lists of a grid, which `has_all` candidates or only some."""
    settings = criterion.settings
    ranking = [pa.field(POSITION, pa.int32()), pa.field(RELEVANCE, pa.float64())]
    schema = pa.schema([*grid.id_fields, *outputs.fields, *ranking])
    lister = _Lister(criterion, int(request.k), outputs, state.predictor, state.orientation, schema)

    def from_all(part: Subgrid) -> DataFrame:
        lists = part.map(partial(lister.lists, None), schema, criterion.has_ceiling)
        is_final = criterion.queries_are_rows and isinstance(part.columns, ColumnSlice)
        # Otherwise each slice of the candidates has put forward its own best.
        return lists if is_final else merged(lists, request, settings)

    if isinstance(grid.columns, ColumnSlice) or not (
        criterion.has_ceiling and criterion.queries_are_rows and has_all
    ):
        return from_all(grid)
    head = head_of(state, criterion)
    settled = grid.among(head.columns).map(partial(lister.lists, head), schema, is_pruned=True)
    rest = _unsettled(grid, lister, head)
    return settled.unionByName(from_all(rest)) if rest.n_rows else settled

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
from cmc_spark.core.ranking.ranking import Ranker, positions, relevance_of
from cmc_spark.core.ranking.screening import Matches
from cmc_spark.core.ranking.selection import selected_outputs
from cmc_spark.core.settings import Settings
from cmc_spark.engine import runtime
from cmc_spark.engine.arrow import from_arrow
from cmc_spark.engine.columns import hidden, named
from cmc_spark.errors import InputError
from cmc_spark.stages.recommend.head import Head, head_of
from cmc_spark.stages.score.grid import ColumnSlice, Ids, Subgrid, id_type, select_grid
from cmc_spark.stages.score.missing import checked_grid, list_missing
from cmc_spark.stages.score.outputs import output_arrays, output_fields
from cmc_spark.stages.score.pairs import map_forecasts
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import NOT_PARAMETERS

RANK_BY = ("prediction", "lower", "upper")
RELEVANCE = hidden("relevance")


def check_top_k(k: int, rank_by: str, settings: Settings) -> None:
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 1 <= k < 2**31:
        raise InputError(f"--top-k (numItems) must be a whole number from 1; got {k!r}.")
    if rank_by not in RANK_BY:
        raise InputError(f"--rank-by must be one of {', '.join(RANK_BY)}; got {rank_by!r}.")
    if settings.score == "categorical":
        raise InputError("Sets of labels have no order. Use --score absolute for --top-k.")


@dataclass(frozen=True)
class TopKRequest:
    k: int
    rank_by: str
    side: str = "user"  # who gets the lists

    def ranker(self, state: State, settings: Settings) -> Ranker:
        orientation = state.tables.orientation.with_first(self.side)
        return Ranker(state.predictor, settings, int(self.k), self.rank_by, orientation)

    def wanted(self, ids: Ids) -> tuple[Ids, Ids]:
        """Return the queries' ids as the pair (users, items), with None for all of a side."""
        return (ids, None) if self.side == "user" else (None, ids)

    def id_names(self, settings: Settings) -> tuple[str, str]:
        """Return the names of the queries' and the candidates' id columns."""
        return Orientation(self.side == "user").to_matrix(settings.user_col, settings.item_col)


@dataclass(frozen=True)
class ListIntervals:
    """What the chosen cells' intervals come from, which need not be what chose them."""

    predictor: Predictor
    settings: Settings
    selected: Predictor | None = None

    def arrays(self, forecast: Forecast) -> list[pa.Array]:
        if self.selected is None:
            return output_arrays(self.predictor.outputs(forecast, self.settings), [])
        return output_arrays(
            selected_outputs(self.predictor, self.selected, forecast, self.settings), []
        )


def observed_by_query(batch: pa.RecordBatch, columns: ColumnSlice, ranker: Ranker) -> Matches:
    seen = Matches(*ranker.orientation.from_matrix(*columns.observed(batch)))
    return seen if ranker.queries_are_rows else seen[np.argsort(seen.query, kind="stable")]


def _lists(
    ranker: Ranker,
    intervals: ListIntervals,
    schema: pa.Schema,
    orientation: Orientation,
    head: Head | None,
    batch: pa.RecordBatch,
    columns: ColumnSlice,
) -> Iterator[pa.RecordBatch]:
    rows, seen = from_arrow(batch, NOT_PARAMETERS), observed_by_query(batch, columns, ranker)
    best, floor = ranker.best(*ranker.orientation.from_matrix(rows, columns.parameters), seen)
    if head is not None:
        best = best[head.settles(ranker.predictor, rows, floor)[best.query]]
    cells = Pairs(*ranker.orientation.to_matrix(best.query, best.candidate))
    forecast = forecast_pairs(ranker.predictor, rows, columns.parameters, cells)
    ids = orientation.from_matrix(batch["id"].take(cells.row), columns.ids.take(cells.column))
    ranking = positions(best).astype(np.int32), best.relevance
    yield pa.record_batch([*ids, *intervals.arrays(forecast), *ranking], schema=schema)


def _unsettled(grid: Subgrid, ranker: Ranker, head: Head) -> Subgrid:
    """Find the few rows whose lists may reach beyond the head."""
    schema = pa.schema({"id": id_type(grid.rows)})

    def find(batch: pa.RecordBatch, columns: ColumnSlice) -> Iterator[pa.RecordBatch]:
        rows = from_arrow(batch, NOT_PARAMETERS)
        floor = ranker.best(rows, columns.parameters, observed_by_query(batch, columns, ranker))[1]
        yield batch.select(["id"]).filter(~head.settles(ranker.predictor, rows, floor))

    ids = runtime.checkpoint(grid.among(head.columns).map(find, schema, is_pruned=True))
    rows = grid.rows.join(ids, "id", "left_semi")
    return replace(grid, rows=rows, n_rows=ids.count(), even_tasks=0)


def numbered(scored: DataFrame, query: str, *order: Column) -> DataFrame:
    by_query = Window.partitionBy(named(query)).orderBy(*order)
    return scored.withColumn("position", F.row_number().over(by_query))


def _merged(scored: DataFrame, request: TopKRequest, settings: Settings) -> DataFrame:
    query, candidate = request.id_names(settings)
    ordered = numbered(scored, query, F.col(RELEVANCE).desc(), named(candidate))
    return ordered.where(F.col("position") <= int(request.k))


def _scored_pairs(
    state: State, settings: Settings, request: TopKRequest, intervals: ListIntervals, grid: Subgrid
) -> DataFrame:
    cells, predictor = list_missing(state, settings, grid), state.predictor

    def outputs(forecast: Forecast) -> list[pa.Array]:
        relevance = relevance_of(predictor, forecast, settings, request.rank_by)
        return [*intervals.arrays(forecast), pa.array(relevance)]

    fields = [*output_fields(settings, []), pa.field(RELEVANCE, pa.float64())]
    joined, result = map_forecasts(state, cells, settings, outputs, fields)
    ids = [named(name) for name in cells.columns]
    scored = joined.select(*ids, result.alias(hidden("result")))
    return scored.select(*ids, f"{hidden('result')}.*")


def top_k(
    state: State, settings: Settings, request: TopKRequest, intervals: ListIntervals, ids: Ids
) -> DataFrame:
    """Return the lists, with each cell's position and its relevance."""
    wanted = request.wanted(ids)
    if state.sources.names:
        # Cells that need given values are listed, and scored as pairs.
        grid = checked_grid(state, settings, *wanted)
        return _merged(_scored_pairs(state, settings, request, intervals, grid), request, settings)

    grid, ranker = select_grid(state, settings, *wanted), request.ranker(state, settings)
    ranking = [pa.field("position", pa.int32()), pa.field(RELEVANCE, pa.float64())]
    schema = pa.schema([*grid.id_fields, *output_fields(settings, []), *ranking])
    lists = partial(_lists, ranker, intervals, schema, state.tables.orientation)
    is_pruned = request.rank_by == "prediction"

    def from_all(part: Subgrid) -> DataFrame:
        best = part.map(partial(lists, None), schema, is_pruned)
        is_final = ranker.queries_are_rows and isinstance(part.columns, ColumnSlice)
        # Otherwise each piece of the candidates has put forward its own best.
        return best if is_final else _merged(best, request, settings)

    if isinstance(grid.columns, ColumnSlice) or not (is_pruned and ranker.queries_are_rows):
        return from_all(grid)
    head = head_of(state)
    settled = grid.among(head.columns).map(partial(lists, head), schema, is_pruned)
    rest = _unsettled(grid, ranker, head)
    return settled.unionByName(from_all(rest)) if rest.n_rows else settled

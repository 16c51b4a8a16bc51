"""Each user's best unobserved items, or each item's best users."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from cmc_spark.core.conformal.predictor import Predictor, forecast_entries
from cmc_spark.core.conformal.ranking import Ranker, merit_of
from cmc_spark.core.conformal.selection import selected_outputs
from cmc_spark.core.matrix.cells import Terms, select
from cmc_spark.core.settings import Settings
from cmc_spark.errors import InputError
from cmc_spark.stages import runtime
from cmc_spark.stages.arrow import terms_from_arrow
from cmc_spark.stages.columns import hidden, named
from cmc_spark.stages.score.grid import Ids, Piece, Selection, id_type, select_grid
from cmc_spark.stages.score.head import Head, head_of
from cmc_spark.stages.score.missing import checked_grid, list_missing
from cmc_spark.stages.score.outputs import output_arrays, output_fields
from cmc_spark.stages.score.pairs import map_forecasts
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import NOT_TERMS

RANK_BY = ("prediction", "lower", "upper")
MERIT = hidden("merit")


def check_top_k(k: int, rank_by: str, settings: Settings) -> None:
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 1 <= k < 2**31:
        raise InputError(f"--top-k (numItems) must be a whole number from 1; got {k!r}.")
    if rank_by not in RANK_BY:
        raise InputError(f"--rank-by must be one of {', '.join(RANK_BY)}; got {rank_by!r}.")
    if settings.score == "categorical":
        raise InputError("Sets of labels have no order. Use --score absolute for --top-k.")


@dataclass(frozen=True)
class Request:
    k: int
    rank_by: str
    side: str = "user"  # who gets the lists

    def ranker(self, state: State, settings: Settings) -> Ranker:
        owners_are_rows = (self.side == "user") == state.tables.users_are_rows
        return Ranker(state.predictor, settings, int(self.k), self.rank_by, owners_are_rows)

    def wanted(self, ids: Ids) -> tuple[Ids, Ids]:
        """As users and items."""
        return (ids, None) if self.side == "user" else (None, ids)

    def id_names(self, settings: Settings) -> tuple[str, str]:
        """Of the owners and the offers."""
        names = settings.user_col, settings.item_col
        return names if self.side == "user" else names[::-1]


@dataclass(frozen=True)
class Shown:
    """What the chosen cells' intervals come from, which need not be what chose them."""

    predictor: Predictor
    settings: Settings
    selected: Predictor | None = None

    def arrays(self, forecast: Terms) -> list[pa.Array]:
        if self.selected is None:
            return output_arrays(self.predictor.outputs(forecast, self.settings), [])
        return output_arrays(
            selected_outputs(self.predictor, self.selected, forecast, self.settings), []
        )


def observed_by_owner(batch: pa.RecordBatch, columns: Piece, owners_are_rows: bool) -> Terms:
    row, column = columns.observed(batch)
    if owners_are_rows:
        return {"owner": row, "offer": column}
    return select({"owner": column, "offer": row}, np.argsort(column, kind="stable"))


def _lists(
    ranker: Ranker,
    shown: Shown,
    schema: pa.Schema,
    users_are_rows: bool,
    head: Head | None,
    batch: pa.RecordBatch,
    columns: Piece,
) -> Iterator[pa.RecordBatch]:
    rows, order = terms_from_arrow(batch, NOT_TERMS), 1 if ranker.owners_are_rows else -1
    owners, offers = (rows, columns.terms)[::order]
    best, floor = ranker.best(owners, offers, observed_by_owner(batch, columns, order == 1))
    if head is not None:
        best = select(best, head.settles(ranker.predictor, rows, floor)[best["owner"]])
    row, column = (best["owner"], best["offer"])[::order]
    forecast = forecast_entries(
        ranker.predictor, rows, columns.terms, {"row": row, "column": column}
    )
    ids = [batch.column("id").take(row), columns.ids.take(column)][:: 1 if users_are_rows else -1]
    ranking = best["position"].astype(np.int32), best["merit"]
    yield pa.record_batch([*ids, *shown.arrays(forecast), *ranking], schema=schema)


def _unsettled(grid: Selection, ranker: Ranker, head: Head) -> Selection:
    """The rows whose lists may reach beyond the head. They are few, and are found now."""
    schema = pa.schema({"id": id_type(grid.rows)})

    def find(batch: pa.RecordBatch, columns: Piece) -> Iterator[pa.RecordBatch]:
        rows = terms_from_arrow(batch, NOT_TERMS)
        floor = ranker.best(rows, columns.terms, observed_by_owner(batch, columns, True))[1]
        yield batch.select(["id"]).filter(~head.settles(ranker.predictor, rows, floor))

    ids = runtime.checkpoint(grid.among(head.columns).map(find, schema, is_pruned=True))
    rows = grid.rows.join(ids, "id", "left_semi")
    return replace(grid, rows=rows, n_rows=ids.count(), even_tasks=0)


def numbered(scored: DataFrame, owner: str, *order: Column) -> DataFrame:
    by_owner = Window.partitionBy(named(owner)).orderBy(*order)
    return scored.withColumn("position", F.row_number().over(by_owner))


def _merged(scored: DataFrame, request: Request, settings: Settings) -> DataFrame:
    owner, offer = request.id_names(settings)
    ordered = numbered(scored, owner, F.col(MERIT).desc(), named(offer))
    return ordered.where(F.col("position") <= int(request.k))


def _scored_pairs(
    state: State, settings: Settings, request: Request, shown: Shown, grid: Selection
) -> DataFrame:
    cells, predictor = list_missing(state, settings, grid), state.predictor

    def outputs(forecast: Terms) -> list[pa.Array]:
        merit = merit_of(predictor, forecast, settings, request.rank_by)
        return [*shown.arrays(forecast), pa.array(merit)]

    fields = [*output_fields(settings, []), pa.field(MERIT, pa.float64())]
    joined, result = map_forecasts(state, cells, settings, outputs, fields)
    ids = [named(name) for name in cells.columns]
    scored = joined.select(*ids, result.alias(hidden("result")))
    return scored.select(*ids, f"{hidden('result')}.*")


def top_k(state: State, settings: Settings, request: Request, shown: Shown, ids: Ids) -> DataFrame:
    """With each cell's position and MERIT."""
    wanted = request.wanted(ids)
    if state.sources.names:
        # Cells that need given values are listed, and scored as pairs.
        grid = checked_grid(state, settings, *wanted)
        return _merged(_scored_pairs(state, settings, request, shown, grid), request, settings)

    grid, ranker = select_grid(state, settings, *wanted), request.ranker(state, settings)
    ranking = [pa.field("position", pa.int32()), pa.field(MERIT, pa.float64())]
    schema = pa.schema([*grid.id_fields, *output_fields(settings, []), *ranking])
    lists = partial(_lists, ranker, shown, schema, state.tables.users_are_rows)
    is_pruned = request.rank_by == "prediction"

    def from_all(part: Selection) -> DataFrame:
        best = part.map(partial(lists, None), schema, is_pruned)
        is_final = ranker.owners_are_rows and isinstance(part.columns, Piece)
        # Otherwise each piece of the offers has put forward its own best.
        return best if is_final else _merged(best, request, settings)

    if isinstance(grid.columns, Piece) or not (is_pruned and ranker.owners_are_rows):
        return from_all(grid)
    head = head_of(state)
    settled = grid.among(head.columns).map(partial(lists, head), schema, is_pruned)
    rest = _unsettled(grid, ranker, head)
    return settled.unionByName(from_all(rest)) if rest.n_rows else settled

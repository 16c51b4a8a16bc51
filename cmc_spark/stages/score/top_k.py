"""Each user's best unobserved items."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.core.conformal.predictor import Predictor, forecast_entries
from cmc_spark.core.matrix.cells import Array, Grid, Terms, concatenate, select
from cmc_spark.core.settings import Settings
from cmc_spark.errors import InputError
from cmc_spark.stages.arrow import Batches
from cmc_spark.stages.columns import hidden, named
from cmc_spark.stages.score.grid import TILE_CELLS, Columns, Ids, observed_in, select_grid
from cmc_spark.stages.score.missing import checked_grid, list_missing
from cmc_spark.stages.score.outputs import output_arrays, output_fields
from cmc_spark.stages.score.pairs import map_forecasts
from cmc_spark.stages.state import State

RANK_BY = ("prediction", "lower", "upper")
_LARGEST = np.finfo(float).max


def check_top_k(k: int, rank_by: str, settings: Settings) -> None:
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 1 <= k < 2**31:
        raise InputError(f"--top-k (numItems) must be a whole number from 1; got {k!r}.")
    if rank_by not in RANK_BY:
        raise InputError(f"--rank-by must be one of {', '.join(RANK_BY)}; got {rank_by!r}.")
    if settings.score == "categorical":
        raise InputError("Sets of labels have no order. Use --score absolute for --top-k.")


def best_per_user(merit: Array, k: int) -> Terms:
    """Per user (row), the k items with the highest merit above -inf, best first."""
    n_items, candidates = merit.shape[1], merit
    if n_items > 64 * k:
        # The k-th best of 4k stretches' maxima is a floor that few items reach.
        candidates = np.maximum.reduceat(merit, np.arange(4 * k) * (n_items // (4 * k)), axis=1)
    floor = np.partition(candidates, -min(k, n_items), axis=1)[:, -min(k, n_items), None]
    user, item = np.divmod(np.flatnonzero(merit >= np.maximum(floor, -_LARGEST)), n_items)
    order = np.lexsort((-merit[user, item], user))
    user, item = user[order], item[order]
    position = np.arange(1, len(user) + 1) - np.searchsorted(user, user)
    best = {"user": user, "item": item, "merit": merit[user, item], "position": position}
    return select(best, position <= k)


def _merit(predictor: Predictor, forecast: Terms, settings: Settings, rank_by: str) -> Array:
    """What is ranked by, before a rating range ties the best items."""
    if rank_by == "prediction":
        return forecast["estimate"]
    threshold = predictor.threshold(forecast, settings.confidence[0], settings)
    region = predictor.score.region(forecast["estimate"], forecast["scale"], threshold)
    return region[rank_by].clip(-_LARGEST, _LARGEST)


@dataclass(frozen=True)
class _Ranker:
    predictor: Predictor
    settings: Settings
    columns: Columns
    users_are_rows: bool
    k: int
    rank_by: str

    def merit(self, rows: Terms, users: slice) -> Array:
        """Users x items."""
        terms = self.columns.terms
        cells = (
            Grid(select(rows, users), terms)
            if self.users_are_rows
            else Grid(rows, select(terms, users))
        )
        if self.rank_by == "prediction":
            merit = self.predictor.estimate(cells)
        else:
            merit = _merit(
                self.predictor, self.predictor.forecast(cells), self.settings, self.rank_by
            )
        return merit if self.users_are_rows else np.ascontiguousarray(merit.T)

    def best(self, batch: pa.RecordBatch) -> list:
        rows, observed = self.columns.read(batch)
        observed = observed if self.users_are_rows else observed.T.tocsr()
        (n_users, n_items), parts = observed.shape, []
        step, order = max(4 * TILE_CELLS // n_items, 1), 1 if self.users_are_rows else -1
        for start in range(0, n_users, step):
            users = slice(start, min(start + step, n_users))
            merit = self.merit(rows, users)
            merit[observed_in(observed, users)] = -np.inf
            best = best_per_user(merit, self.k)
            parts.append(best | {"user": best["user"] + start})
        best = concatenate(parts)
        row, column = (best["user"], best["item"])[::order]
        cells = {"row": row, "column": column}
        forecast = forecast_entries(self.predictor, rows, self.columns.terms, cells)
        outputs = output_arrays(self.predictor.outputs(forecast, self.settings), [])
        ids = [batch.column("id").take(row), self.columns.ids.take(column)]
        return [*ids[::order], *outputs, best["position"].astype(np.int32), best["merit"]]


def _numbered(scored: DataFrame, merit: Column, k: int, settings: Settings) -> DataFrame:
    by_user = Window.partitionBy(named(settings.user_col))
    position = F.row_number().over(by_user.orderBy(merit.desc(), named(settings.item_col)))
    return scored.withColumn("position", position).where(F.col("position") <= int(k))


def _top_of_listed(state: State, settings: Settings, k: int, rank_by: str, users: Ids) -> DataFrame:
    """Where cells need given values, they are listed and scored as pairs."""
    cells = list_missing(state, settings, checked_grid(state, settings, users, None))
    predictor, fields = state.predictor, output_fields(settings, [])

    def outputs(forecast: Terms) -> list[pa.Array]:
        merit = _merit(predictor, forecast, settings, rank_by)
        return [*output_arrays(predictor.outputs(forecast, settings), []), pa.array(merit)]

    fields.append(pa.field(hidden("merit"), pa.float64()))
    joined, result = map_forecasts(state, cells, settings, outputs, fields)
    ids = [named(name) for name in cells.columns]
    scored = joined.select(*ids, result.alias(hidden("result"))).select(
        *ids, f"{hidden('result')}.*"
    )
    return _numbered(scored, F.col(hidden("merit")), k, settings).drop(hidden("merit"))


def top_k(state: State, settings: Settings, k: int, rank_by: str, users: Ids) -> DataFrame:
    check_top_k(k, rank_by, settings)
    if state.sources.names:
        return _top_of_listed(state, settings, k, rank_by, users)

    grid, users_are_rows = select_grid(state, settings, users, None), state.tables.users_are_rows
    ranker = _Ranker(state.predictor, settings, grid.columns, users_are_rows, k, rank_by)
    ranking = [pa.field("position", pa.int32()), pa.field(hidden("merit"), pa.float64())]
    schema = pa.schema([*grid.id_fields, *output_fields(settings, []), *ranking])

    def stream(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            if len(ranker.columns.ids):
                yield pa.record_batch(ranker.best(batch), schema=schema)

    best = grid.rows.mapInArrow(stream, from_arrow_schema(schema))
    if not users_are_rows:
        # Each batch of items has offered its own best.
        best = _numbered(best, F.col(hidden("merit")), k, settings)
    return best.drop(hidden("merit"))

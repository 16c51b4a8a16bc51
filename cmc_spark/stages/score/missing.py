"""Scoring the missing cells by block products, and drawing a sample of them."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.core.conformal.forecast import Forecast
from cmc_spark.core.conformal.outputs import output_arrays, output_fields, refuse_too_many
from cmc_spark.core.matrix.arrow import NOT_PARAMETERS, from_arrow, to_numpy
from cmc_spark.core.matrix.block import generator
from cmc_spark.core.matrix.cells import Grid, select
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.plan import Operation
from cmc_spark.core.propensity.models import Known, odds_against
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import Batches
from cmc_spark.engine.columns import hidden, named
from cmc_spark.errors import InputError
from cmc_spark.stages.prepare.given import Sources
from cmc_spark.stages.score.grid import ColumnSlice, Ids, Subgrid, id_type, select_grid
from cmc_spark.stages.score.pairs import map_forecasts, score_pairs
from cmc_spark.stages.state import State

MAX_SAMPLE = 1_000_000
# Numbers per matrix product: enough to repay reading all columns, few enough to stay in the cache.
TILE_SIZE = 200_000


def _stream(
    state: State,
    grid: Subgrid,
    score: Callable[[Grid, Array], list[pa.Array]],
    fields: list[pa.Field],
) -> DataFrame:
    orientation, tile_cells = state.tables.orientation, TILE_SIZE // max(len(state.labels), 1)
    # Spark reads a column faster if it need not ask of each value whether it is null.
    schema = pa.schema([one.with_nullable(False) for one in (*grid.id_fields, *fields)])

    def stream(batch: pa.RecordBatch, columns: ColumnSlice) -> Iterator[pa.RecordBatch]:
        width, rows = len(columns.ids), from_arrow(batch, NOT_PARAMETERS)
        step, (seen_row, seen_column) = max(tile_cells // width, 1), columns.observed(batch)
        column_ids = columns.ids.take(np.tile(np.arange(width), min(step, batch.num_rows)))
        starts = np.searchsorted(seen_row, np.arange(batch.num_rows + 1))
        for start in range(0, batch.num_rows, step):
            part = slice(start, min(start + step, batch.num_rows))
            is_missing = np.ones((part.stop - start, width), bool)
            seen = slice(starts[start], starts[part.stop])
            is_missing[seen_row[seen] - start, seen_column[seen]] = False
            counts = width - np.diff(starts[start : part.stop + 1])
            ids = [
                batch.column("id").take(np.repeat(np.arange(start, part.stop), counts)),
                column_ids[: is_missing.size].filter(is_missing.ravel()),
            ]
            scored = score(Grid(select(rows, part), columns.parameters), is_missing)
            yield pa.record_batch([*orientation.from_matrix(*ids), *scored], schema=schema)

    return grid.map(stream, schema)


def list_missing(state: State, settings: Settings, grid: Subgrid | None = None) -> DataFrame:
    return _stream(state, grid or select_grid(state, settings, None, None), lambda *_: [], [])


def checked_grid(state: State, settings: Settings, users: Ids, items: Ids) -> Subgrid:
    """Return the cells to list, if the model can score them and they are not too many."""
    state.plan(settings).require(Operation.MISSING_CELLS)
    grid = select_grid(state, settings, users, items)
    is_whole = users is None and items is None
    refuse_too_many(state.sizes["missing_cells"] if is_whole else grid.n_cells, settings)
    return grid


def score_missing(state: State, settings: Settings, users: Ids, items: Ids) -> DataFrame:
    grid = checked_grid(state, settings, users, items)
    if state.sources.names:
        return score_pairs(state, list_missing(state, settings, grid), settings)
    predictor, labels = state.predictor, state.labels

    def score(cells: Grid, is_missing: Array) -> list[pa.Array]:
        outputs = predictor.outputs(predictor.forecast(cells, with_interest=False), settings)
        return output_arrays(outputs, labels, is_missing)

    return _stream(state, grid, score, output_fields(settings, labels))


def map_missing(
    state: State,
    settings: Settings,
    function: Callable[[Forecast], list[pa.Array]],
    fields: list[pa.Field],
) -> DataFrame:
    """Return every missing cell's ids, and what the function makes of its forecast."""
    grid, predictor = checked_grid(state, settings, None, None), state.predictor
    if state.sources.names:
        cells = list_missing(state, settings, grid)
        joined, result = map_forecasts(state, cells, settings, function, fields)
        ids, name = [*map(named, cells.columns)], hidden("result")
        return joined.select(*ids, result.alias(name)).select(*ids, f"{name}.*")

    def score(cells: Grid, is_missing: Array) -> list[pa.Array]:
        arrays = vars(predictor.forecast(cells, with_interest=False))
        listed = {
            k: np.broadcast_to(one, is_missing.shape)[is_missing] for k, one in arrays.items()
        }
        return function(Forecast.of(listed))

    return _stream(state, grid, score, fields)


def sample_missing(state: State, settings: Settings, size: int, seed: int) -> DataFrame:
    """Draw missing cells uniformly without replacement, at a cost that follows the ratings."""
    n_missing = state.sizes["missing_cells"]
    if not 1 <= size <= min(n_missing, MAX_SAMPLE):
        raise InputError(
            f"The sample's size must be from 1 to {min(n_missing, MAX_SAMPLE):,}; got {size:,}. "
            f"The matrix has {n_missing:,} missing cells."
        )
    tables, dictionary = state.tables, state.tables.column_frame(with_parameters=False)
    # Long columns' indexes have gaps, which the join drops.
    width = dictionary.agg(F.max("index")).head(1)[0][0] + 1
    schema = pa.schema({"row": id_type(tables.rows), "index": pa.int64(), "key": pa.float64()})
    # A Bernoulli draw with room to spare, cut to size by a random key.
    share = min((size + 8 * size**0.5 + 30) / n_missing, 1.0)

    def draw(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            rng = generator(seed, "audit", zlib.crc32(str(batch.column("id")[0]).encode()))
            rated = batch.column("rated")
            row = np.repeat(np.arange(len(rated)), to_numpy(rated.value_lengths()))
            observed = np.sort(row * width + to_numpy(rated.flatten()))
            missing = batch.num_rows * width - len(observed)
            nth = rng.choice(missing, rng.binomial(missing, share), replace=False)
            cell = nth + np.searchsorted(observed - np.arange(len(observed)), nth, side="right")
            row, column = np.divmod(cell, width)
            drawn = [batch.column("id").take(row), column, rng.random(len(cell))]
            yield pa.record_batch(drawn, schema=schema)

    # A fixed layout, so that the cluster's size does not change the sample.
    rows = tables.rows.select("id", "rated")
    rows = rows.repartition(state.sizes["ratings"] // 4_000_000 + 1, "id")
    drawn = rows.sortWithinPartitions("id").mapInArrow(draw, from_arrow_schema(schema))
    cells = drawn.join(dictionary, "index", "inner").orderBy("key").limit(size)
    return cells.select(*tables.orientation.from_matrix("row", "id")).toDF(
        settings.user_col, settings.item_col
    )


def with_largest_known_odds(state: State, settings: Settings) -> State:
    """Find the largest odds for one-shot, which an expression gives only cell by cell."""
    if settings.quantile != "one-shot" or np.isfinite(state.predictor.propensity.largest_odds):
        return state
    if "one-shot" not in state.found:
        refuse_too_many(state.sizes["missing_cells"], settings)
        cells = Sources(state.sources.probabilities).attach(list_missing(state, settings), settings)
        least = cells.agg(F.min(hidden("probability"))).head(1)[0][0] or 1.0
        known = Known(float(odds_against(np.array(least))))
        state.found["one-shot"] = replace(
            state, predictor=replace(state.predictor, propensity=known)
        )
    return state.found["one-shot"]

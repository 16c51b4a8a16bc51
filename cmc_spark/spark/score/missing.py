"""Scoring the missing cells by block products, and drawing a sample of them."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.conformal.forecast import Forecast
from cmc_spark.conformal.outputs import output_fields, refuse_too_many
from cmc_spark.errors import InputError
from cmc_spark.local import scoring
from cmc_spark.local.fit import Fit
from cmc_spark.local.scoring import GridScorer
from cmc_spark.local.tables import Tables
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.block import generator
from cmc_spark.matrix.orientation import first
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import Known, odds_against
from cmc_spark.spark.engine.arrow import map_tables
from cmc_spark.spark.engine.columns import hidden
from cmc_spark.spark.prepare.given import Sources
from cmc_spark.spark.prepare.ids import with_ids
from cmc_spark.spark.score.grid import Ids, Subgrid, select_grid
from cmc_spark.spark.score.pairs import map_forecasts, results, score_pairs
from cmc_spark.spark.state import State
from cmc_spark.spark.tables import id_type

MAX_SAMPLE = 1_000_000


def _stream(
    grid: Subgrid, score: GridScorer, fields: list[pa.Field], n_labels: int = 0
) -> DataFrame:
    # Spark reads a column faster if it need not ask of each value whether it is null.
    schema = pa.schema([field.with_nullable(False) for field in (*grid.id_fields, *fields)])

    def stream(tables: Tables) -> Iterator[pa.RecordBatch]:
        for columns in scoring.score_missing(tables, score, n_labels):
            yield pa.record_batch(columns, schema=schema)

    return grid.map(stream, schema)


def list_missing(state: State, settings: Settings, grid: Subgrid | None = None) -> DataFrame:
    return _stream(grid or select_grid(state, settings, None, None), lambda *_: [], [])


def checked_grid(state: State, settings: Settings, users: Ids, items: Ids) -> Subgrid:
    """Return the cells to list, if the model can score them and they are not too many."""
    state.fit.plan(settings).require(Operation.MISSING_CELLS)
    grid = select_grid(state, settings, users, items)
    is_whole = users is None and items is None
    refuse_too_many(state.fit.sizes["missing_cells"] if is_whole else grid.n_cells, settings)
    return grid


def score_missing(state: State, settings: Settings, users: Ids, items: Ids) -> DataFrame:
    grid, labels = checked_grid(state, settings, users, items), state.fit.labels
    if state.sources.names:
        return score_pairs(state, list_missing(state, settings, grid), settings)
    score = scoring.outputs_of_grid(state.fit.predictor, settings, labels)
    return _stream(grid, score, output_fields(settings, labels), len(labels))


def map_missing(
    state: State,
    settings: Settings,
    function: Callable[[Forecast], list[pa.Array]],
    fields: list[pa.Field],
) -> DataFrame:
    """Return every missing cell's ids, and what the function makes of its forecast."""
    grid = checked_grid(state, settings, None, None)
    if not state.sources.names:
        return _stream(grid, scoring.from_forecasts(state.fit.predictor, function), fields)
    cells = with_ids(list_missing(state, settings, grid), settings, state.fit.spellings)
    return results(map_forecasts(state, cells, settings, function, fields), settings)


def _without_closed(cells: DataFrame, state: State) -> DataFrame:
    """Return the open ones among cells whose long side's id is `row`, and whose other is `id`."""
    slots = F.col("slots").cast("long")
    long = state.tables.long.select("id", slots).toDF("row", "row_slots")
    both = cells.join(long, "row").join(state.tables.short_frame().select("id", "slots"), "id")
    return both.where(slots.bitwiseAND(F.col("row_slots")) == 0)


def sample_missing(state: State, settings: Settings, size: int, seed: int) -> DataFrame:
    """Draw missing cells uniformly without replacement, at a cost that follows the ratings."""
    n_missing = state.fit.sizes["missing_cells"]
    if not 1 <= size <= min(n_missing, MAX_SAMPLE):
        raise InputError(
            f"The sample's size must be from 1 to {min(n_missing, MAX_SAMPLE):,}; got {size:,}. "
            f"The matrix has {n_missing:,} missing cells."
        )
    tables, dictionary = state.tables, state.tables.indexes()
    # The indexes may have gaps, which the join drops.
    width = dictionary.agg(F.max("index")).head(1)[0][0] + 1
    schema = pa.schema({"row": id_type(tables.long), "index": pa.int64(), "key": pa.float64()})
    # A Bernoulli draw with room to spare, cut to size by a random key.
    share = min((size + 8 * size**0.5 + 30) / n_missing, 1.0)

    def draw(rows: pa.Table) -> pa.Table:
        ids, rated = whole(rows["id"]), whole(rows["rated"])
        rng = generator(seed, "audit", zlib.crc32(str(ids[0]).encode()))
        row = np.repeat(np.arange(len(rated)), to_numpy(rated.value_lengths()))
        observed = np.sort(row * width + to_numpy(rated.flatten()))
        missing = len(ids) * width - len(observed)
        nth = rng.choice(missing, rng.binomial(missing, share), replace=False)
        cell = nth + np.searchsorted(observed - np.arange(len(observed)), nth, side="right")
        row, column = np.divmod(cell, width)
        return pa.table([ids.take(row), column, rng.random(len(cell))], schema.names)

    # A fixed layout, so that the cluster's size does not change the sample.
    rows = tables.long.select("id", "rated")
    rows = rows.repartition(state.fit.sizes["ratings"] // 4_000_000 + 1, "id")
    drawn = map_tables(rows.sortWithinPartitions("id"), draw, schema)
    cells = drawn.join(dictionary, "index", "inner")
    if state.fit.predictor.has_closed_cells:
        cells = _without_closed(cells, state)
    cells = cells.orderBy("key").limit(size)
    ids = first(tables.long_side, "row", "id")
    return cells.select(*ids).toDF(settings.user_col, settings.item_col)


def with_largest_known_odds(state: State, settings: Settings) -> State:
    """Find the largest odds for one-shot, which an expression gives only cell by cell."""
    fit = state.fit
    if settings.quantile != "one-shot" or np.isfinite(fit.predictor.propensity.largest_odds):
        return state

    def search() -> Fit:
        refuse_too_many(fit.sizes["missing_cells"], settings)
        cells = with_ids(list_missing(state, settings), settings, fit.spellings)
        cells = Sources(state.sources.probabilities).attach(cells, settings)
        least = cells.agg(F.min(hidden("probability"))).head(1)[0][0] or 1.0
        known = Known(float(odds_against(np.array(least))))
        return replace(fit, predictor=replace(fit.predictor, propensity=known))

    return replace(state, fit=fit.memo.get("one-shot", search))

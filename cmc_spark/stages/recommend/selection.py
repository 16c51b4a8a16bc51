"""Finding the calibration entries that a top-k would have chosen, had they been missing."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.conformal.forecast import Forecast, RatedForecast
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.ranking.ranking import Ranker, relevance_of
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import from_arrow, to_frame, to_numpy, to_table, whole
from cmc_spark.engine.columns import named
from cmc_spark.stages.recommend.head import head_of
from cmc_spark.stages.recommend.top_k import (
    RELEVANCE,
    ListIntervals,
    TopKRequest,
    observed_by_query,
    top_k,
)
from cmc_spark.stages.score.grid import ColumnSlice, id_type, select_grid
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import HELD, NOT_PARAMETERS

# Queries are sampled so that the driver holds at most so many entries, and, where each needs its
# whole list worked out, so that those lists span at most so many cells.
MAX_ENTRIES, MAX_CELLS = 1_000_000, 10_000_000_000


def _is_sampled(share: float) -> Column:
    return F.pmod(F.xxhash64(F.col("id").cast("string"), F.lit(1)), F.lit(2**30)) < share * 2**30


def _contenders(state: State, settings: Settings, ranker: Ranker, share: float) -> pa.Table:
    """Return the entries that k missing cells do not beat, as they soon do most."""
    rows = state.tables.rows.where(_is_sampled(share) & (F.size("held") > 0))
    grid = replace(select_grid(state, settings, None, None), rows=rows)
    head = None if isinstance(grid.columns, ColumnSlice) else head_of(state)
    schema = pa.schema([("id", id_type(rows)), *HELD, ("settled", pa.bool_())])

    def sift(batch: pa.RecordBatch, columns: ColumnSlice) -> Iterator[pa.RecordBatch]:
        held, parameters = batch.column("held"), from_arrow(batch, NOT_PARAMETERS)
        entries = pa.RecordBatch.from_struct_array(held.flatten())
        query = np.repeat(np.arange(len(held)), to_numpy(held.value_lengths()))
        relevance = relevance_of(
            ranker.predictor, Forecast.of(from_arrow(entries)), ranker.settings, ranker.rank_by
        )
        best = np.full(len(held), -np.inf)
        np.maximum.at(best, query, relevance)
        floor = ranker.best(
            parameters, columns.parameters, observed_by_query(batch, columns, ranker), best
        )[1]
        is_settled = np.full(len(held), head is None)
        if head is not None and ranker.rank_by == "prediction":
            is_settled = head.settles(ranker.predictor, parameters, floor)
        kept = np.flatnonzero(relevance > floor[query])
        arrays = [batch.column("id").take(query[kept]), *entries.take(kept).columns]
        yield pa.record_batch([*arrays, is_settled[query[kept]]], schema=schema)

    return to_table((grid.among(head.columns) if head else grid).map(sift, schema, is_pruned=True))


def _all_entries(state: State, ranker: Ranker, share: float) -> pa.Table:
    entries = state.tables.rows.select("id", F.inline("held"))
    if not ranker.queries_are_rows:
        queries = state.tables.column_frame(with_parameters=False).toDF("id", "column")
        entries = entries.drop("id").join(queries, "column", "inner")
    return to_table(entries.where(_is_sampled(share)).withColumn("settled", F.lit(False)))


def _floors(state: State, settings: Settings, request: TopKRequest, ids: pa.Array) -> Array:
    """Return the relevance of each id's k-th best missing cell."""
    queries: DataFrame = to_frame(state.tables.rows.sparkSession, pa.table({"id": pc.unique(ids)}))
    best = top_k(state, settings, request, ListIntervals(state.predictor, settings), queries)
    query = named(request.id_names(settings)[0]).cast("string").alias("id")
    last = to_table(best.where(F.col("position") == int(request.k)).select(query, RELEVANCE))
    place = pc.index_in(ids.cast(pa.string()), whole(last["id"])).fill_null(-1)
    return np.append(to_numpy(last[RELEVANCE]), -np.inf)[to_numpy(place)]


def selected_entries(state: State, settings: Settings, request: TopKRequest) -> RatedForecast:
    """Return the calibration entries that would have been recommended, had they been missing."""
    ranker, sizes = request.ranker(state, settings), state.sizes
    share = MAX_ENTRIES / max(sizes["calibration"], 1)
    if ranker.queries_are_rows and not state.sources.names:
        table = _contenders(state, settings, ranker, min(share, 1))
    else:
        n_cells = sizes["users"] * sizes["items"]
        cells = settings.max_cells if state.sources.names else MAX_CELLS
        # A sample can exceed its share, and listed cells have a hard limit.
        table = _all_entries(
            state, ranker, min(share, 1 if n_cells <= cells else cells / n_cells / 2)
        )
    entries = RatedForecast.of(from_arrow(table, skip=("id",)))
    is_chosen = to_numpy(table["settled"]).copy()
    if len(unsettled := np.flatnonzero(~is_chosen)):
        relevance = relevance_of(state.predictor, entries[unsettled], settings, request.rank_by)
        floor = _floors(state, settings, request, whole(table["id"]).take(unsettled))
        is_chosen[unsettled] = relevance > floor
    return entries[is_chosen]

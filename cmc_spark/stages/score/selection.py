"""Finding the calibration entries that a top-k would have chosen, had they been missing."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.conformal.ranking import Ranker, merit_of
from cmc_spark.core.matrix.cells import Array, Terms, select
from cmc_spark.core.settings import Settings
from cmc_spark.stages.arrow import terms_from_arrow, to_frame, to_numpy, to_table, whole
from cmc_spark.stages.columns import named
from cmc_spark.stages.score.grid import Piece, id_type, select_grid
from cmc_spark.stages.score.head import head_of
from cmc_spark.stages.score.top_k import MERIT, Request, Shown, observed_by_owner, top_k
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import HELD, NOT_TERMS

# Owners are sampled so that the driver holds at most so many entries, and, where each needs its
# whole list worked out, so that those lists span at most so many cells.
MAX_ENTRIES, MAX_CELLS = 1_000_000, 10_000_000_000


def _is_sampled(share: float) -> Column:
    return F.pmod(F.xxhash64(F.col("id").cast("string"), F.lit(1)), F.lit(2**30)) < share * 2**30


def _contenders(state: State, settings: Settings, ranker: Ranker, share: float) -> pa.Table:
    """Most entries are soon beaten by k missing cells, which spares their rows the rest."""
    rows = state.tables.rows.where(_is_sampled(share) & (F.size("held") > 0))
    grid = replace(select_grid(state, settings, None, None), rows=rows)
    head = None if isinstance(grid.columns, Piece) else head_of(state)
    schema = pa.schema([("id", id_type(rows)), *HELD, ("settled", pa.bool_())])

    def sift(batch: pa.RecordBatch, columns: Piece) -> Iterator[pa.RecordBatch]:
        held, terms = batch.column("held"), terms_from_arrow(batch, NOT_TERMS)
        entries = terms_from_arrow(pa.RecordBatch.from_struct_array(held.flatten()))
        owner = np.repeat(np.arange(len(held)), to_numpy(held.value_lengths()))
        merit = merit_of(ranker.predictor, entries, ranker.settings, ranker.rank_by)
        best = np.full(len(held), -np.inf)
        np.maximum.at(best, owner, merit)
        floor = ranker.best(terms, columns.terms, observed_by_owner(batch, columns, True), best)[1]
        is_settled = np.full(len(held), head is None)
        if head is not None and ranker.rank_by == "prediction":
            is_settled = head.settles(ranker.predictor, terms, floor)
        kept = np.flatnonzero(merit > floor[owner])
        arrays = [batch.column("id").take(owner[kept]), *select(entries, kept).values()]
        yield pa.record_batch([*arrays, is_settled[owner[kept]]], schema=schema)

    return to_table((grid.among(head.columns) if head else grid).map(sift, schema, is_pruned=True))


def _all_entries(state: State, ranker: Ranker, share: float) -> pa.Table:
    entries = state.tables.rows.select("id", F.inline("held"))
    if not ranker.owners_are_rows:
        owners = state.tables.column_frame(with_terms=False).toDF("id", "column")
        entries = entries.drop("id").join(owners, "column", "inner")
    return to_table(entries.where(_is_sampled(share)).withColumn("settled", F.lit(False)))


def _floors(state: State, settings: Settings, request: Request, ids: pa.Array) -> Array:
    """The merit of each id's k-th best missing cell."""
    owners: DataFrame = to_frame(state.tables.rows.sparkSession, pa.table({"id": pc.unique(ids)}))
    best = top_k(state, settings, request, Shown(state.predictor, settings), owners)
    owner = named(request.id_names(settings)[0]).cast("string").alias("id")
    last = to_table(best.where(F.col("position") == int(request.k)).select(owner, MERIT))
    place = pc.index_in(ids.cast(pa.string()), whole(last["id"])).fill_null(-1)
    return np.append(to_numpy(last[MERIT]), -np.inf)[to_numpy(place)]


def selected_entries(state: State, settings: Settings, request: Request) -> Terms:
    """Their forecasts and values."""
    ranker, sizes = request.ranker(state, settings), state.sizes
    share = MAX_ENTRIES / max(sizes["calibration"], 1)
    if ranker.owners_are_rows and not state.sources.names:
        table = _contenders(state, settings, ranker, min(share, 1))
    else:
        n_cells = sizes["users"] * sizes["items"]
        cells = settings.max_cells if state.sources.names else MAX_CELLS
        # A sample can exceed its share, and listed cells have a hard limit.
        table = _all_entries(
            state, ranker, min(share, 1 if n_cells <= cells else cells / n_cells / 2)
        )
    entries = terms_from_arrow(table, skip=("id",))
    is_chosen = entries.pop("settled").copy()
    if len(unsettled := np.flatnonzero(~is_chosen)):
        merit = merit_of(state.predictor, select(entries, unsettled), settings, request.rank_by)
        floor = _floors(state, settings, request, whole(table["id"]).take(unsettled))
        is_chosen[unsettled] = merit > floor
    return select(entries, is_chosen)

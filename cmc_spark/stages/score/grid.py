"""The part of the matrix that is scored as a grid: chosen rows against chosen columns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_type
from scipy import sparse

from cmc_spark.core.matrix.cells import Array, Terms, select, with_unseen
from cmc_spark.core.settings import Settings
from cmc_spark.errors import InputError
from cmc_spark.stages import runtime
from cmc_spark.stages.arrow import terms_from_arrow, to_frame, to_numpy, to_table, whole
from cmc_spark.stages.checks import id_checks, run_checks
from cmc_spark.stages.columns import id_value, is_table
from cmc_spark.stages.prepare.catalogues import id_column, with_common_id_type
from cmc_spark.stages.prepare.packing import MAX_SHORTER_SIDE
from cmc_spark.stages.state import State

Ids = DataFrame | Iterable | None
# Cells per matrix product: few enough for the temporaries to stay in a core's cache.
TILE_CELLS = 50_000
CELLS_PER_TASK = 50_000_000


@dataclass(frozen=True)
class Columns:
    """What a task needs of the columns."""

    ids: pa.Array
    terms: Terms
    place: Array  # where each of the model's columns stands among these, or -1

    def read(self, batch: pa.RecordBatch) -> tuple[Terms, sparse.csr_array]:
        """A batch of rows' terms, and their observed cells among these columns."""
        rated = batch.column("rated")
        row, column = to_numpy(rated.value_parent_indices()), self.place[to_numpy(rated.flatten())]
        kept = column >= 0
        cells = np.ones(kept.sum(), bool), (row[kept], column[kept])
        observed = sparse.csr_array(cells, shape=(batch.num_rows, len(self.ids)))
        return terms_from_arrow(batch, skip=("id", "rated")), observed


@dataclass(frozen=True)
class Selection:
    rows: DataFrame
    columns: Columns
    n_cells: int
    id_fields: list[pa.Field]  # user, item


def observed_in(observed: sparse.csr_array, rows: slice) -> tuple[Array, Array]:
    """The observed cells of a run of rows, counted from the first of them."""
    ends = observed.indptr[rows.start : rows.stop + 1]
    return np.repeat(np.arange(len(ends) - 1), np.diff(ends)), observed.indices[ends[0] : ends[-1]]


def _wanted(spark: SparkSession, ids: Any, side: str, settings: Settings) -> DataFrame | None:
    if ids is None:
        return None
    if not is_table(ids):
        listed = [ids] if np.isscalar(ids) else list(ids)
        texts = pa.array([None if one is None else str(one) for one in listed], pa.string())
        ids = to_frame(spark, pa.table({"id": texts}))
    name = id_column(ids, side, getattr(settings, f"{side}_col"))
    run_checks(ids, f"The list of {side}s", id_checks(ids, name), [name])
    return ids.select(id_value(ids, name).alias("id")).distinct()


def _rows(state: State, wanted: DataFrame) -> DataFrame:
    """The wanted rows. One that the fit never saw gets all-zero terms."""
    known, wanted = with_common_id_type(state.tables.rows, "id", wanted)
    zeros = {
        name: F.array_repeat(F.lit(0.0), width) if width else F.lit(0)
        for name, width in state.tables.row_widths.items()
    } | {"rated": F.array().cast("array<int>")}
    filled = (F.coalesce(name, zero).alias(name) for name, zero in zeros.items())
    return wanted.join(known, "id", "left").select("id", *filled)


def _columns(state: State, wanted: DataFrame | None) -> Columns:
    tables = state.tables
    if wanted is None:
        return Columns(tables.column_ids, tables.columns, np.arange(len(tables.column_ids)))
    known = to_frame(wanted.sparkSession, pa.table({"id": tables.column_ids[:0]}))
    wanted = with_common_id_type(known, "id", wanted)[1]
    ids = whole(to_table(wanted.limit(MAX_SHORTER_SIDE + 1)).sort_by("id")["id"])
    if len(ids) > MAX_SHORTER_SIDE:
        raise InputError(f"Ask for at most {MAX_SHORTER_SIDE:,} ids of the shorter side at a time.")
    positions, place = tables.positions(ids), np.full(len(tables.column_ids), -1)
    place[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
    return Columns(ids, select(with_unseen(tables.columns), positions), place)


def select_grid(state: State, settings: Settings, users: Ids, items: Ids) -> Selection:
    tables, spark = state.tables, state.tables.rows.sparkSession
    wanted = _wanted(spark, users, "user", settings), _wanted(spark, items, "item", settings)
    wanted_rows, wanted_columns = tables.sides(*wanted)
    columns = _columns(state, wanted_columns)
    rows, n_rows = tables.rows, tables.sides(state.sizes["users"], state.sizes["items"])[0]
    if wanted_rows is not None:
        rows, n_rows = _rows(state, wanted_rows), wanted_rows.count()
    n_cells, cores = n_rows * len(columns.ids), runtime.parallelism(spark)
    tasks = min(-(-n_cells // (CELLS_PER_TASK * cores)) * cores, n_cells // 1_000_000 + 1, 100_000)
    types = tables.sides(to_arrow_type(rows.schema["id"].dataType), columns.ids.type)
    fields = [pa.field(settings.user_col, types[0]), pa.field(settings.item_col, types[1])]
    return Selection(rows.repartition(max(tasks, 1), "id"), columns, n_cells, fields)

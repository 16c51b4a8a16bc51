"""The part of the matrix that is scored as a grid: chosen rows against chosen columns."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_type

from cmc_spark.core.conformal.outputs import check_id_names
from cmc_spark.core.matrix.arrow import NOT_PARAMETERS, from_arrow, to_numpy, whole
from cmc_spark.core.matrix.cells import Parameters, select
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.memory.listed_ids import id_table
from cmc_spark.core.memory.tables import Side
from cmc_spark.core.settings import Settings
from cmc_spark.engine import runtime
from cmc_spark.engine.arrow import Batches, batches_of, to_frame, to_table
from cmc_spark.engine.checks import id_checks, run_checks
from cmc_spark.engine.columns import id_value, is_table
from cmc_spark.engine.transport import CHUNKS, Addresses, encode, inboxes
from cmc_spark.stages.prepare import layout
from cmc_spark.stages.prepare.catalogues import id_column, with_common_id_type
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import Tables, is_sampled

Ids = DataFrame | Iterable | None
CELLS_PER_TASK = 50_000_000
# Where the columns are long, a task scores so many rows against so many columns.
TILE_SIDE = 200_000


@dataclass(frozen=True)
class ColumnSlice:
    """Some columns with their parameters, in the order of their ids, as a task needs them."""

    ids: pa.Array
    index: pa.Array  # the model's; -1 for an id that it never saw
    parameters: Parameters

    @classmethod
    def of(cls, table: pa.Table) -> "ColumnSlice":
        table = table.sort_by("id")
        return cls(whole(table["id"]), whole(table["index"]), from_arrow(table, NOT_PARAMETERS))

    def observed(self, batch: pa.RecordBatch) -> tuple[Array, Array]:
        """Return the row and the column of a batch's observed or excluded cells among these."""
        rated = batch.column("rated")
        column = to_numpy(pc.index_in(rated.flatten(), self.index).fill_null(-1))
        row = np.repeat(np.arange(len(rated), dtype=np.int32), to_numpy(rated.value_lengths()))
        if "excluded" in batch.schema.names:
            listed = batch.column("excluded")
            at = pc.index_in(listed.flatten(), self.ids.cast(pa.string())).fill_null(-1)
            row = np.append(row, to_numpy(pc.list_parent_indices(listed)).astype(np.int32))
            order = np.argsort(row, kind="stable")
            row, column = row[order], np.append(column, to_numpy(at))[order]
        return row[column >= 0], column[column >= 0]


Scorer = Callable[[pa.RecordBatch, ColumnSlice], Iterable[pa.RecordBatch]]


def _posted(frame: DataFrame, parts: int, sender: int, tiles_of: Callable) -> DataFrame:
    def post(batches: Batches) -> Iterator[pa.RecordBatch]:
        if found := [batch for batch in batches if batch.num_rows]:
            table = pa.Table.from_batches(found).drop_columns("part").combine_chunks()
            for tile in tiles_of(found[0]["part"][0].as_py()):
                yield from encode(tile, table, sender)

    numbered = frame.repartition(parts, "id").withColumn("part", F.spark_partition_id())
    return numbered.mapInArrow(post, CHUNKS)


@dataclass(frozen=True)
class Subgrid:
    rows: DataFrame
    columns: ColumnSlice | DataFrame
    n_rows: int
    n_columns: int
    id_fields: list[pa.Field]  # user, item
    even_tasks: int  # as in Tables

    @property
    def n_cells(self) -> int:
        return self.n_rows * self.n_columns

    def among(self, columns: ColumnSlice) -> "Subgrid":
        return replace(self, columns=columns, n_columns=len(columns.ids))

    def sampled(self, on_rows: bool, share: float) -> "Subgrid":
        """Return the grid of a sample of its rows, or of its columns."""
        if share >= 1:
            return self
        if on_rows:
            size = int(share * self.n_rows) + 1
            return replace(self, rows=self.rows.where(is_sampled("id", share)), n_rows=size)
        if not isinstance(columns := self.columns, ColumnSlice):
            size = int(share * self.n_columns) + 1
            return replace(self, columns=columns.where(is_sampled("id", share)), n_columns=size)
        is_kept = Side(columns.ids, {}).draws < share
        ids, index = (one.filter(is_kept) for one in (columns.ids, columns.index))
        return self.among(ColumnSlice(ids, index, select(columns.parameters, is_kept)))

    def without(self, cells: DataFrame) -> "Subgrid":
        """Return the grid with some cells, given as a row's and a column's text, as if observed."""
        by_row = (
            cells.toDF("row", "column")
            .groupBy("row")
            .agg(F.collect_set("column").alias("excluded"))
        )
        rows = self.rows.join(by_row, F.col("id").cast("string") == F.col("row"), "left").drop(
            "row"
        )
        listed = F.coalesce("excluded", F.array().cast("array<string>"))
        return replace(self, rows=rows.withColumn("excluded", listed), even_tasks=0)

    def map(self, score: Scorer, schema: pa.Schema, is_pruned: bool = False) -> DataFrame:
        """Score every batch of rows against every slice of the columns."""
        columns, cores = self.columns, runtime.parallelism(self.rows.sparkSession)
        if not isinstance(columns, ColumnSlice):
            return self._tiled(columns, score, schema, cores)

        def stream(batches: Batches) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                if batch.num_rows and len(columns.ids):
                    yield from score(batch, columns)

        size = min(self.n_cells // (CELLS_PER_TASK * 20**is_pruned * cores) + 1, self.n_rows)
        tasks = min(size * cores, self.n_cells // 1_000_000 + 1, 100_000)
        if 0 < tasks <= self.even_tasks:
            rows = self.rows.coalesce(self.even_tasks)
        else:
            rows = self.rows.repartition(max(tasks, 1), "id")
        return rows.mapInArrow(stream, from_arrow_schema(schema))

    def _tiled(self, columns: DataFrame, score: Scorer, schema: pa.Schema, cores: int) -> DataFrame:
        down = self.n_rows // TILE_SIDE + 1
        across = max(
            self.n_columns // TILE_SIDE + 1, -(-min(cores, self.n_cells // CELLS_PER_TASK) // down)
        )

        def stream(batches: Batches) -> Iterator[pa.RecordBatch]:
            for _, inbox in inboxes(batches):
                if len(inbox) == 2:
                    piece = ColumnSlice.of(inbox[1])
                    for batch in batches_of(inbox[0], 0, inbox[0].num_rows, 10_000):
                        yield from score(batch, piece)

        tiles = Addresses.of(columns.sparkSession, down * across).deliver(
            _posted(self.rows, down, 0, lambda part: range(part * across, (part + 1) * across)),
            _posted(columns, across, 1, lambda part: range(part, down * across, across)),
        )
        return tiles.mapInArrow(stream, from_arrow_schema(schema))


def wanted_ids(spark: SparkSession, ids: Any, side: str, settings: Settings) -> DataFrame | None:
    if ids is None:
        return None
    if not is_table(ids):
        ids = to_frame(spark, id_table(ids, getattr(settings, f"{side}_col"), side))
    name = id_column(ids, side, getattr(settings, f"{side}_col"))
    run_checks(ids, f"The list of {side}s", id_checks(ids, name), [name])
    return ids.select(id_value(ids, name).alias("id")).distinct()


def with_zero_parameters(tables: Tables, known: DataFrame) -> list[Column]:
    """Fill a table's columns after an outer join: an unseen id has all-zero parameters."""
    zeros = {
        name: F.lit(0) if width is None else F.array_repeat(F.lit(0.0), width)
        for name, width in tables.widths(known).items()
    } | {"rated": F.array().cast("array<int>"), "index": F.lit(-1)}
    return [F.coalesce(name, zeros[name]).alias(name) for name in known.columns if name in zeros]


def chosen(tables: Tables, known: DataFrame, wanted: DataFrame) -> DataFrame:
    known, wanted = with_common_id_type(known, "id", wanted)
    # Spark can broadcast a short list for this join, but not for the outer one.
    known = known.join(wanted, "id", "left_semi")
    return wanted.join(known, "id", "left").select("id", *with_zero_parameters(tables, known))


def _columns(
    tables: Tables, wanted: DataFrame | None, size: int
) -> tuple[ColumnSlice | DataFrame, int]:
    if wanted is None:
        if tables.long_columns is not None:
            return tables.long_columns, size
        index = pc.sort_indices(tables.column_ids).cast(pa.int32())
        columns = select(tables.columns, to_numpy(index))
        return ColumnSlice(tables.column_ids.take(index), index, columns), len(index)
    frame, size = chosen(tables, tables.column_frame(), wanted), wanted.count()
    if size > layout.WHOLE_COLUMNS:
        return frame, size
    return ColumnSlice.of(to_table(frame)), size


def select_grid(state: State, settings: Settings, users: Ids, items: Ids) -> Subgrid:
    tables, spark = state.tables, state.tables.rows.sparkSession
    check_id_names(settings, state.labels)
    wanted = wanted_ids(spark, users, "user", settings), wanted_ids(spark, items, "item", settings)
    wanted_rows, wanted_columns = tables.orientation.to_matrix(*wanted)
    n_rows, n_columns = tables.orientation.to_matrix(state.sizes["users"], state.sizes["items"])
    rows, (columns, n_columns) = (
        tables.rows.drop("held"),
        _columns(tables, wanted_columns, n_columns),
    )
    if wanted_rows is not None:
        rows, n_rows = chosen(tables, rows, wanted_rows), wanted_rows.count()
    types = tables.orientation.from_matrix(
        id_type(rows), columns.ids.type if isinstance(columns, ColumnSlice) else id_type(columns)
    )
    fields = [pa.field(settings.user_col, types[0]), pa.field(settings.item_col, types[1])]
    even_tasks = tables.even_tasks if wanted_rows is None else 0
    return Subgrid(rows, columns, n_rows, n_columns, fields, even_tasks)


def id_type(table: DataFrame) -> pa.DataType:
    return to_arrow_type(table.schema["id"].dataType)

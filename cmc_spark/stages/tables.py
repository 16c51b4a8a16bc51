"""The fitted user and item tables. The rows are a DataFrame, and so are long columns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark.core.algorithm import Calibrated
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.interest.neighbours import words
from cmc_spark.core.listing.selection import SAMPLING_RANGE
from cmc_spark.core.matrix.arrow import NOT_PARAMETERS, held_lists, lists, to_arrow
from cmc_spark.core.matrix.block import CELL_BASE
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.columns import whole_parameters
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.memory.tables import MemoryTables
from cmc_spark.core.settings import Settings
from cmc_spark.core.training.calibration import ScoredBlock
from cmc_spark.core.training.training import TrainingFit
from cmc_spark.engine import caching
from cmc_spark.engine.arrow import Batches, to_frame, to_table
from cmc_spark.engine.columns import hidden, id_text
from cmc_spark.engine.sharded_columns import ShardedColumns
from cmc_spark.engine.spark_blocks import SparkBlocks, blocks_to_frame
from cmc_spark.engine.transport import RESIDENT, inboxes
from cmc_spark.stages.prepare.indexing import IDS
from cmc_spark.stages.prepare.packing import Packed

IS_HELD = hidden("is_held")


@dataclass(frozen=True)
class Tables:
    rows: DataFrame  # id, the parameters, and `rated`: the indexes of the row's observed columns
    column_ids: pa.Array
    columns: Parameters
    orientation: Orientation
    folder: str | None = None  # the saved model that `rows` reads from
    # With id, index and the parameters. Users are then the rows, and `columns` is empty.
    long_columns: DataFrame | None = None
    even_tasks: int = 0  # that can share the rows as they lie; 0 where that is not known
    local_rows: pa.Table | None = None  # the same rows, where the driver has fitted them
    row_widths: dict[str, int] = field(default_factory=dict)  # of vectors that the columns lack
    found: dict = field(default_factory=dict, init=False, compare=False)

    def id_names(self, settings: Settings) -> tuple[str, str]:
        """Return the caller's names for the row and column ids."""
        return self.orientation.to_matrix(settings.user_col, settings.item_col)

    def widths(self, table: DataFrame) -> dict[str, int | None]:
        """Return the length of each of a table's parameters, or None for a single number."""
        vectors = {name: term.shape[1] for name, term in self.columns.items() if term.ndim == 2}
        vectors |= self.row_widths
        return {name: vectors.get(name) for name in table.columns if name not in NOT_PARAMETERS}

    def column_frame(self, with_parameters: bool = True) -> DataFrame:
        if self.long_columns is not None:
            return self.long_columns if with_parameters else self.long_columns.select("id", "index")
        return to_frame(self.rows.sparkSession, self.column_table(with_parameters))

    def column_table(self, with_parameters: bool = True) -> pa.Table:
        """Return the columns that are held in memory."""
        index = np.arange(len(self.column_ids), dtype=np.int32)
        return _column_table(self.column_ids, index, self.columns if with_parameters else {})

    def side_frame(self, side: str) -> DataFrame:
        """Return the users' or the items' ids and parameters."""
        if self.orientation.is_rows(side):
            return self.rows.drop("rated", "held")
        return self.column_frame().drop("index")

    def in_memory(self) -> MemoryTables:
        """Return the tables on the driver, which is for the caller to afford."""
        if "memory" not in self.found:
            rows = to_table(self.rows) if self.local_rows is None else self.local_rows
            columns = (
                self.column_table() if self.long_columns is None else to_table(self.long_columns)
            )
            self.found["memory"] = MemoryTables.of(rows, columns, self.orientation)
        return self.found["memory"]

    def known_ids(self) -> tuple[DataFrame, DataFrame]:
        """Return the users' and the items' ids, each as text in a column `id`."""
        columns = self.column_frame(with_parameters=False)
        return self.orientation.from_matrix(
            *(one.select(F.col("id").cast("string")) for one in (self.rows, columns))
        )

    def held_entries(self, sampled_side: str = "user", share: float = 1.0) -> DataFrame:
        """Return a sample of ids' calibration entries, with both ids as `user` and `item`."""
        row, column = self.orientation.to_matrix("user", "item")
        entries = self.rows.select(F.col("id").alias(row), F.inline("held"))
        ids = self.column_frame(with_parameters=False).toDF(column, "column")
        joined = entries.join(F.broadcast(ids) if self.long_columns is None else ids, "column")
        return joined if share >= 1 else joined.where(is_sampled(sampled_side, share))

    def _beside_observed(self, cells: DataFrame, settings: Settings, how: str) -> DataFrame:
        """Join the cells to the fit's ratings, which bring IS_HELD."""
        row, column = (id_text(cells, name) for name in self.id_names(settings))
        text, dictionary = F.col("id").cast("string"), self.column_frame(with_parameters=False)
        indexes = dictionary.select(
            text.alias(hidden("column")), F.col("index").alias(hidden("at"))
        )
        indexes = F.broadcast(indexes) if self.long_columns is None else indexes
        located = cells.join(indexes, column == F.col(hidden("column")), "left")
        # Each row's ratings meet its cells as two lists, so that Spark never sorts all ratings.
        asked = located.groupBy(row.alias(hidden("row"))).agg(
            F.collect_list(hidden("at")).alias("asked")
        )
        held = F.col("held.column") if "held" in self.rows.columns else F.array().cast("array<int>")
        own = self.rows.select(text.alias(hidden("row")), "rated", held.alias("held"))
        met, seen = own.join(asked, hidden("row")), F.col(hidden("seen"))
        rated = met.withColumn(hidden("seen"), F.explode(F.array_intersect("rated", "asked")))
        rated = rated.select(hidden("row"), seen, F.array_contains("held", seen).alias(IS_HELD))
        matches = (row == F.col(hidden("row"))) & (F.col(hidden("at")) == seen)
        # Spark underestimates an exploded table, and would broadcast every rating.
        joined = located.join(rated.hint("merge"), matches, how)
        return joined.drop(*map(hidden, ("column", "at", "row", "seen")))

    def without_observed(self, cells: DataFrame, settings: Settings) -> DataFrame:
        """Return the cells that the fit saw no rating of."""
        return self._beside_observed(cells, settings, "left_anti")

    def with_parts(self, cells: DataFrame, settings: Settings) -> DataFrame:
        """Add IS_HELD: true if a cell's rating calibrates, false if it trains, or else null."""
        return self._beside_observed(cells, settings, "left")


def is_sampled(ids: str, share: float) -> Column:
    return F.crc32(F.col(ids).cast("string").cast("binary")) < share * SAMPLING_RANGE


def _column_table(ids: pa.Array, index: Array, parameters: Parameters) -> pa.Table:
    return pa.table({"id": ids, "index": index} | to_arrow(parameters))


def history_width(predictor: Predictor) -> dict[str, int]:
    neighbours = predictor.interest and predictor.interest.neighbours
    return {"history": words(neighbours.n_places)} if neighbours else {}


def _row_table(id_type: pa.DataType, block: ScoredBlock) -> pa.Table:
    parameters = dict(block.rows)
    ids = pa.array(parameters.pop("id"), id_type)
    row, column = np.divmod(block.rated, CELL_BASE)
    cells = {"rated": lists(np.bincount(row, minlength=len(ids)), column.astype(np.int32))}
    if block.points.estimate.ndim == 1:
        cells["held"] = held_lists(vars(block.points), block.points.row, len(ids))
    return pa.table({"id": ids} | to_arrow(parameters) | cells)


def _long_columns(packed: Packed, fitted: TrainingFit, example: Parameters) -> DataFrame:
    columns = fitted.columns
    assert isinstance(columns, ShardedColumns) and packed.shard_ids is not None
    pending, kept = columns.pending, fitted.kept

    def read(batches: Batches) -> Iterator[tuple[int, pa.Table]]:
        for number, inbox in inboxes(batches):
            parameters = pending(inbox[RESIDENT]).parameters
            yield number, _column_table(inbox[IDS], parameters["_index"], kept(parameters))

    chunks = columns.to_shards.deliver(columns.chunks, packed.shard_ids)
    schema = _column_table(packed.column_ids, np.zeros(0, np.int32), example).schema
    tables = SparkBlocks[pa.Table](chunks, len(columns.to_shards), read)
    return blocks_to_frame(chunks.sparkSession, tables, lambda table: table, schema)


def build_tables(spark: SparkSession, packed: Packed, fit: Calibrated) -> Tables:
    row_table = partial(_row_table, packed.row_id_type)
    tasks, long_columns, local_rows = 0, None, None
    if isinstance(fit.rows, SparkBlocks):
        # Like MLlib's factors, the table stays cached: otherwise each use would repeat the fit.
        rows = blocks_to_frame(spark, fit.rows, row_table, row_table(fit.example).schema)
        rows, tasks = caching.keep(rows, packed.shard_ids is not None), fit.rows.tasks
    else:
        (local_rows,) = fit.rows.gather(row_table)
        rows = to_frame(spark, local_rows)
    if packed.shard_ids is None:
        columns = fit.fitted.kept(whole_parameters(fit.fitted.columns))
    else:
        columns = fit.example.columns
        long_columns = caching.keep(_long_columns(packed, fit.fitted, columns), True)
    return Tables(
        rows,
        packed.column_ids,
        columns,
        packed.layout.orientation,
        None,
        long_columns,
        tasks,
        local_rows,
        history_width(fit.predictor),
    )

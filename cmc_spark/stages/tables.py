"""The fitted user and item tables. The rows are a DataFrame, and so are long columns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark.core.algorithm import Calibrated
from cmc_spark.core.conformal.calibration import ScoredBlock
from cmc_spark.core.conformal.training import Fitted
from cmc_spark.core.matrix.block import CELL_BASE
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.columns import whole_terms
from cmc_spark.core.settings import Settings
from cmc_spark.stages import caching
from cmc_spark.stages.arrow import Batches, lists, terms_to_arrow, to_frame
from cmc_spark.stages.columns import hidden, id_text
from cmc_spark.stages.prepare.indexing import IDS
from cmc_spark.stages.prepare.packing import Packed
from cmc_spark.stages.sharded_columns import ShardedColumns
from cmc_spark.stages.spark_blocks import SparkBlocks, blocks_to_frame
from cmc_spark.stages.transport import RESIDENT, inboxes

NOT_TERMS = ("id", "index", "rated", "held")
# A row's calibration entries, from which top-k intervals are calibrated.
HELD = pa.struct(
    {"column": pa.int32(), "group": pa.int32()}
    | dict.fromkeys(("estimate", "scale", "odds", "value"), pa.float64())
)


@dataclass(frozen=True)
class Tables:
    rows: DataFrame  # id, the terms, and `rated`: the indexes of the row's observed columns
    column_ids: pa.Array
    columns: Terms
    users_are_rows: bool
    folder: str | None = None  # the saved model that `rows` reads from
    # With id, index and the terms. Users are then the rows, and the columns in memory are empty.
    long_columns: DataFrame | None = None
    even_tasks: int = 0  # that can share the rows as they lie; 0 where that is not known

    def sides(self, user: object, item: object) -> tuple:
        """The pair as (row, column); equally, a (row, column) pair as (user, item)."""
        return (user, item) if self.users_are_rows else (item, user)

    def id_names(self, settings: Settings) -> tuple[str, str]:
        """The caller's names for the row and column ids."""
        return self.sides(settings.user_col, settings.item_col)

    def widths(self, table: DataFrame) -> dict[str, int | None]:
        """Each of a table's terms' length, or None for a single number."""
        vectors = {name: term.shape[1] for name, term in self.columns.items() if term.ndim == 2}
        return {name: vectors.get(name) for name in table.columns if name not in NOT_TERMS}

    def column_frame(self, with_terms: bool = True) -> DataFrame:
        if self.long_columns is not None:
            return self.long_columns if with_terms else self.long_columns.select("id", "index")
        index = np.arange(len(self.column_ids), dtype=np.int32)
        table = _column_table(self.column_ids, index, self.columns if with_terms else {})
        return to_frame(self.rows.sparkSession, table)

    def known_ids(self) -> tuple[DataFrame, DataFrame]:
        """Of the users and the items, as text in a column `id`."""
        columns = self.column_frame(with_terms=False)
        return self.sides(*(one.select(F.col("id").cast("string")) for one in (self.rows, columns)))

    def without_observed(self, cells: DataFrame, settings: Settings) -> DataFrame:
        """The cells that the fit saw no rating of."""
        row, column = (id_text(cells, name) for name in self.id_names(settings))
        text, dictionary = F.col("id").cast("string"), self.column_frame(with_terms=False)
        indexes = dictionary.select(
            text.alias(hidden("column")), F.col("index").alias(hidden("at"))
        )
        indexes = F.broadcast(indexes) if self.long_columns is None else indexes
        located = cells.join(indexes, column == F.col(hidden("column")), "left")
        rated = self.rows.select(
            text.alias(hidden("row")), F.explode("rated").alias(hidden("seen"))
        )
        matches = (row == F.col(hidden("row"))) & (F.col(hidden("at")) == F.col(hidden("seen")))
        # Spark underestimates an exploded table, and would broadcast every rating.
        unobserved = located.join(rated.hint("merge"), matches, "left_anti")
        return unobserved.drop(hidden("column"), hidden("at"))


def _column_table(ids: pa.Array, index: Array, terms: Terms) -> pa.Table:
    return pa.table({"id": ids, "index": index} | terms_to_arrow(terms))


def _row_table(id_type: pa.DataType, block: ScoredBlock) -> pa.Table:
    terms = dict(block.rows)
    ids = pa.array(terms.pop("id"), id_type)
    row, column = np.divmod(block.rated, CELL_BASE)
    cells = {"rated": lists(np.bincount(row, minlength=len(ids)), column.astype(np.int32))}
    if block.points["estimate"].ndim == 1:
        fields = [block.points[one.name].astype(one.type.to_pandas_dtype()) for one in HELD]
        entries = pa.StructArray.from_arrays(fields, fields=list(HELD))
        cells["held"] = lists(np.bincount(block.points["row"], minlength=len(ids)), entries)
    return pa.table({"id": ids} | terms_to_arrow(terms) | cells)


def _long_columns(packed: Packed, fitted: Fitted, example: Terms) -> DataFrame:
    columns = fitted.columns
    assert isinstance(columns, ShardedColumns) and packed.shard_ids is not None
    pending, kept = columns.pending, fitted.kept

    def read(batches: Batches) -> Iterator[tuple[int, pa.Table]]:
        for number, inbox in inboxes(batches):
            terms = pending(inbox[RESIDENT]).terms
            yield number, _column_table(inbox[IDS], terms["_index"], kept(terms))

    chunks = columns.to_shards.deliver(columns.chunks, packed.shard_ids)
    schema = _column_table(packed.column_ids, np.zeros(0, np.int32), example).schema
    tables = SparkBlocks[pa.Table](chunks, len(columns.to_shards), read)
    return blocks_to_frame(chunks.sparkSession, tables, lambda table: table, schema)


def build_tables(spark: SparkSession, packed: Packed, fit: Calibrated) -> Tables:
    row_table = partial(_row_table, packed.row_id_type)
    rows = blocks_to_frame(spark, fit.rows, row_table, row_table(fit.example).schema)
    tasks, long_columns = 0, None
    if isinstance(fit.rows, SparkBlocks):
        # Like MLlib's factors, the table stays cached: otherwise each use would repeat the fit.
        rows, tasks = caching.keep(rows), fit.rows.tasks
    if packed.shard_ids is None:
        columns = fit.fitted.kept(whole_terms(fit.fitted.columns))
    else:
        columns = fit.example.columns
        long_columns = caching.keep(_long_columns(packed, fit.fitted, columns))
    users_are_rows = long_columns is not None or packed.layout.users_are_rows
    return Tables(
        rows,
        packed.column_ids,
        columns,
        users_are_rows,
        long_columns=long_columns,
        even_tasks=tasks,
    )

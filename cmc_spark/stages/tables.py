"""The fitted user and item tables. The longer one is a DataFrame; the shorter one is in memory."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark.core.conformal.calibration import ScoredBlock
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.collection import Blocks, LocalBlocks
from cmc_spark.core.settings import Settings
from cmc_spark.stages import caching
from cmc_spark.stages.arrow import lists, terms_to_arrow, to_frame, to_numpy
from cmc_spark.stages.columns import hidden, id_text
from cmc_spark.stages.prepare.packing import Packed
from cmc_spark.stages.spark_blocks import blocks_to_frame


@dataclass(frozen=True)
class Tables:
    rows: DataFrame  # id, the terms, and `rated`: the positions of the row's observed columns
    column_ids: pa.Array
    columns: Terms
    users_are_rows: bool
    folder: str | None = None  # the saved model that `rows` reads from

    def sides(self, user: object, item: object) -> tuple:
        """The pair as (row, column); equally, a (row, column) pair as (user, item)."""
        return (user, item) if self.users_are_rows else (item, user)

    def id_names(self, settings: Settings) -> tuple[str, str]:
        """The caller's names for the row and column ids."""
        return self.sides(settings.user_col, settings.item_col)

    @property
    def row_widths(self) -> dict[str, int | None]:
        """Each row term's length, or None for a single number."""
        vectors = {name: term.shape[1] for name, term in self.columns.items() if term.ndim == 2}
        return {
            name: vectors.get(name) for name in self.rows.columns if name not in ("id", "rated")
        }

    def positions(self, ids: pa.Array) -> Array:
        """Where ids stand among the columns, or -1."""
        found = pc.index_in(ids.cast(pa.string()), self.column_ids.cast(pa.string()))
        return to_numpy(found.fill_null(-1))

    def column_table(self) -> pa.Table:
        index = np.arange(len(self.column_ids), dtype=np.int32)
        return pa.table({"id": self.column_ids, "index": index} | terms_to_arrow(self.columns))

    def known_ids(self) -> tuple[DataFrame, DataFrame]:
        """Of the users and the items, as text in a column `id`."""
        columns = to_frame(self.rows.sparkSession, pa.table({"id": self.column_ids}))
        return self.sides(*(one.select(F.col("id").cast("string")) for one in (self.rows, columns)))

    def without_observed(self, cells: DataFrame, settings: Settings) -> DataFrame:
        """The cells that the fit saw no rating of."""
        row, column = (id_text(cells, name) for name in self.id_names(settings))
        dictionary = to_frame(cells.sparkSession, self.column_table().select(["id", "index"]))
        text = F.col("id").cast("string")
        rated = self.rows.select(text.alias(hidden("row")), F.explode("rated").alias("index"))
        observed = rated.join(F.broadcast(dictionary), "index", "inner").select(
            hidden("row"), text.alias(hidden("column"))
        )
        matches = (row == F.col(hidden("row"))) & (column == F.col(hidden("column")))
        # Spark underestimates an exploded table, and would broadcast every rating.
        return cells.join(observed.hint("merge"), matches, "left_anti")


def _row_table(id_type: pa.DataType, n_columns: int, block: ScoredBlock) -> pa.Table:
    terms = dict(block.rows)
    ids = pa.array(terms.pop("id"), id_type)
    row, column = np.divmod(block.rated, n_columns)
    rated = lists(np.bincount(row, minlength=len(ids)), column.astype(np.int32))
    return pa.table({"id": ids} | terms_to_arrow(terms) | {"rated": rated})


def build_tables(
    spark: SparkSession, packed: Packed, scored: Blocks[ScoredBlock], columns: Terms
) -> Tables:
    row_table = partial(_row_table, packed.row_id_type, len(packed.column_ids))
    schema = scored.gather(lambda block: row_table(block).schema)[0]
    rows = blocks_to_frame(spark, scored, row_table, schema)
    if not isinstance(scored, LocalBlocks):
        # Like MLlib's factors, the table stays cached: otherwise each use would repeat the fit.
        rows = caching.keep(rows)
    return Tables(rows, packed.column_ids, columns, packed.users_are_rows)

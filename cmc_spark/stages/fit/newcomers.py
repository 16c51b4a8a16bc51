"""The parameters of users who arrive after the fit."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_type

from cmc_spark.core.conformal.predictor import Predictor, forecast_pairs
from cmc_spark.core.matrix.arrow import from_arrow, lists, to_arrow, to_numpy
from cmc_spark.core.matrix.block import CELL_BASE, Block
from cmc_spark.core.matrix.cells import Parameters, select, with_unseen
from cmc_spark.core.matrix.records import Array, Pairs
from cmc_spark.core.settings import Settings
from cmc_spark.core.training.newcomers import Newcomers
from cmc_spark.engine import runtime
from cmc_spark.engine.arrow import Batches, batches_of
from cmc_spark.stages.prepare.entries import Profile, select_entries
from cmc_spark.stages.prepare.indexing import by_text
from cmc_spark.stages.prepare.layout import LEAST_BLOCK_SIZE, block_count
from cmc_spark.stages.prepare.packing import pack_table
from cmc_spark.stages.score.grid import with_zero_parameters
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import HELD, Tables, held_lists


def _with_item_parameters(entries: DataFrame, items: DataFrame, tables: Tables) -> DataFrame:
    """Join entries to items that no task holds. Items that are the rows get a dummy index."""
    items = items.drop("rated", "held")
    items = items if "index" in items.columns else items.withColumn("index", F.lit(0))
    is_same = F.col("column").cast("string") == F.col("id").cast("string")
    filled = F.struct(*with_zero_parameters(tables, items)).alias("item")
    return entries.join(items, is_same, "left").select(*entries.columns, filled)


@dataclass(frozen=True)
class _Inference:
    """What a task needs to turn some users' ratings into rows of the table of new users."""

    newcomers: Newcomers
    predictor: Predictor  # without an audit's correction, as the fit's calibration entries are
    settings: Settings
    item_ids: pa.Array  # of the items in memory, as text
    items: Parameters  # with an unseen one's last
    blank_user: Parameters
    schema: pa.Schema

    def _item_parameters(
        self, table: pa.Table, ids: pa.Array, column: Array
    ) -> tuple[Parameters, Array]:
        """Return the rated items' parameters and indexes, with -1 for an unknown item."""
        if "item" not in table.schema.names:
            index = to_numpy(pc.index_in(ids.cast(pa.string()), self.item_ids).fill_null(-1))
            return select(self.items, index), index
        firsts = table["item"].take(np.unique(column, return_index=True)[1]).combine_chunks()
        parameters = from_arrow(pa.RecordBatch.from_struct_array(firsts))
        return parameters, parameters.pop("index")

    def _rated(self, block: Block, ids: pa.Array, index: Array) -> pa.Array:
        row, column = np.divmod(block.rated_cells(), CELL_BASE)
        is_known, by_index = index[column] >= 0, self.newcomers.orientation.is_rows("user")
        listed = pa.array(index.astype(np.int32)) if by_index else ids.cast(pa.string())
        lengths = np.bincount(row[is_known], minlength=block.n_rows)
        return lists(lengths, listed.take(column[is_known]))

    def _held(self, block: Block, users: Parameters, items: Parameters, index: Array) -> pa.Array:
        held, turn = block.calibration, self.newcomers.orientation.to_matrix
        pairs = Pairs(*turn(held.row, held.column), probability=held.probability)
        forecast = forecast_pairs(self.predictor, *turn(users, items), pairs)
        points = vars(forecast) | {"value": held.value, "column": index[held.column]}
        return held_lists(points, held.row, block.n_rows)

    def infer(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        if not (parts := [batch for batch in batches if batch.num_rows]):
            return
        table = pa.Table.from_batches(parts)
        ids, column = by_text(table["column"])
        items, index = self._item_parameters(table, ids, column)
        table = table.select([name for name in table.schema.names if name != "item"])
        block = pack_table(table, column, ids, [len(ids)], self.settings, 0)
        users = select(self.blank_user, np.zeros(block.n_rows, int))
        users |= self.newcomers.parameters(block, items, block.rows["group"] > 0)
        users["group"] = np.maximum(block.rows["group"] - 1, 0)
        n_held = np.bincount(block.calibration.row, minlength=block.n_rows)
        columns = [
            pa.array(block.rows["id"], self.schema[0].type),
            *to_arrow({name: users[name] for name in self.blank_user}).values(),
            self._rated(block, ids, index),
            self._held(block, users, items, index),
            lists(n_held, ids.cast(pa.string()).take(block.calibration.column)),
            block.rows["count"] + n_held,
            [json.dumps(block.duplicates), *[None] * (block.n_rows - 1)],
        ]
        table = pa.table(columns, self.schema.names).cast(self.schema)
        yield from batches_of(table, 0, block.n_rows)


def _with_draws(entries: DataFrame, tables: Tables) -> DataFrame:
    """Let a calibration rating that is given again calibrate again, and all others train."""
    names = "user", "item"
    held = tables.held_entries().select(
        *(F.col(one).cast("string") for one in names), "value", "odds"
    )
    held = held.toDF("held_user", "held_item", "held_value", "odds")
    is_same = [F.col(one).cast("string") == F.col(f"held_{one}") for one in names]
    joined = entries.join(held, [*is_same, F.col("value") == F.col("held_value")], "left")
    draws = {
        "draw": F.col("odds").isNotNull().cast("double"),
        "probability": 1 / (1 + F.col("odds")),
    }
    return joined.withColumns(draws).drop(*held.columns)


def _entries(tables: Tables, ratings: DataFrame, settings: Settings) -> DataFrame:
    entries = _with_draws(select_entries(ratings, settings, []), tables)
    entries = entries.withColumnsRenamed({"user": "row", "item": "column"})
    items = tables.orientation.from_matrix(tables.rows, tables.long_columns)[1]
    entries = entries if items is None else _with_item_parameters(entries, items, tables)
    # Packing carries a group for each row. Here it is one more for a user that the model has.
    known = tables.user_groups().withColumn("group", F.col("group") + 1)
    return entries.join(known, F.col("row").cast("string") == F.col("id"), "left").drop("id")


def infer_users(state: State, ratings: DataFrame, profile: Profile) -> DataFrame:
    """Return each user's id, parameters, `rated` known items, `held` entries and input's size.

    Items are listed by their index, or as text where they are the rows.
    """
    tables, settings, size = state.tables, profile.settings, profile.n_ratings
    entries, short = _entries(tables, ratings, settings), with_unseen(tables.columns)
    users_are_rows = tables.orientation.is_rows("user")
    names = tables.widths(tables.rows) if users_are_rows else tables.columns
    blank = {name: short.get(name, np.zeros(1, np.int32))[-1:] for name in names}
    blank |= {name: np.zeros((1, width), np.int32) for name, width in tables.row_widths.items()}
    schema = pa.schema(
        {"id": to_arrow_type(entries.schema["row"].dataType)}
        | {name: one.type for name, one in to_arrow(blank).items()}
        | {"rated": pa.list_(pa.int32() if users_are_rows else pa.string())}
        | {"held": pa.list_(HELD), "held_items": pa.list_(pa.string())}
        | {"given": pa.int64(), "notes": pa.string()}
    )
    newcomers = state.newcomers
    assert newcomers is not None
    task = _Inference(
        newcomers,
        replace(state.predictor, correction=None),
        settings,
        tables.column_ids.cast(pa.string()),
        short,
        blank,
        schema,
    )
    cores = runtime.parallelism(ratings.sparkSession)
    tasks = 1 if size < LEAST_BLOCK_SIZE else block_count(size, cores)
    return entries.repartition(tasks, "row").mapInArrow(task.infer, from_arrow_schema(schema))

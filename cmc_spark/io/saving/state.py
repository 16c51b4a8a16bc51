"""A model's state as Parquet tables and JSON. docs/format.md describes them."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from cmc_spark.core.matrix.arrow import from_arrow, to_arrow, whole
from cmc_spark.core.matrix.cells import select
from cmc_spark.core.migration import migrated_rows
from cmc_spark.core.saving import expected_rows, restored_parts, restored_settings
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import Batches, to_table
from cmc_spark.engine.columns import is_table
from cmc_spark.io.saving.inputs import expression_text, load_inputs, save_inputs
from cmc_spark.io.saving.persistence import literal
from cmc_spark.io.saving.tables import check_saved, read_small, write_saved
from cmc_spark.stages.prepare.given import Sources
from cmc_spark.stages.score.missing import list_missing
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import Tables, history_width


def save_state(state: State, settings: Settings, spark: SparkSession, path: str) -> dict:
    tables, sources = state.tables, state.sources
    probabilities = sources.probabilities
    if not (probabilities is None or is_table(probabilities) or isinstance(probabilities, str)):
        probabilities = expression_text(list_missing(state, settings), probabilities)
    given = {"probabilities": probabilities, "base": sources.base}
    inputs = save_inputs({k: one for k, one in given.items() if one is not None}, spark, path)

    long_side, short_side = tables.orientation.to_matrix("users", "items")
    metadata, small = state.saved()
    written = {
        long_side: tables.rows if tables.local_rows is None else tables.local_rows,
        short_side: tables.column_table() if tables.long_columns is None else tables.long_columns,
    }
    for name, parameters in small.items():
        index = np.arange(len(next(iter(parameters.values()))))
        written[name] = pa.table({"index": index} | to_arrow(parameters))
    counts = {name: write_saved(spark, one, f"{path}/{name}") for name, one in written.items()}
    return inputs | {
        "rowCounts": inputs["rowCounts"] | counts,
        "longerSide": long_side,
        "bothSidesLong": tables.long_columns is not None,
        **metadata,
        "baseColumn": sources.base_column,
        "givenColumns": list(sources.from_cells),
    }


def _migrated(rows: DataFrame) -> DataFrame:
    saved = to_arrow_schema(rows.schema).empty_table()
    schema = from_arrow_schema(migrated_rows(saved).schema)
    if schema.simpleString() == rows.schema.simpleString():
        return rows

    def migrate(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield from migrated_rows(pa.Table.from_batches([batch])).to_batches()

    return rows.mapInArrow(migrate, schema)


def load_state(spark: SparkSession, path: str, metadata: dict) -> tuple[State, Settings]:
    check_saved(spark, path, expected_rows(metadata))
    folder = literal(spark, path)

    def in_order(name: str) -> pa.Table:
        return read_small(spark, path, name).sort_by("index")

    small = {name: from_arrow(in_order(name), skip=("index",)) for name in metadata["tables"]}
    parts = restored_parts(metadata, small)
    orientation = parts.orientation
    long_columns = None
    if metadata.get("bothSidesLong"):
        long_columns = spark.read.parquet(f"{folder}/items")
        columns, size = to_table(long_columns.limit(1)), 0
    else:
        columns = in_order(orientation.to_matrix("users", "items")[1])
        size = columns.num_rows
    tables = Tables(
        rows=_migrated(spark.read.parquet(f"{folder}/{metadata['longerSide']}")),
        column_ids=whole(columns["id"])[:size],
        columns=select(from_arrow(columns, skip=("id", "index")), slice(size)),
        orientation=orientation,
        folder=folder,
        long_columns=long_columns,
        row_widths=history_width(parts.predictor),
    )
    sources = Sources(
        **load_inputs(spark, path, metadata),
        base_column=metadata["baseColumn"],
        from_cells=tuple(metadata["givenColumns"]),
    )
    return State(**parts.parts, tables=tables, sources=sources), restored_settings(metadata)

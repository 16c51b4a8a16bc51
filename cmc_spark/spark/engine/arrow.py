"""Between DataFrames and Arrow tables, on the driver and in tasks, under any Arrow settings."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from cmc_spark.spark.engine import runtime

Batches = Iterable[pa.RecordBatch]


def batches_of(
    table: pa.Table, start: int, stop: int, size: int = 100_000
) -> Iterator[pa.RecordBatch]:
    """Yield copies of a run of rows, since Spark can misread a list column that is a slice."""
    for first in range(start, stop, size):
        yield from table.take(np.arange(first, min(first + size, stop))).to_batches()


def to_frame(spark: SparkSession, table: pa.Table) -> DataFrame:
    """Return a DataFrame that carries the table in its plan, so it needs no cache."""

    def emit(seed: Batches) -> Iterator[pa.RecordBatch]:
        for _ in seed:
            yield from batches_of(table, 0, table.num_rows)

    return spark.range(0, 1, 1, 1).mapInArrow(emit, from_arrow_schema(table.schema))


def to_table(frame: DataFrame) -> pa.Table:
    """Collect a frame whose size the caller has bounded."""
    schema = to_arrow_schema(frame.schema)
    parts = [
        pa.Table.from_batches([batch]).cast(schema) for batch in runtime.collect_batches(frame)
    ]
    return pa.concat_tables([schema.empty_table(), *parts]).combine_chunks()


def tables_in(batches: Batches, by_batch: bool = True) -> Iterator[pa.Table]:
    """Yield a task's rows, batch by batch or all in one table, and never an empty table."""
    filled = (batch for batch in batches if batch.num_rows)
    groups = ([batch] for batch in filled) if by_batch else filter(None, [list(filled)])
    return map(pa.Table.from_batches, groups)


def map_tables(
    frame: DataFrame,
    function: Callable[[pa.Table], pa.Table],
    schema: pa.Schema,
    by_batch: bool = True,
) -> DataFrame:
    """Return what the function makes of a frame's batches, or of its whole partitions."""

    def apply(batches: Batches) -> Iterator[pa.RecordBatch]:
        for table in tables_in(batches, by_batch):
            yield from function(table).select(schema.names).cast(schema).to_batches()

    return frame.mapInArrow(apply, from_arrow_schema(schema))

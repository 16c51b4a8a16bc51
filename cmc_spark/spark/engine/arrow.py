"""Moving bounded tables between the driver and Spark, whatever the session's Arrow settings."""

from collections.abc import Iterable, Iterator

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

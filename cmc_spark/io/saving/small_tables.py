"""Parquet tables that the driver holds.

Where it can reach the files, no job is started for them.
"""

import io

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from cmc_spark.core.saving import incomplete
from cmc_spark.engine import runtime
from cmc_spark.engine.arrow import to_frame, to_table
from cmc_spark.io.files import data_files, locate
from cmc_spark.io.saving.persistence import literal

# A larger file is not passed through the JVM's gateway in one piece.
MAX_BYTES = 64 * 2**20


def write_small(spark: SparkSession, table: pa.Table, path: str) -> None:
    if runtime.is_connect(spark) or table.nbytes > MAX_BYTES:
        to_frame(spark, table).write.parquet(path)
        return
    # The types that Spark itself would write.
    table = table.cast(to_arrow_schema(from_arrow_schema(table.schema)))
    pq.write_table(table, buffer := io.BytesIO(), store_schema=False)
    (locate(spark, path) / "part-00000.parquet").write(buffer.getvalue())


def read_small(spark: SparkSession, path: str) -> pa.Table:
    files = [] if runtime.is_connect(spark) else data_files(locate(spark, path))
    if len(files) != 1 or files[0].size > MAX_BYTES:
        return to_table(spark.read.parquet(literal(spark, path)))
    try:
        return pq.ParquetFile(io.BytesIO(files[0].location.read())).read().combine_chunks()
    except pa.ArrowException as error:
        raise incomplete(path, error) from error

"""The Parquet tables of a saved model. Where the driver can reach the files, it starts no job."""

import io

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from cmc_spark.core.saving import check_rows, unreadable
from cmc_spark.engine import runtime
from cmc_spark.engine.arrow import to_frame, to_table
from cmc_spark.errors import first_line
from cmc_spark.io.counting import write_whole
from cmc_spark.io.files import LocalLocation, data_files, locate
from cmc_spark.io.saving.persistence import literal

# A larger file is not passed through the JVM's gateway in one piece.
MAX_BYTES = 64 * 2**20


def _count(spark: SparkSession, path: str) -> int:
    if runtime.is_connect(spark) or not isinstance(folder := locate(spark, path), LocalLocation):
        # With a schema, Spark counts a folder without files too.
        return spark.read.schema("unread int").parquet(literal(spark, path)).count()
    return sum(pq.read_metadata(one.location.shown).num_rows for one in data_files(folder))


def write_saved(spark: SparkSession, table: pa.Table | DataFrame, path: str) -> int:
    """Write a table, and return its number of rows."""
    if isinstance(table, pa.Table) and not (runtime.is_connect(spark) or table.nbytes > MAX_BYTES):
        # The types that Spark itself would write.
        typed = table.cast(to_arrow_schema(from_arrow_schema(table.schema)))
        pq.write_table(typed, buffer := io.BytesIO(), store_schema=False)
        (locate(spark, path) / "part-00000.parquet").write(buffer.getvalue())
        return typed.num_rows
    frame = to_frame(spark, table) if isinstance(table, pa.Table) else table
    return write_whole(
        frame, lambda one: one.write.parquet(path), lambda: _count(spark, path), path
    )


def check_saved(spark: SparkSession, path: str, expected: dict[str, int]) -> None:
    """Refuse a model unless each of these tables has that many rows."""
    for name, size in expected.items():
        try:
            found = _count(spark, f"{path}/{name}")
        except Exception as error:
            raise unreadable(path, name, first_line(error)) from error
        check_rows(path, name, found, size)


def read_small(spark: SparkSession, path: str, name: str) -> pa.Table:
    files = [] if runtime.is_connect(spark) else data_files(locate(spark, f"{path}/{name}"))
    if len(files) != 1 or files[0].size > MAX_BYTES:
        return to_table(spark.read.parquet(f"{literal(spark, path)}/{name}"))
    try:
        return pq.ParquetFile(io.BytesIO(files[0].location.read())).read().combine_chunks()
    except (pa.ArrowException, OSError) as error:
        raise unreadable(path, name, first_line(error)) from error

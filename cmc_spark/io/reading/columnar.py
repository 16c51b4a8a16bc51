"""Parquet, ORC and plain JSON Lines, by Spark's own readers."""

import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark.engine.columns import hidden
from cmc_spark.errors import InputError
from cmc_spark.io.files import FileInfo, Location
from cmc_spark.io.reading.partitions import FILE, Partitions, file_key

ROW_NUMBER = hidden("row_number")


def _footer(file: FileInfo) -> pa.Schema | None:
    """Spark reports a damaged file itself."""
    length = int.from_bytes(file.location.read(4, start=max(file.size - 8, 0)), "little")
    if length + 12 > file.size:
        return None
    try:
        return pq.read_schema(
            io.BytesIO(b"PAR1" + file.location.read(start=file.size - length - 8))
        )
    except (pa.ArrowException, OSError):
        return None


def pandas_index(file: FileInfo) -> str | dict | None:
    """Return the column that holds the index of a pandas frame, or the range that stands for it."""
    saved = (((schema := _footer(file)) and schema.metadata) or {}).get(b"pandas")
    levels = json.loads(saved).get("index_columns", []) if saved else []
    return levels[0] if len(levels) == 1 else None


def _refuse_half_floats(file: FileInfo) -> None:
    for field in _footer(file) or []:
        if pa.types.is_float16(field.type):
            raise InputError(
                f"Column {field.name!r} of {file.location.shown} is float16, which Spark cannot "
                "read. Save it as float32."
            )


def read_columnar(
    spark: SparkSession, location: Location, partitions: Partitions, kind: str, numbered: bool
) -> DataFrame:
    """Read Parquet or ORC. With `numbered`, one Parquet file gets its rows' ROW_NUMBER."""
    files = partitions.files
    if kind == "parquet":
        _refuse_half_floats(files[0])
    if partitions.is_read_by_spark and (location.exists() or not partitions.keys):
        frame = spark.read.load(location.literal if location.exists() else str(location), kind)
        if numbered and kind == "parquet" and len(files) == 1:
            return frame.withColumn(ROW_NUMBER, F.col("_metadata.row_index"))
        return frame
    paths = [one.location.literal for one in files]
    frame = spark.read.load(paths, kind, recursiveFileLookup=True)
    return partitions.attach(spark, frame.withColumn(FILE, file_key()))


def read_json_lines(spark: SparkSession, partitions: Partitions) -> DataFrame | None:
    """Read JSON Lines with Spark, or return None if some line is not plain JSON in UTF-8."""
    corrupt, paths = hidden("corrupt"), [one.location.literal for one in partitions.files]
    frame = spark.read.json(paths, columnNameOfCorruptRecord=corrupt, recursiveFileLookup=True)
    if corrupt in frame.columns:
        return None
    return partitions.attach(spark, frame.withColumn(FILE, file_key()))

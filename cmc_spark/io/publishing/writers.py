"""Writing a table of results."""

import re
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.io.counting import write_whole
from cmc_spark.io.files import LocalLocation, Location
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.columns import named

# What a spreadsheet would run as a formula. A plain signed number is none.
FORMULA = r"^(?![+-]?[0-9]+(\.[0-9]+)?$)(\s*[=+\-@]|[\t\r])"
_NESTED = T.ArrayType | T.MapType | T.StructType
_CSV = {
    "format": "csv",
    "header": True,
    "escape": '"',
    "multiLine": True,
    "ignoreLeadingWhiteSpace": False,
    "ignoreTrailingWhiteSpace": False,
}


def _as_csv(field: T.StructField, guard: bool) -> Column:
    column, name = named(field.name), field.name
    if isinstance(field.dataType, _NESTED):
        column = F.to_json(column)
    elif guard and isinstance(field.dataType, T.StringType):
        column = F.when(column.rlike(FORMULA), F.concat(F.lit("'"), column)).otherwise(column)
    return column.alias(f"'{name}" if guard and re.match(FORMULA, name) else name)


def _holds_files(folder: Location) -> bool:
    return any(not child.is_folder or _holds_files(child.location) for child in folder.children())


def write_table(frame: DataFrame, location: Location, output_format: str) -> tuple[DataFrame, int]:
    """Write as parquet, csv or raw-csv. Return what was written, as read back, and its length."""
    is_csv = output_format != "parquet"
    if is_csv:
        flat = frame.select(*(_as_csv(field, output_format == "csv") for field in frame.schema))
    else:
        flat = frame
    how: dict[str, Any] = _CSV if is_csv else {"format": "parquet"}
    # Some object stores list a killed attempt's folders for a while after they were deleted.
    mode = "error" if _holds_files(location) else "append"

    def write(rows: DataFrame) -> None:
        rows.write.save(str(location), mode=mode, **how)

    def read() -> DataFrame:
        return frame.sparkSession.read.load(location.literal, schema=flat.schema, **how)

    n_rows = write_whole(flat, write, lambda: read().count(), location.shown)
    if not is_csv:
        return read(), n_rows
    unnested = (
        F.from_json(named(field.name), field.dataType).alias(field.name)
        if isinstance(field.dataType, _NESTED)
        else named(field.name)
        for field in frame.schema
    )
    return read().toDF(*frame.columns).select(*unnested), n_rows


def check_shared(spark: SparkSession, location: Location) -> None:
    """Try a local path from the workers of a cluster, so that an unshared one costs no fit."""
    if isinstance(location, LocalLocation) and runtime.has_remote_workers(spark):
        size = 4 * runtime.parallelism(spark)
        try:
            write_table(spark.range(0, size, 1, size), location, "parquet")
        finally:
            location.delete()

"""Writing a table of results."""

import re

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.engine.columns import named
from cmc_spark.io.files import Location

# What a spreadsheet would run as a formula. A plain signed number is none.
FORMULA = r"^(?![+-]?[0-9]+(\.[0-9]+)?$)(\s*[=+\-@]|[\t\r])"
_NESTED = T.ArrayType | T.MapType | T.StructType
_CSV = {"header": "true", "escape": '"'}


def _as_csv(field: T.StructField, guard: bool) -> Column:
    column, name = named(field.name), field.name
    if isinstance(field.dataType, _NESTED):
        column = F.to_json(column)
    elif guard and isinstance(field.dataType, T.StringType):
        column = F.when(column.rlike(FORMULA), F.concat(F.lit("'"), column)).otherwise(column)
    return column.alias(f"'{name}" if guard and re.match(FORMULA, name) else name)


def _holds_files(folder: Location) -> bool:
    return any(not one.is_folder or _holds_files(one.location) for one in folder.children())


def write_table(frame: DataFrame, location: Location, output_format: str) -> DataFrame:
    """Write as parquet, csv or raw-csv, and return what was written, as read back."""
    spark = frame.sparkSession
    # Some object stores list a killed attempt's folders for a while after they were deleted.
    mode = "error" if _holds_files(location) else "append"
    if output_format == "parquet":
        frame.write.parquet(str(location), mode)
        return spark.read.schema(frame.schema).parquet(location.literal)
    flat = frame.select(*(_as_csv(field, output_format == "csv") for field in frame.schema))
    keep_blanks = {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False}
    flat.write.options(**_CSV, **keep_blanks).csv(str(location), mode)
    reader = spark.read.schema(flat.schema).options(**_CSV, multiLine=True)
    written = reader.csv(location.literal).toDF(*frame.columns)
    return written.select(
        *(
            F.from_json(named(one.name), one.dataType).alias(one.name)
            if isinstance(one.dataType, _NESTED)
            else named(one.name)
            for one in frame.schema
        )
    )

"""Matrix Market files. Ids are the row and column numbers, from 1."""

import io
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import scipy.io
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark.errors import InputError
from cmc_spark.io.files import FileInfo
from cmc_spark.io.reading.partitions import FILE
from cmc_spark.io.reading.text.delimited import read_delimited
from cmc_spark.io.reading.text.dialect import Dialect
from cmc_spark.io.reading.text.fields import SPACES, Splitter
from cmc_spark.io.reading.text.first_lines import FirstLines, first_bytes
from cmc_spark.local.checks import Check
from cmc_spark.spark.engine.arrow import to_frame
from cmc_spark.spark.engine.checks import run_checks
from cmc_spark.spark.engine.columns import number
from cmc_spark.spark.prepare.layout import MAX_IDS

MAX_ARRAY_BYTES = 64 * 2**20
# Every declared id gets a row in the model, so a side may have only so many beyond the entries.
MAX_UNRATED_IDS = 10_000_000


def _dense(spark: SparkSession, file: FileInfo) -> DataFrame:
    """Read the array form, which gives no positions, so that one reader must count through it."""
    data, path = first_bytes(file, MAX_ARRAY_BYTES), file.location.shown
    if len(data) == MAX_ARRAY_BYTES:
        raise InputError(f"{path} is over {MAX_ARRAY_BYTES:,} bytes. Save it in coordinate form.")
    try:
        matrix = scipy.io.mmread(io.BytesIO(data)).astype(float)
    except ValueError as error:
        raise InputError(f"{path} is malformed: {error}. Correct it.") from error
    row, column = np.indices(matrix.shape).reshape(2, -1) + 1
    return to_frame(spark, pa.table({"row": row, "column": column, "value": matrix.ravel()}))


def _position(name: str) -> Column:
    return F.when(F.col(name).rlike("^[0-9]{1,18}$"), F.col(name).cast("long")).alias(name)


def read_matrix_market(
    spark: SparkSession, files: list[FileInfo], first_lines: FirstLines, cached: ExitStack
) -> tuple[DataFrame, tuple[int, int]]:
    """Return a frame of row, column and value, and the declared shape."""
    path, banner = files[0].location.shown, first_lines.lines[0].lower().split()
    is_real = banner[3:] in (["real", "general"], ["integer", "general"], ["double", "general"])
    if len(files) > 1 or not is_real:
        raise InputError(
            f"{path} begins {first_lines.lines[0]!r:.100}. Give one Matrix Market file that is "
            "real or integer, and general: mirrored entries would show a fit its "
            "calibration ratings."
        )
    comments = next((n for n, line in enumerate(first_lines.lines) if line.lstrip()[0] != "%"), 0)
    sizes, is_dense = first_lines.lines[comments].split(), banner[2] == "array"
    if len(sizes) != 3 - is_dense or not all(size.isdecimal() for size in sizes):
        raise InputError(
            f"{path} has {first_lines.lines[comments]!r:.100} for its sizes. Correct it."
        )
    shape = int(sizes[0]), int(sizes[1])
    # The array form takes at least two bytes for each entry.
    n_entries = min(shape[0] * shape[1], MAX_ARRAY_BYTES // 2) if is_dense else int(sizes[2])
    is_overlong_array = is_dense and shape[0] * shape[1] > n_entries
    if max(shape) > min(n_entries + MAX_UNRATED_IDS, MAX_IDS) or is_overlong_array:
        raise InputError(
            f"{path} declares {shape[0]:,} x {shape[1]:,}. A side may have {MAX_UNRATED_IDS:,} "
            f"more ids than there are entries, and {MAX_IDS:,} in all; an array may have "
            f"{MAX_ARRAY_BYTES // 2:,} entries. Correct its size line, or give the entries as CSV."
        )
    if is_dense:
        return _dense(spark, files[0]), shape

    names = ["row", "column", "value"]
    dialect = Dialect(first_lines.encoding, Splitter(SPACES), names, comments + 1, numbers=(2,))
    entries = read_delimited(spark, files, dialect, cached).drop(FILE).toDF(*names)
    is_inside = _position("row").between(1, shape[0]) & _position("column").between(1, shape[1])
    problem = f"a position outside its {shape[0]:,} x {shape[1]:,} matrix"
    outside = Check(~F.coalesce(is_inside, F.lit(False)), problem, "Positions count from 1.")
    count = run_checks(entries, path, [outside], names)["rows"]
    if count != int(sizes[2]):
        raise InputError(
            f"{path} declares {int(sizes[2]):,} entries but has {count:,}. Copy it again, or "
            "correct its size line."
        )
    value = number(entries, "value").alias("value")
    return entries.select(_position("row"), _position("column"), value), shape

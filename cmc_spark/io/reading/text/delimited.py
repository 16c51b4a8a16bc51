"""Reading delimited files into a DataFrame, having refused any malformed line."""

from contextlib import ExitStack
from functools import partial

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.errors import InputError, counted
from cmc_spark.io.files import FileInfo
from cmc_spark.io.reading.text import fields, parser
from cmc_spark.io.reading.text.dialect import Dialect
from cmc_spark.io.reading.text.head import compression

MAX_WHOLE_BYTES = 256 * 2**20
_QUOTING = 'Quote a field as "a ""b"" c", or name the right --delimiter.'
REMEDIES = {
    parser.UNDECODABLE: "Name the file's encoding, such as --encoding windows-1252.",
    parser.TOO_LONG: "That is the limit; check the file's line breaks.",
    parser.WRONG_WIDTH: "Correct it, name the right --delimiter, or pass a title by --skip-lines.",
    parser.NOT_A_NUMBER: (
        "Correct it, or leave it empty to mark it missing. For decimal commas use --decimal comma, "
        "and for labels --score categorical."
    ),
    parser.OTHER_HEADER: "Give all files the same columns in the same order, or narrow the path.",
    parser.DAMAGED: "Copy the file again.",
    fields.OPEN_QUOTE: _QUOTING,
    fields.STRAY_QUOTE: _QUOTING,
}


def _source(spark: SparkSession, files: list[FileInfo], whole: bool) -> DataFrame:
    paths, path = [one.location.literal for one in files], F.col("_metadata.file_path")
    # Without this, Spark takes folders such as day=1 for partition columns.
    reader = spark.read.option("recursiveFileLookup", True)
    frame = reader.format("binaryFile").load(paths) if whole else reader.text(paths)
    return frame.select(
        path.alias("path"),
        F.xxhash64(path).alias("file"),
        (F.col("_metadata.file_block_start") == 0).alias("from_start"),
        F.col("content" if whole else "value").cast("binary").alias("content"),
    )


def _needs_whole_files(files: list[FileInfo], dialect: Dialect) -> bool:
    extension = compression(files[0].location.read(16)) or ""
    is_ascii_based = "\n,".encode(dialect.encoding).endswith(b"\n,")
    return not (is_ascii_based and files[0].location.name.endswith(extension))


def read_delimited(
    spark: SparkSession, files: list[FileInfo], dialect: Dialect, cached: ExitStack
) -> DataFrame:
    """Text columns field_0, field_1 and so on. Plain files are split across tasks."""
    largest = max(files, key=lambda one: one.size)
    fits_whole = largest.size <= MAX_WHOLE_BYTES
    whole = _needs_whole_files(files, dialect)
    if whole and not fits_whole:
        raise InputError(
            f"{largest.location.shown} cannot be split, and is over {MAX_WHOLE_BYTES:,} bytes. "
            "Convert it to UTF-8, and give a compressed file its extension."
        )
    while True:
        source = _source(spark, files, whole)
        parse = partial(parser.parse_files if whole else parser.parse_lines, dialect)
        schema = from_arrow_schema(parser.parsed_schema(dialect))
        parsed = source.drop("path").mapInArrow(parse, schema).persist()
        cached.callback(parsed.unpersist)
        malformed = parsed.where(F.col("problem").isNotNull()).groupBy("problem")
        example = F.first(F.struct("file", "line")).alias("example")
        found = {row.problem: row for row in malformed.agg(F.count("*"), example).head(100)}
        if not found:
            return parsed.drop("problem", "line", "file")
        # An open quote may hold a line break, which only a reader of the whole file can tell.
        if whole or not fits_whole or fields.OPEN_QUOTE not in found:
            break
        whole = True
    causes_first = (parser.UNDECODABLE, parser.OTHER_HEADER, *found)
    problem, count, (file, line) = next(found[one] for one in causes_first if one in found)
    path = source.where(F.col("file") == file).select("path").head(1)[0][0]
    raise InputError(
        f"Found {counted(count, 'malformed line')} with {problem}, for example in "
        f"{path.removeprefix('file:')}: {line!r}. {REMEDIES[problem]}"
    )

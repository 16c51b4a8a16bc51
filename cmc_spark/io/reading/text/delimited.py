"""Reading delimited files into a DataFrame, having refused any malformed line."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.errors import InputError, counted
from cmc_spark.io.files import FileInfo
from cmc_spark.io.reading.partitions import FILE, file_key
from cmc_spark.io.reading.text import fields, objects, parser, tasks
from cmc_spark.io.reading.text.detection import BLOCK_HEADING
from cmc_spark.io.reading.text.dialect import Dialect
from cmc_spark.io.reading.text.first_lines import compression
from cmc_spark.spark.engine import caching

logger = logging.getLogger("cmc_spark")

MAX_WHOLE_BYTES = 256 * 2**20
_QUOTING = 'Quote a field as "a ""b"" c", or name the right --quotes or --delimiter.'
REMEDIES = {
    parser.UNDECODABLE: "Name the file's encoding, such as --encoding windows-1252.",
    parser.TOO_LONG: "That is the limit; check the file's line breaks.",
    parser.WRONG_WIDTH: "Correct it, name the right --delimiter, or pass a title by --skip-lines.",
    parser.NOT_A_NUMBER: (
        "Correct it, or leave it empty to mark it missing. For decimal commas use --decimal comma, "
        "for labels --score categorical, and for a row of units --skip-rows 1."
    ),
    parser.OTHER_HEADER: "Give all files the same columns in the same order, or narrow the path.",
    parser.DAMAGED: "Copy the file again.",
    parser.SWALLOWS: "Say which it is: --quotes none for plain text, or --quotes rfc4180.",
    parser.NO_HEADING: "Give every file the same layout, or narrow the path.",
    objects.NOT_AN_OBJECT: "Give one object for each rating: on a line each, or in one array.",
    fields.OPEN_QUOTE: _QUOTING,
    fields.STRAY_QUOTE: _QUOTING,
}


def _source(spark: SparkSession, files: list[FileInfo], whole: bool) -> DataFrame:
    paths, path = [file.location.literal for file in files], F.col("_metadata.file_path")
    # Without this, Spark takes folders such as day=1 for partition columns.
    reader = spark.read.option("recursiveFileLookup", True)
    frame = reader.format("binaryFile").load(paths) if whole else reader.text(paths)
    return frame.select(
        path.alias("path"),
        file_key().alias("file"),
        F.col("_metadata.file_block_start").alias("start"),
        F.col("content" if whole else "value").cast("binary").alias("content"),
    )


def _needs_whole_files(files: list[FileInfo], dialect: Dialect) -> bool:
    extension = compression(files[0].location.read(16)) or ""
    is_ascii_based = "\n,".encode(dialect.encoding).endswith(b"\n,")
    is_splittable = is_ascii_based and files[0].location.name.endswith(extension)
    return not is_splittable or dialect.is_array or dialect.layout == "matrix"


def _headings_in_force(source: DataFrame) -> dict[tuple[int, int], str]:
    """Return, for each split, the last "item:" of the splits before it."""
    heading = F.regexp_extract(F.col("content").cast("string"), BLOCK_HEADING, 1)
    numbered = source.select(
        "file", "start", heading.alias("id"), F.monotonically_increasing_id().alias("n")
    )
    last = F.max_by("id", F.when(F.col("id") != "", F.col("n")))
    headings = {}
    latest: dict[int, str] = {}
    # One row for each split.
    for file, start, found in sorted(
        map(tuple, numbered.groupBy("file", "start").agg(last).collect())
    ):
        if file in latest:
            headings[file, start] = latest[file]
        latest |= {file: found} if found else {}
    return headings


def _parse(
    spark: SparkSession, files: list[FileInfo], dialect: Dialect, whole: bool, cached: ExitStack
) -> tuple[DataFrame, dict[str, Row]]:
    """Return the parsed rows, and each kind of fault with its count and an example."""
    source = _source(spark, files, whole).drop("path")
    headings = _headings_in_force(source) if dialect.layout == "blocks" and not whole else {}
    parse = (
        partial(tasks.parse_files, dialect)
        if whole
        else partial(tasks.parse_lines, dialect, headings)
    )
    parsed = source.mapInArrow(parse, from_arrow_schema(parser.parsed_schema(dialect)))
    if caching.is_supported(spark):
        cached.callback(parsed.persist().unpersist)
    malformed = parsed.where(F.col("problem").isNotNull()).groupBy("problem")
    figures = F.count("*"), F.first(F.struct("file", "line")), F.max(F.col("line").rlike(r'["\\]'))
    found = {row.problem: row for row in malformed.agg(*figures).head(100)}
    if found and caching.is_supported(spark):
        parsed.unpersist()
    return parsed.drop("problem", "line").withColumnRenamed("file", FILE), found


def _refusal(spark: SparkSession, files: list[FileInfo], found: dict[str, Row]) -> InputError:
    causes_first = (parser.UNDECODABLE, parser.OTHER_HEADER, *found)
    problem, count, (file, line), _ = next(found[cause] for cause in causes_first if cause in found)
    path = _source(spark, files, True).where(F.col("file") == file).select("path").head(1)[0][0]
    return InputError(
        f"Found {counted(count, 'malformed line')} with {problem}, for example in "
        f"{path.removeprefix('file:')}: {line!r}. {REMEDIES[problem]}"
    )


def read_delimited(
    spark: SparkSession, files: list[FileInfo], dialect: Dialect, cached: ExitStack
) -> DataFrame:
    """Return text columns field_0, field_1 and so on, and FILE. Tasks split plain files."""
    largest, whole = max(files, key=lambda file: file.size), _needs_whole_files(files, dialect)
    fits_whole, faults = largest.size <= MAX_WHOLE_BYTES, []
    if whole and not fits_whole:
        raise InputError(
            f"{largest.location.shown} cannot be split, and is over {MAX_WHOLE_BYTES:,} bytes. "
            "Give it in UTF-8 with a line per rating, and with its extension if it is compressed."
        )
    if dialect.layout == "matrix" and len(files) > 1:
        raise InputError("--layout matrix numbers the rows of one file. Join the files into one.")
    # The first quote may lie beyond the sample, so the whole file has the last word.
    for quotes in (dialect.splitter.quotes, *dialect.other_quotes):
        tried = replace(dialect, splitter=replace(dialect.splitter, quotes=quotes))
        parsed, found = _parse(spark, files, tried, whole, cached)
        # An open quote may hold a line break, which only a reader of the whole file can tell.
        if fields.OPEN_QUOTE in found and fits_whole and not whole and quotes != "none":
            parsed, found = _parse(spark, files, tried, True, cached)
        if not found:
            if quotes != fields.QUOTES[0] and dialect.is_quoting_guessed:
                logger.info("%s is read as with --quotes %s", largest.location.shown, quotes)
            return parsed
        faults.append(found)
        if not any(has_quote for *_, has_quote in faults[0].values()):
            break
    raise _refusal(spark, files, faults[0])

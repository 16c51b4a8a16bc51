"""Parquet, ORC and plain JSON Lines, by Spark's own readers."""

import logging
from dataclasses import replace
from functools import reduce

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from cmc_spark.errors import InputError
from cmc_spark.io.files import FileInfo, Location
from cmc_spark.io.reading import parquet
from cmc_spark.io.reading.names import Wanted
from cmc_spark.io.reading.partitions import FILE, Partitions, file_key
from cmc_spark.spark.engine.columns import hidden, named
from cmc_spark.spark.prepare.ids import id_value, session_spelling

logger = logging.getLogger("cmc_spark")

ROW_NUMBER = hidden("row_number")


def _read_alike(
    spark: SparkSession,
    partitions: Partitions,
    footer: parquet.Footer | None,
    needed: list[str],
    numbered: bool,
) -> DataFrame:
    """Read Parquet files that have the same columns."""
    files, reader = partitions.files, spark.read.option("recursiveFileLookup", True)
    is_odd = footer is not None and not footer.is_known_to_spark
    schema = parquet.readable_schema(footer, files[0], needed) if footer and is_odd else None
    if (
        footer
        and schema
        and spark.version < "4"
        and any(leaf[2] == "FLOAT16" for leaf in footer.leaves)
    ):
        frame = parquet.read_by_arrow(spark, files, schema)
    else:
        frame = (reader.schema(schema) if schema else reader).parquet(
            *(file.location.literal for file in files)
        )
        frame = frame.withColumns(
            {FILE: file_key()} | ({ROW_NUMBER: F.col("_metadata.row_index")} if numbered else {})
        )
    if footer and schema:
        frame = frame.select(*(footer.converted(name).alias(name) for name in frame.columns))
    return partitions.attach(spark, frame)


def _in_common_type(frame: DataFrame, name: str, kinds: set[T.DataType], is_id: bool) -> Column:
    """Convert a column to a type that holds every file's values as they are."""
    if all(isinstance(kind, T.IntegralType) for kind in kinds):
        return named(name).cast("long")
    if is_id:
        return id_value(frame, name, session_spelling(frame.sparkSession)).cast("string")
    is_numeric = all(isinstance(kind, T.NumericType | T.BooleanType) for kind in kinds)
    return named(name).cast("double" if is_numeric else "string")


def _united(parts: list[DataFrame], files: list[FileInfo], wanted: Wanted) -> DataFrame:
    """Join the rows of files whose columns differ, each of which must have the wanted ones."""
    names = [
        wanted.find(part.columns, file.location.shown)
        for part, file in zip(parts, files, strict=True)
    ]
    first = {role: name for found in reversed(names) for role, name in found.items()}
    for n, (found, file) in enumerate(zip(names, files, strict=True)):
        for role in first.keys() - found.keys():
            raise InputError(
                f"{file.location.shown} has no column {first[role]!r}, as other files have; its "
                f"own are {parts[n].columns[:20]}. Give the column one name in all, or narrow the "
                "path."
            )
        if renamed := {found[role]: name for role, name in first.items() if found[role] != name}:
            logger.info("%s: reading the columns %s", file.location.shown, renamed)
            parts[n] = parts[n].withColumnsRenamed(renamed)
    kinds: dict[str, set[T.DataType]] = {}
    for field in (field for part in parts for field in part.schema):
        kinds.setdefault(field.name, set()).add(field.dataType)
    ids = first.get("user_col"), first.get("item_col")
    parts = [
        part.withColumns(
            {
                k: _in_common_type(part, k, kinds[k], k in ids)
                for k in part.columns
                if len(kinds[k]) > 1
            }
        )
        for part in parts
    ]
    return reduce(lambda united, other: united.unionByName(other, allowMissingColumns=True), parts)


def read_parquet(
    spark: SparkSession, location: Location, partitions: Partitions, wanted: Wanted, is_matrix: bool
) -> DataFrame:
    """Read a file or a folder. One file of a matrix gets its rows' positions as ROW_NUMBER."""
    groups = parquet.alike_files(spark, partitions.files)
    numbered = is_matrix and len(partitions.files) == 1
    is_plain = len(groups) == 1 and (groups[0][0] is None or groups[0][0].is_known_to_spark)
    if (
        is_plain
        and not numbered
        and partitions.is_read_by_spark
        and (location.exists() or not partitions.keys)
    ):
        return spark.read.parquet(location.literal if location.exists() else str(location))
    parts = []
    for footer, files in groups:
        names = footer.schema.names if footer else []
        needed = names if is_matrix else list(wanted.find(names, files[0].location.shown).values())
        parts.append(_read_alike(spark, replace(partitions, files=files), footer, needed, numbered))
    return (
        parts[0] if len(parts) == 1 else _united(parts, [files[0] for _, files in groups], wanted)
    )


def refuse_renamed_ratings(frame: DataFrame, files: list[FileInfo], wanted: Wanted) -> None:
    """Look for a file without any rating, in a frame with the column FILE."""
    rating = wanted.find(frame.columns, files[0].location.shown).get("rating_col")
    if len(files) == 1 or rating is None:
        return
    names = [name for name in frame.columns if name != FILE]
    filled = (
        F.bool_or(F.coalesce(named(name).cast("string") != "", F.lit(False))).alias(f"_{n}")
        for n, name in enumerate(names)
    )
    by_file = frame.groupBy(FILE).agg(*filled).toDF(FILE, *names)
    kinds = by_file.groupBy(*map(named, names)).agg(F.min(FILE).alias(FILE)).head(1_000)
    for kind in (kind for kind in kinds if not kind[rating]):
        listing = frame.sparkSession.read.format("binaryFile").load(
            [file.location.literal for file in files], recursiveFileLookup=True
        )
        path = (
            listing.where(file_key() == kind[FILE])
            .select("path")
            .head(1)[0][0]
            .removeprefix("file:")
        )
        finding = f"{path} has no value in the column {rating!r}"
        if own := [
            k for k in names if kind[k] and not any(kind[k] for kind in kinds if kind[rating])
        ]:
            raise InputError(
                f"{finding}, but has {own[0]!r}, which the others lack. Give the ratings one name "
                "in all files, or narrow the path."
            )
        logger.warning("%s. If it names its ratings otherwise, they are not read.", finding)


def read_orc(spark: SparkSession, partitions: Partitions, wanted: Wanted) -> DataFrame:
    paths = [file.location.literal for file in partitions.files]
    frame = spark.read.orc(paths, mergeSchema=True, recursiveFileLookup=True)
    frame = frame.withColumn(FILE, file_key())
    refuse_renamed_ratings(frame, partitions.files, wanted)
    return partitions.attach(spark, frame)


def _unwrapped(field: T.StructField) -> Column:
    """Return a column without MongoDB's wrappers, such as {"$oid": ...} or {"$numberInt": ...}."""
    column, kind = named(field.name), field.dataType
    while (
        isinstance(kind, T.StructType)
        and all(key.startswith("$") for key in kind.names)
        and kind.names
    ):
        column, kind = F.coalesce(*map(column.getField, kind.names)), kind[0].dataType
    return column.alias(field.name)


def read_json_lines(
    spark: SparkSession, partitions: Partitions, wanted: Wanted
) -> DataFrame | None:
    """Read JSON Lines with Spark, or return None if some line is not plain JSON in UTF-8."""
    corrupt, paths = hidden("corrupt"), [file.location.literal for file in partitions.files]
    frame = spark.read.json(paths, columnNameOfCorruptRecord=corrupt, recursiveFileLookup=True)
    if corrupt in frame.columns:
        return None
    frame = frame.select(*map(_unwrapped, frame.schema), file_key().alias(FILE))
    refuse_renamed_ratings(frame, partitions.files, wanted)
    return partitions.attach(spark, frame)

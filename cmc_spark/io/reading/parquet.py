"""Parquet files by their footers: types that Spark does not know, and files that differ."""

import io
import json
import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_schema

from cmc_spark.errors import InputError
from cmc_spark.io.files import FileInfo, LocalLocation
from cmc_spark.io.reading.partitions import FILE, file_key
from cmc_spark.io.reading.text.delimited import MAX_WHOLE_BYTES
from cmc_spark.spark.engine.arrow import Batches, batches_of
from cmc_spark.spark.engine.columns import named, uuid_text

logger = logging.getLogger("cmc_spark")

MAX_REMOTE_FOOTERS = 200
_KNOWN_TO_SPARK = {
    "NONE",
    "STRING",
    "INT",
    "DECIMAL",
    "DATE",
    "TIMESTAMP",
    "JSON",
    "BSON",
    "ENUM",
    "UNKNOWN",
}
# How Spark takes the types that Arrow's own mapping refuses, or maps otherwise.
_STORED_AS = {
    pa.uint8(): T.ShortType(),
    pa.uint16(): T.IntegerType(),
    pa.uint32(): T.LongType(),
    pa.uint64(): T.DecimalType(20),
    pa.null(): T.IntegerType(),
    **{pa.duration(unit): T.LongType() for unit in ("s", "ms", "us", "ns")},
}


def _kind(leaf: pq.ColumnSchema) -> str:
    kind = json.loads(leaf.logical_type.to_json())
    if kind["Type"] == "Timestamp" and kind["timeUnit"] == "nanoseconds":
        return "NANOS"
    return (
        "DECIMAL256"
        if kind.get("precision", 0) > 38
        else kind["Type"].upper().replace("NULL", "UNKNOWN")
    )


@dataclass(frozen=True)
class Footer:
    schema: pa.Schema
    leaves: tuple[tuple[str, str, str], ...]  # each one's path, physical type and logical kind

    @classmethod
    def of(cls, file: FileInfo) -> "Footer | None":
        """Read a file's footer. Spark reports a damaged file itself."""
        length = int.from_bytes(file.location.read(4, start=max(file.size - 8, 0)), "little")
        if length + 12 > file.size:
            return None
        try:
            found = pq.read_metadata(
                io.BytesIO(b"PAR1" + file.location.read(start=file.size - length - 8))
            )
        except (pa.ArrowException, OSError):
            return None
        leaves = tuple((field.path, field.physical_type, _kind(field)) for field in found.schema)
        return cls(found.schema.to_arrow_schema(), leaves)

    @property
    def is_known_to_spark(self) -> bool:
        return all(kind in _KNOWN_TO_SPARK for *_, kind in self.leaves)

    def kinds_of(self, name: str) -> set[str]:
        own = (
            leaf
            for leaf in self.leaves
            if leaf[0] == name
            or (leaf[0].startswith(f"{name}.") and leaf[0] not in self.schema.names)
        )
        return {physical if physical == "INT96" else kind for _, physical, kind in own}

    def spark_type(self, field: pa.Field) -> T.DataType | None:
        """Return the type as which Spark can read a column, if there is one."""
        kinds, kind = self.kinds_of(field.name), field.type
        special = {"NANOS": T.LongType(), "UUID": T.BinaryType(), "INT96": T.TimestampType()}
        if not pa.types.is_nested(kind) and (found := kinds & special.keys()):
            return special[found.pop()]
        with suppress(Exception):  # the versions of PySpark refuse a type with different errors
            if kinds <= _KNOWN_TO_SPARK:
                kind = kind.value_type if pa.types.is_dictionary(kind) else kind
                return _STORED_AS.get(kind) or from_arrow_type(kind, prefer_timestamp_ntz=True)
        return None

    def converted(self, name: str) -> Column:
        kinds = self.kinds_of(name)
        if kinds == {"NANOS"}:
            start = (
                "timestamp_seconds(0)"
                if self.schema.field(name).type.tz
                else "TIMESTAMP_NTZ '1970-01-01'"
            )
            microseconds = F.call_function("div", named(name), F.lit(1000))
            return F.expr(start) + microseconds * F.expr("INTERVAL '0.000001' SECOND")
        return uuid_text(named(name)) if kinds == {"UUID"} else named(name)


def pandas_index(file: FileInfo) -> str | dict | None:
    """Return the column that holds the index of a pandas frame, or the range that stands for it."""
    saved = (((footer := Footer.of(file)) and footer.schema.metadata) or {}).get(b"pandas")
    levels = json.loads(saved).get("index_columns", []) if saved else []
    return levels[0] if len(levels) == 1 else None


def alike_files(
    spark: SparkSession, files: list[FileInfo]
) -> list[tuple[Footer | None, list[FileInfo]]]:
    """Group files by their columns, since Spark would take every file's from one."""
    if len(files) > MAX_REMOTE_FOOTERS and not isinstance(files[0].location, LocalLocation):
        # Spark's tasks merge the footers faster than the driver fetches them. Files that differ
        # then clash, or have more columns than the first or the last one.
        with suppress(Exception):
            merged = spark.read.parquet(
                *(file.location.literal for file in files),
                mergeSchema=True,
                recursiveFileLookup=True,
            ).columns
            ends = [Footer.of(file) for file in (files[0], files[-1])]
            if all(footer and footer.schema.names == merged for footer in ends):
                return [(ends[0], files)]
    groups: dict[object, tuple[Footer | None, list[FileInfo]]] = {}
    with ThreadPoolExecutor(16) as pool:
        for file, footer in zip(files, pool.map(Footer.of, files), strict=True):
            key = footer and (footer.leaves, tuple(footer.schema.types))
            groups.setdefault(key, (footer, []))[1].append(file)
    return list(groups.values())


def readable_schema(footer: Footer, file: FileInfo, needed: list[str]) -> T.StructType:
    fields = []
    for field in footer.schema:
        kind = footer.spark_type(field)
        shown = "float16" if pa.types.is_float16(field.type) else field.type
        if kind is not None:
            fields.append(T.StructField(field.name, kind))
        elif field.name in needed:
            raise InputError(
                f"Column {field.name!r} of {file.location.shown} is {shown}, which Spark cannot "
                "read. Save it as float32, an integer or text."
            )
        else:
            logger.info("column %r is left out: Spark cannot read %s", field.name, shown)
    return T.StructType(fields)


def read_by_arrow(spark: SparkSession, files: list[FileInfo], schema: T.StructType) -> DataFrame:
    """Read each file whole in a task, with a column FILE. Spark 3 opens no file with a float16."""
    if (largest := max(files, key=lambda file: file.size)).size > MAX_WHOLE_BYTES:
        raise InputError(
            f"{largest.location.shown} has a float16 column, which Spark 3 cannot pass over in a "
            f"file of over {MAX_WHOLE_BYTES:,} bytes. Save it without, or in smaller files."
        )
    wanted = to_arrow_schema(schema)

    def read(batches: Batches) -> Iterator[pa.RecordBatch]:
        for row in (row for batch in batches for row in batch.to_pylist()):
            table = pq.read_table(io.BytesIO(row["content"]), columns=wanted.names).cast(wanted)
            table = table.append_column(FILE, pa.repeat(row[FILE], len(table)))
            yield from batches_of(table, 0, len(table))

    reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
    whole = reader.load([file.location.literal for file in files]).select(
        "content", file_key().alias(FILE)
    )
    return whole.mapInArrow(read, T.StructType([*schema, T.StructField(FILE, T.LongType())]))

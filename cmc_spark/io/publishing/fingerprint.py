"""Telling whether two runs were asked the same thing."""

import hashlib
import json
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from cmc_spark.io.files import LocalLocation
from cmc_spark.io.reading.readers import input_files, whole_table

# Larger or remote files are known by name, size and time, so that a repeat ends at once.
MAX_HASHED_BYTES = 2**30


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def content_digest(spark: SparkSession, path: str) -> str:
    if (table := whole_table(spark, path)) is not None:
        row_hash = F.xxhash64(F.to_json(F.struct("*"))).cast("decimal(38,0)")
        return digest(str(tuple(table.agg(F.count("*"), F.sum(row_hash)).head(1)[0])))
    files, marks = input_files(spark, path), []
    is_small = sum(file.size for file in files) <= MAX_HASHED_BYTES
    for other in files:
        if is_small and isinstance(other.location, LocalLocation):
            with other.location.path.open("rb") as file:
                # Partition folders such as day=1 are part of the data.
                partitions = [part for part in other.location.path.parts if "=" in part]
                marks.append(f"{partitions} {hashlib.file_digest(file, 'sha256').hexdigest()}")
        else:
            marks.append(f"{other.location} {other.size} {other.modified}")
    return digest(sorted(marks))

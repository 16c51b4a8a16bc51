"""Columns that a table keeps in the names of its folders, such as item=0042."""

import re
from dataclasses import dataclass
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark.errors import InputError
from cmc_spark.io.files import FileInfo, Location
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.engine.columns import hidden

FILE = hidden("file")
_NULL = "__HIVE_DEFAULT_PARTITION__"
# Values that Spark's own inference of types leaves as they are.
_INFERRED_WHOLE = (r"0|-?[1-9]\d{0,17}", r"\d{4}-\d\d-\d\d", r"(?![\d.+-]).*")


def file_key() -> Column:
    return F.xxhash64(F.col("_metadata.file_path"))


def _values(folders: list[str]) -> dict[str, str | None]:
    pairs = (_pair(name) for name in folders if "=" in name[1:])
    return {key: None if value == _NULL else value for key, value in pairs}


def _pair(name: str) -> tuple[str, str]:
    key, _, value = name.partition("=")
    return unquote(key), unquote(value)


@dataclass(frozen=True)
class Partitions:
    files: list[FileInfo]
    depth: int  # of the folder that was given, or of the last one before a glob

    @classmethod
    def of(cls, location: Location, files: list[FileInfo]) -> "Partitions":
        while not location.exists():
            location = location.parent
        return cls(files, len(_segments(str(location))))

    def _folders(self, path: str) -> list[str]:
        return _segments(path)[self.depth : -1]

    @property
    def by_file(self) -> list[dict[str, str | None]]:
        return [_values(self._folders(str(file.location))) for file in self.files]

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(key for values in self.by_file for key in values))

    @property
    def is_read_by_spark(self) -> bool:
        """Tell whether Spark would find every file, and keep every value as it is written."""
        keys, by_file = self.keys, self.by_file
        folders = (self._folders(str(file.location)) for file in self.files)
        if any([_pair(name)[0] for name in folder if "=" in name] != keys for folder in folders):
            return False
        if any(len(self._folders(str(file.location))) != len(keys) for file in self.files):
            return False
        return all(
            any(
                all(
                    re.fullmatch(form, values[key] or "")
                    for values in by_file
                    if values[key] is not None
                )
                for form in _INFERRED_WHOLE
            )
            for key in keys
        )

    def attach(self, spark: SparkSession, frame: DataFrame) -> DataFrame:
        """Return the frame with text columns from the folders, in place of its column FILE."""
        keys = [key for key in self.keys if key.lower() not in map(str.lower, frame.columns)]
        if not keys:
            return frame.drop(FILE)
        for file, values in zip(self.files, self.by_file, strict=True):
            if absent := [key for key in keys if key not in values]:
                raise InputError(
                    f"{file.location.shown} lies in no folder {absent[0]}=..., as the other files "
                    "do. Move it into one, or narrow the path."
                )
        reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
        listing = reader.load([file.location.literal for file in self.files])
        listed = to_table(listing.select(file_key().alias(FILE), "path"))
        found = [_values(self._folders(path)) for path in listed["path"].to_pylist()]
        columns = {key: pa.array([value[key] for value in found], pa.string()) for key in keys}
        table = to_frame(spark, pa.table({FILE: listed[FILE]} | columns))
        return frame.join(F.broadcast(table), FILE, "left").drop(FILE)


def _segments(path: str) -> list[str]:
    return [part for part in path.split("/") if part]

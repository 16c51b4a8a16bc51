"""A saved stage's directory through Spark. Where the driver can reach the files, no job starts."""

import io
import json
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from cmc_spark.io.counting import write_whole
from cmc_spark.io.files import LocalLocation, Location, data_files, locate
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.arrow import to_frame, to_table

# A larger file is not passed through the JVM's gateway in one piece.
MAX_BYTES = 64 * 2**20


@dataclass(frozen=True)
class SparkFolder:
    spark: SparkSession
    shown: str

    def _location(self, name: str) -> Location | None:
        """Return a part of the directory, or None under Connect, which has no file system."""
        return None if runtime.is_connect(self.spark) else locate(self.spark, self.shown) / name

    @property
    def literal(self) -> str:
        """Return the path as Spark's readers take it, which would expand a pattern."""
        return (
            self.shown if runtime.is_connect(self.spark) else locate(self.spark, self.shown).literal
        )

    def metadata(self) -> dict | None:
        try:
            if (folder := self._location("metadata")) is None:
                texts = [row[0] for row in self.spark.read.text(f"{self.shown}/metadata").head(1)]
            else:
                parts = (child.location for child in folder.children())
                texts = [part.read() for part in parts if part.name.startswith("part-")]
            metadata = json.loads(texts[0])
        except (AnalysisException, IndexError, json.JSONDecodeError, UnicodeDecodeError):
            return None
        return metadata if isinstance(metadata, dict) else None

    def write_metadata(self, metadata: dict) -> None:
        text = json.dumps(metadata, allow_nan=False)
        if (folder := self._location("metadata")) is None:
            to_frame(self.spark, pa.table({"line": [text]})).write.text(f"{self.shown}/metadata")
        else:
            (folder / "part-00000").write(text + "\n")

    def count(self, name: str) -> int:
        if isinstance(folder := self._location(name), LocalLocation):
            return sum(
                pq.read_metadata(file.location.shown).num_rows for file in data_files(folder)
            )
        # With a schema, Spark counts a folder without files too.
        return self.spark.read.schema("unread int").parquet(f"{self.literal}/{name}").count()

    def frame(self, name: str) -> DataFrame:
        return self.spark.read.parquet(f"{self.literal}/{name}")

    def table(self, name: str) -> pa.Table:
        files = [] if (folder := self._location(name)) is None else data_files(folder)
        if len(files) != 1 or files[0].size > MAX_BYTES:
            return to_table(self.frame(name))
        return pq.ParquetFile(io.BytesIO(files[0].location.read())).read().combine_chunks()

    def write(self, name: str, table: pa.Table | DataFrame) -> int:
        """Write a table, and return its number of rows."""
        folder, path = self._location(name), f"{self.shown}/{name}"
        if isinstance(table, pa.Table) and folder is not None and table.nbytes <= MAX_BYTES:
            # The types that Spark itself would write.
            typed = table.cast(to_arrow_schema(from_arrow_schema(table.schema)))
            pq.write_table(typed, buffer := io.BytesIO(), store_schema=False)
            (folder / "part-00000.parquet").write(buffer.getvalue())
            return typed.num_rows
        frame = to_frame(self.spark, table) if isinstance(table, pa.Table) else table
        return write_whole(
            frame, lambda rows: rows.write.parquet(path), lambda: self.count(name), path
        )

"""pyspark.ml's writer and reader for our stages: versioned JSON beside Parquet tables."""

import json
import time
import uuid
from collections.abc import Callable
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.ml.util import MLReader, MLWriter
from pyspark.sql import SparkSession

from cmc_spark import __version__
from cmc_spark.core.saving import FORMAT_VERSION, checked_metadata, incomplete
from cmc_spark.engine import runtime
from cmc_spark.engine.arrow import to_frame
from cmc_spark.engine.shipping import ship_package
from cmc_spark.errors import InputError
from cmc_spark.io.faults import naming_storage_faults
from cmc_spark.io.files import locate


def _class_path(stage_class: type) -> str:
    return f"{stage_class.__module__}.{stage_class.__name__}"


def literal(spark: SparkSession, path: str) -> str:
    return path if runtime.is_connect(spark) else locate(spark, path).literal


def read_metadata(spark: SparkSession, path: str) -> dict | None:
    try:
        if runtime.is_connect(spark):
            texts = [row[0] for row in spark.read.text(f"{path}/metadata").head(1)]
        else:
            parts = (locate(spark, path) / "metadata").children()
            texts = [one.location.read() for one in parts if one.location.name.startswith("part-")]
        metadata = json.loads(texts[0])
    except (AnalysisException, IndexError, json.JSONDecodeError, UnicodeDecodeError):
        return None
    return metadata if isinstance(metadata, dict) else None


class Writer(MLWriter):
    """`save_parts` writes the stage's tables under a path and returns what else the JSON holds.

    A stage that was loaded from `source` and saved over it gets to `reload` from the new files.
    """

    def __init__(
        self,
        stage: Any,
        save_parts: Callable[[SparkSession, str], dict],
        source: str | None = None,
        reload: Callable[[str], None] = lambda path: None,
    ) -> None:
        super().__init__()
        self._stage, self._save_parts = stage, save_parts
        self._source, self._reload = source, reload

    @naming_storage_faults()
    def save(self, path: str) -> None:
        spark, path = self.sparkSession, str(path)
        if runtime.is_connect(spark):
            self._clear_through_spark(spark, path)
            self.saveImpl(path)
            return
        target = locate(spark, path)
        if target.is_file() or target.children():
            self._check_replaceable(spark, path)
        # The stage may be reading from the path that it replaces, which a failure must not harm.
        staged, old = (target.parent / f"{target.name}.{uuid.uuid4().hex[:8]}.tmp" for _ in "12")
        try:
            self.saveImpl(str(staged))
            if target.exists():
                target.rename(old)
            staged.rename(target)
            old.delete()
        finally:
            staged.delete()
        if self._source == target.literal:
            self._reload(path)

    def _check_replaceable(self, spark: SparkSession, path: str) -> None:
        if not self.shouldOverwrite:
            raise InputError(
                f"{path} already exists. Replace it by write().overwrite().save(path)."
            )
        if "class" not in (read_metadata(spark, path) or {}):
            raise InputError(f"{path} is not a saved model, so it is not replaced. Choose another.")

    def _clear_through_spark(self, spark: SparkSession, path: str) -> None:
        """Connect has no file system, but an overwriting write empties a directory."""
        try:
            files = spark.read.format("binaryFile").load(path, recursiveFileLookup=True)
            if files.select("path").isEmpty():
                return
        except AnalysisException:
            return
        self._check_replaceable(spark, path)
        if (self._source or "").rstrip("/") == path.rstrip("/"):
            raise InputError(f"The model still reads from {path}. Save it to another path.")
        spark.range(0).selectExpr("'' AS line").write.mode("overwrite").text(path)

    def saveImpl(self, path: str) -> None:
        spark, stage = self.sparkSession, self._stage
        values = {one.name: stage.getOrDefault(one) for one in stage.params if stage.isSet(one)}
        plain = {k: one for k, one in values.items() if isinstance(one, str | int | float | list)}
        metadata = {
            "class": _class_path(type(stage)),
            "timestamp": round(time.time() * 1000),
            "sparkVersion": spark.version,
            "uid": stage.uid,
            "paramMap": plain,
            "defaultParamMap": {},
            "formatVersion": FORMAT_VERSION,
            "cmcSparkVersion": __version__,
        } | self._save_parts(spark, path)
        # Written last: a directory without it is no model.
        text = json.dumps(metadata, allow_nan=False)
        if runtime.is_connect(spark):
            to_frame(spark, pa.table({"line": [text]})).write.text(f"{path}/metadata")
        else:
            (locate(spark, path) / "metadata" / "part-00000").write(text + "\n")


class Reader(MLReader):
    def __init__(self, stage_class: type, build: Callable[[SparkSession, str, dict], Any]) -> None:
        super().__init__()
        self._class, self._build = stage_class, build

    @naming_storage_faults()
    def load(self, path: str) -> Any:
        spark, path = self.sparkSession, str(path)
        ship_package(spark)
        metadata = read_metadata(spark, path)
        metadata = checked_metadata(metadata, path, _class_path(self._class))
        try:
            stage = self._build(spark, path, metadata)
        except AnalysisException as error:
            cause = str(error).splitlines()[0]
            raise incomplete(path, cause) from error
        return stage._resetUid(metadata["uid"])

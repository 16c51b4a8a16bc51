"""pyspark.ml's writer and reader for our stages: versioned JSON beside Parquet tables."""

from collections.abc import Callable
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.ml.util import MLReader, MLWriter
from pyspark.sql import SparkSession

from cmc_spark.errors import InputError, first_line
from cmc_spark.io.faults import naming_storage_faults
from cmc_spark.io.files import locate
from cmc_spark.io.publishing.swap import settled, swapping, visible_names
from cmc_spark.io.saving.folder import SparkFolder
from cmc_spark.local.saving.format import SavedStage, checked_metadata, incomplete, stamps
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.shipping import ship_package


def class_path(stage_class: type) -> str:
    return f"{stage_class.__module__}.{stage_class.__name__}"


class Writer(MLWriter):
    """`save_parts` writes the stage's tables under a path and returns what else the JSON holds.

    A stage that was loaded from `source` and saved over it gets to `reload` from the new files.
    """

    def __init__(
        self,
        stage: Any,
        save_parts: Callable[[SparkFolder], dict],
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
        # The stage may be reading from the path that it replaces, which a failure must not harm.
        with swapping(target) as swap:
            if visible_names(target):
                self._check_replaceable(spark, path)
            swap.discard()
            try:
                self.saveImpl(str(swap.staged))
                swap.publish()
            finally:
                swap.discard()
        if self._source == target.literal:
            self._reload(path)

    def _check_replaceable(self, spark: SparkSession, path: str) -> None:
        if not self.shouldOverwrite:
            raise InputError(
                f"{path} already exists. Replace it by write().overwrite().save(path)."
            )
        if "class" not in (SparkFolder(spark, path).metadata() or {}):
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
        folder, stage = SparkFolder(self.sparkSession, path), self._stage
        values = stage._given_values()
        plain = {
            name: value
            for name, value in values.items()
            if isinstance(value, str | int | float | list)
        }
        metadata = {
            "class": class_path(type(stage)),
            "sparkVersion": folder.spark.version,
            "uid": stage.uid,
            "paramMap": plain,
            "defaultParamMap": {},
        }
        # Written last: a directory without it is no model.
        folder.write_metadata(metadata | stamps() | self._save_parts(folder))


class Reader(MLReader):
    """Reads a stage that was saved under one of some classes' paths."""

    def __init__(
        self, classes: tuple[str, ...], build: Callable[[SparkFolder, SavedStage], Any]
    ) -> None:
        super().__init__()
        self._classes, self._build = classes, build

    @naming_storage_faults()
    def load(self, path: str) -> Any:
        ship_package(self.sparkSession)
        if not runtime.is_connect(self.sparkSession):
            settled(locate(self.sparkSession, str(path)))
        folder = SparkFolder(self.sparkSession, str(path))
        saved = SavedStage(folder, checked_metadata(folder, self._classes))
        saved.check_whole()
        try:
            stage = self._build(folder, saved)
        except AnalysisException as error:
            raise incomplete(folder.shown, first_line(error)) from error
        return stage._resetUid(saved.metadata["uid"])

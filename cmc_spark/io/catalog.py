"""Catalog tables, which a path names as table:db.name."""

import logging
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from cmc_spark.errors import InputError, first_line
from cmc_spark.io.counting import write_whole
from cmc_spark.io.publishing.swap import Swap
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.columns import quoted

logger = logging.getLogger("cmc_spark")
PREFIX = "table:"
_PART = r"`[^`]+`|[^.`]+"
# Marks a table as written by us, and as whole.
_PROPERTY = "cmc_spark.status"


def is_table_path(path: str | None) -> bool:
    return path is not None and path.startswith(PREFIX)


def identifier(path: str, suffix: str = "") -> str:
    """Return the table's name with every part quoted, so that it stays a name in any statement."""
    name = path.removeprefix(PREFIX)
    if not re.fullmatch(rf"({_PART})(\.({_PART})){{0,2}}", name):
        raise InputError(f"{path!r} is no table's name. Write it as table:database.name.")
    *namespace, last = (part.strip("`") for part in re.findall(_PART, name))
    return ".".join(map(quoted, [*namespace, last + suffix]))


def read_table(spark: SparkSession, path: str) -> DataFrame:
    try:
        frame = spark.table(identifier(path))
        _ = frame.schema  # Connect analyses only when asked
    except AnalysisException as error:
        raise InputError(
            f"Spark's catalog has no {path}. Check the name, and that Spark is set up for your "
            "metastore."
        ) from error
    _name_skipped_lines(spark, path)
    return frame


def _properties(spark: SparkSession, name: str) -> dict[str, str]:
    return {row[0]: row[1] for row in spark.sql(f"SHOW TBLPROPERTIES {name}").head(10_000)}


def _name_skipped_lines(spark: SparkSession, path: str) -> None:
    properties = {}
    with suppress(AnalysisException):  # a view may have none
        properties = _properties(spark, identifier(path))
    for name, value in properties.items():
        if re.fullmatch(r"skip\.(header|footer)\.line\.count", name) and value.strip() != "0":
            logger.warning(
                "%s has %s=%s, which Spark ignores, so those lines are read as rows. Give the "
                "table's folder as the path, or a view without them.",
                path,
                name,
                value,
            )


@dataclass(frozen=True)
class TableOutput(Swap):
    """A table appears whole, so any that has the name is a whole result."""

    spark: SparkSession
    path: str

    def _name(self, stage: str = "") -> str:
        return identifier(self.path, stage and f"_cmc_{stage}")

    def _exists(self, stage: str = "") -> bool:
        return self.spark.catalog.tableExists(self._name(stage))

    def _drop(self, stage: str) -> None:
        statement = f"DROP TABLE IF EXISTS {self._name(stage)}"
        try:
            # Iceberg keeps the files otherwise, and some catalogs do not know the word.
            self.spark.sql(f"{statement} PURGE")
        except Exception:
            self.spark.sql(statement)

    def _write(self, frame: DataFrame, stage: str) -> None:
        """Write a table, which appears together with the mark that we wrote it."""
        writer = frame.writeTo(self._name(stage)).tableProperty(_PROPERTY, "succeeded")
        if provider := runtime.setting(self.spark, "spark.sql.sources.default"):
            writer = writer.using(provider)
        if not self._exists(stage):
            writer.create()
            return
        try:
            writer.replace()  # in one step on Iceberg and Delta
        except AnalysisException:
            self._drop(stage)
            writer.create()

    def _write_whole(self, frame: DataFrame, stage: str) -> None:
        def count() -> int:
            return self.spark.table(self._name(stage)).count()

        write_whole(frame, partial(self._write, stage=stage), count, self.path)

    def _renamed(self, source: str, target: str) -> bool:
        """Glue cannot rename, and other catalogs than Spark's own replace in one step."""
        if len(re.findall(_PART, self._name())) > 2 and not self._name().startswith(
            "`spark_catalog`"
        ):
            return False
        try:
            self.spark.sql(f"ALTER TABLE {self._name(source)} RENAME TO {self._name(target)}")
        except Exception:
            return False
        return True

    def _move(self, source: str, target: str) -> None:
        if not self._exists(target) and self._renamed(source, target):
            return
        try:
            self._write_whole(self.spark.table(self._name(source)), target)
        except InputError:
            self._drop(target)  # it lacks rows, and would pass for whole
            raise

    def move_aside(self) -> None:
        if self._exists():
            self._move("", "old")

    def move_in(self) -> None:
        self._move("new", "")

    def has_arrived(self) -> bool:
        return self._exists()

    def move_back(self) -> None:
        if self._exists("old"):
            self._move("old", "")

    def drop_old(self) -> None:
        self._drop("old")

    def check(self, overwrite: bool, inputs: list[str]) -> None:
        """Before any work: whether the table may be replaced, and can be written."""
        try:
            self.settle()
            self._write(self.spark.range(0).toDF("probe"), "new")
            self.discard()
        except Exception as error:
            raise InputError(
                f"Spark cannot write {self.path}: {first_line(error)} Check that its catalog and "
                "database exist, and that you may create tables there."
            ) from error
        if not self._exists():
            return
        if not overwrite:
            raise InputError(f"{self.path} already exists. Replace it with --overwrite.")
        is_input = self.path.lower() in map(str.lower, inputs)
        if is_input or _PROPERTY not in _properties(self.spark, self._name()):
            cause = "is an input" if is_input else "was not written by cmc-spark"
            raise InputError(f"{self.path} {cause}, so it is not replaced. Choose another.")

    def stage(self, frame: DataFrame) -> DataFrame:
        try:
            self._write_whole(frame, "new")
        except AnalysisException as error:
            raise InputError(f"Spark cannot write {self.path}: {first_line(error)}") from error
        return self.spark.table(self._name("new"))

    def discard(self) -> None:
        self._drop("new")

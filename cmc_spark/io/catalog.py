"""Catalog tables, which a path names as table:db.name."""

import re
from dataclasses import dataclass

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from cmc_spark.errors import InputError
from cmc_spark.stages.columns import quoted

PREFIX = "table:"
_PART = r"`[^`]+`|[^.`]+"
# Marks a table as written by us, and as whole.
_PROPERTY = "cmc_spark.status"


def is_table_path(path: str | None) -> bool:
    return path is not None and path.startswith(PREFIX)


def identifier(path: str, suffix: str = "") -> str:
    """The table's name with every part quoted, so that it stays a name in any statement."""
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
    return frame


@dataclass(frozen=True)
class TableOutput:
    """Written under another name and then renamed, so that a failure leaves the old table whole."""

    spark: SparkSession
    path: str

    def _name(self, stage: str = "") -> str:
        return identifier(self.path, stage and f"_cmc_{stage}")

    def _exists(self, stage: str = "") -> bool:
        return self.spark.catalog.tableExists(self._name(stage))

    def _rename(self, source: str, target: str) -> None:
        self.spark.sql(f"ALTER TABLE {self._name(source)} RENAME TO {self._name(target)}")

    def check(self, overwrite: bool, inputs: list[str]) -> None:
        if self._exists("old") and not self._exists():
            self._rename("old", "")
        if not self._exists():
            return
        if not overwrite:
            raise InputError(f"{self.path} already exists. Replace it with --overwrite.")
        properties = self.spark.sql(f"SHOW TBLPROPERTIES {self._name()}").head(10_000)
        is_input = self.path.lower() in map(str.lower, inputs)
        if is_input or _PROPERTY not in (row[0] for row in properties):
            cause = "is an input" if is_input else "was not written by cmc-spark"
            raise InputError(f"{self.path} {cause}, so it is not replaced. Choose another.")

    def stage(self, frame: DataFrame) -> DataFrame:
        try:
            frame.write.mode("overwrite").saveAsTable(self._name("new"))
        except AnalysisException as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"Spark cannot write {self.path}: {cause}") from error
        return self.spark.table(self._name("new"))

    def discard(self) -> None:
        self.spark.sql(f"DROP TABLE IF EXISTS {self._name('new')}")

    def publish(self) -> None:
        done = f"SET TBLPROPERTIES ('{_PROPERTY}' = 'succeeded')"
        self.spark.sql(f"ALTER TABLE {self._name('new')} {done}")
        self.spark.sql(f"DROP TABLE IF EXISTS {self._name('old')}")
        if self._exists():
            self._rename("", "old")
        self._rename("new", "")
        self.spark.sql(f"DROP TABLE IF EXISTS {self._name('old')}")

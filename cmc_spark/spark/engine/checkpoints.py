"""Tables without their lineage, and deleting the files that hold them."""

import atexit
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from cmc_spark.spark.engine import runtime

# Is given what deletes each new checkpoint. Lazy results may read one until the process ends.
_DELETE_LATER: ContextVar[Callable[..., Any]] = ContextVar("delete_later", default=atexit.register)


def _deleter(spark: SparkSession, folder: str) -> Callable[[], None]:
    found = runtime.hadoop_path(spark, folder)

    def delete() -> None:
        with suppress(Exception):  # the JVM may have gone
            if found:
                found[0].delete(found[1], True)

    return delete


def checkpoint(frame: DataFrame, is_lasting: bool = False) -> DataFrame:
    """Compute a frame and drop its lineage. A lasting one outlives `passing`.

    It goes to the checkpoint directory, or else to two executors where Spark can arrange that.
    """
    spark = frame.sparkSession
    if runtime.can_checkpoint(spark):
        # Uncached, Spark would compute it once more to write it.
        try:
            stored = frame.persist().checkpoint()
        finally:
            frame.unpersist()
        if folder := runtime.checkpoint_folder(stored):
            (atexit.register if is_lasting else _DELETE_LATER.get())(_deleter(spark, folder))
        return stored
    if spark.version < "4":
        return frame.persist() if runtime.is_connect(spark) else frame.localCheckpoint()
    is_alone = runtime.setting(spark, "spark.master").startswith("local")
    level = StorageLevel.MEMORY_AND_DISK if is_alone else StorageLevel.MEMORY_AND_DISK_2
    return frame.localCheckpoint(True, level)


@contextmanager
def passing() -> Iterator[None]:
    """Delete the checkpoints that are written within, at the end."""
    with ExitStack() as deletions:
        deletions.callback(_DELETE_LATER.reset, _DELETE_LATER.set(deletions.callback))
        yield


@contextmanager
def directory(spark: SparkSession, path: str) -> Iterator[None]:
    """Keep checkpoints in a folder of their own under the path, which goes at the end."""
    delete = _deleter(spark, runtime.set_checkpoint_directory(spark, path))
    try:
        yield
    finally:
        delete()

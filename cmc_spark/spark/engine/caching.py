"""Keeping tables on the cluster, apart from their sources, until their last user is gone."""

import logging
import re
import threading
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

from pyspark.sql import DataFrame, SparkSession

from cmc_spark.errors import InputError, first_line
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.checkpoints import checkpoint

logger = logging.getLogger("cmc_spark")

T = TypeVar("T")
RESTARTS = 2
SOURCE_CHANGED = "The input changed while it was read."


def _refusal(spark: SparkSession) -> str | None:
    """Return what Spark says against a cache. Only Connect servers are known to refuse one."""
    try:
        if runtime.is_connect(spark):
            spark.range(7, 8).persist().unpersist()
    except Exception as error:
        return first_line(error)
    return None


def is_supported(spark: SparkSession) -> bool:
    return _refusal(spark) is None


def require(spark: SparkSession) -> None:
    if cause := _refusal(spark):
        raise InputError(
            f"This fit must cache tables, which serverless Spark refuses ({cause:.200}). Fit on a "
            "cluster. Here, the default model fits up to a million ratings, and saved models score."
        )


def working(frame: DataFrame) -> DataFrame:
    """Return the frame, cached at its first use for the length of a fit."""
    is_connect = runtime.is_connect(frame.sparkSession)
    return (frame if is_connect else runtime.detached(frame)).persist()


def keep(frame: DataFrame, rests_on_checkpoints: bool = False) -> DataFrame:
    """Compute and cache a frame, cut from its source, from which a write would refresh it."""
    spark = frame.sparkSession
    if runtime.is_connect(spark):
        return checkpoint(frame)
    if rests_on_checkpoints and runtime.can_checkpoint(spark):
        frame = checkpoint(frame, is_lasting=True)
    kept = working(frame)
    try:
        kept.count()
    except BaseException:
        kept.unpersist()
        raise
    return kept


def shuffled(frame: DataFrame, *keys: str) -> DataFrame:
    """Compute a frame once, into shuffle files. Spark redoes lost ones, and deletes unused ones."""
    if runtime.is_connect(frame.sparkSession):
        return checkpoint(frame)
    return runtime.detached(frame.repartition(*keys))


def of_one_reading(work: Callable[[DataFrame], T], source: DataFrame) -> T:
    """Run the work, and again on a cached copy of the source if that changed between two reads."""
    try:
        return work(source)
    except Exception as error:
        if SOURCE_CHANGED not in str(error):
            raise
    logger.info("The input changed while it was read. Starting again, on a cached copy of it.")
    kept = keep(source)
    try:
        return work(kept)
    finally:
        kept.unpersist()


def surviving_lost_checkpoints(work: Callable[[], T]) -> T:
    """Run the work, and again if it loses every copy of a checkpoint, which has no lineage."""
    for _ in range(RESTARTS):
        try:
            return work()
        except Exception as error:
            if not re.search(r"Checkpoint block \S+ not found", str(error)):
                raise
            logger.warning(
                "Lost executors held the only copies of a table. Starting again. With a "
                "checkpoint directory, the fit would go on."
            )
    return work()


class SharedTables:
    """Kept tables, freed when the last of their leases ends."""

    def __init__(self, frames: Iterable[DataFrame] = (), also: "Lease | None" = None) -> None:
        self._frames, self._also = list(frames), also
        self._leases, self._lock = 0, threading.RLock()

    def lease(self) -> "Lease":
        with self._lock:
            self._leases += 1
        return Lease(self)

    def _end_lease(self) -> None:
        with self._lock:
            self._leases -= 1
            if self._leases:
                return
            frames, self._frames, self._also = self._frames, [], None
        for frame in frames:
            with suppress(Exception):  # Spark may have stopped
                frame.unpersist()


class Lease:
    """Ends with `end`, or when nothing refers to it."""

    def __init__(self, tables: SharedTables) -> None:
        self.tables = tables
        self.end = weakref.finalize(self, tables._end_lease)
        self.end.atexit = False

"""Everything that touches `sparkContext` or the JVM, each with its path for Spark Connect."""

import gc
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark.errors import InputError


def is_connect(spark: SparkSession) -> bool:
    return type(spark).__module__.startswith("pyspark.sql.connect")


def parallelism(spark: SparkSession) -> int:
    """Return the cores that are live. Managed clusters allow thousands more than they ever have."""
    if is_connect(spark):
        # A client cannot ask, but a range has one partition per core.
        numbers = spark.range(2**16).select(F.spark_partition_id().alias("number"))
        return numbers.agg(F.max("number")).head(1)[0][0] + 1
    return spark.sparkContext.defaultParallelism


def may_grow(spark: SparkSession) -> bool:
    """Tell whether waiting tasks bring more executors."""
    return str(spark.conf.get("spark.dynamicAllocation.enabled", "false")).lower() == "true"


def can_cut_lineage(spark: SparkSession) -> bool:
    return not is_connect(spark) or spark.version >= "4"


def collect_garbage(spark: SparkSession) -> None:
    gc.collect()
    if not is_connect(spark):
        cast(Any, spark._jvm).System.gc()


def collect_batches(frame: DataFrame) -> list[pa.RecordBatch]:
    """Collect a frame through Arrow, since `collect` pickles bytes as text, many times slower."""
    source: Any = frame
    if hasattr(type(frame), "toArrow"):
        return source.toArrow().to_batches()
    # Spark 3.5 can do the same, but only for its own `toPandas`.
    if is_connect(frame.sparkSession):
        client = source.sparkSession.client
        return client.to_table(source._plan.to_proto(client))[0].to_batches()
    return source._collect_as_arrow()


def can_checkpoint(spark: SparkSession) -> bool:
    if is_connect(spark):
        return bool(spark.conf.get("spark.checkpoint.dir", None))
    return spark.sparkContext.getCheckpointDir() is not None


def detached(frame: DataFrame) -> DataFrame:
    """Return the same rows under a plan that names no source.

    Lost partitions can still be recomputed.
    """
    spark, plan = frame.sparkSession, cast(Any, frame._jdf)
    session: Any = spark._jsparkSession
    rows = plan.queryExecution().toRdd()
    return DataFrame(session.internalCreateDataFrame(rows, plan.schema(), False), spark)


def checkpoint(frame: DataFrame) -> DataFrame:
    """Compute a frame and drop its lineage.

    It goes to the checkpoint directory, or else to two executors where Spark can arrange that.
    """
    spark = frame.sparkSession
    if can_checkpoint(spark):
        # Uncached, Spark would compute it once more to write it.
        try:
            return frame.persist().checkpoint()
        finally:
            frame.unpersist()
    if spark.version < "4":
        return frame.persist() if is_connect(spark) else frame.localCheckpoint()
    is_alone = spark.conf.get("spark.master", "").startswith("local")  # type: ignore[union-attr]
    level = StorageLevel.MEMORY_AND_DISK if is_alone else StorageLevel.MEMORY_AND_DISK_2
    return frame.localCheckpoint(True, level)


def add_python_file(spark: SparkSession, path: str) -> None:
    if is_connect(spark):
        spark.addArtifacts(path, pyfile=True)
    else:
        spark.sparkContext.addPyFile(path)


def has_remote_workers(spark: SparkSession) -> bool:
    return is_connect(spark) or not re.match(r"local($|\[)", spark.sparkContext.master or "")


def als_cache_releaser(spark: SparkSession) -> Callable[[], None]:
    """Call before `ALS.fit`; the result frees the factors that the fit leaves cached."""
    if is_connect(spark):
        return lambda: None  # the server frees a model once the client drops it
    context: Any = spark.sparkContext._jsc
    before = set(context.getPersistentRDDs().keys())

    def release() -> None:
        for number, cached in context.getPersistentRDDs().items():
            if number not in before and cached.name() in ("userFactors", "itemFactors"):
                cached.unpersist(False)

    return release


def column_as_sql(frame: DataFrame, column: Column) -> str | None:
    """Return SQL text for a column of the frame, where the session can tell."""
    if is_connect(frame.sparkSession):
        return None
    plan: Any = frame.select(column.alias("value"))._jdf
    return plan.queryExecution().analyzed().expressions().head().child().sql()


def hadoop_path(spark: SparkSession, path: str) -> tuple[Any, Any] | None:
    """Return Hadoop's file system and qualified Path, or None under Connect."""
    if is_connect(spark):
        return None
    session: Any = spark
    unqualified = session._jvm.org.apache.hadoop.fs.Path(path)
    system = unqualified.getFileSystem(session._jsparkSession.sessionState().newHadoopConf())
    return system, system.makeQualified(unqualified)


def read_stream(spark: SparkSession, stream: Any, limit: int) -> bytes:
    """Read up to `limit` bytes of a Java stream, on any Java version."""
    jvm: Any = spark._jvm
    io = jvm.org.apache.commons.io
    return io.IOUtils.toByteArray(io.input.BoundedInputStream(stream, limit))


def launch_settings() -> dict[str, str]:
    """Return what spark-submit was given. Under it the JVM already runs, so this only connects."""
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()
    return dict(SparkConf().getAll())


def has_own_logging() -> bool:
    """Tell whether the JVM that spark-submit started was given a log4j configuration."""
    from pyspark import SparkContext

    jvm: Any = SparkContext._jvm
    loader = jvm.java.lang.Thread.currentThread().getContextClassLoader()
    names = ("log4j2.configurationFile", "log4j.configurationFile")
    return any(map(jvm.java.lang.System.getProperty, names)) or any(
        loader.getResource(f"log4j2.{kind}") is not None for kind in ("properties", "xml")
    )


def task_progress(spark: SparkSession) -> tuple[int, int]:
    """Count the finished tasks and all tasks of the stages that are running."""
    if is_connect(spark):
        return 0, 0
    tracker = spark.sparkContext.statusTracker()
    stages = [info for n in tracker.getActiveStageIds() if (info := tracker.getStageInfo(n))]
    return sum(one.numCompletedTasks for one in stages), sum(one.numTasks for one in stages)


def set_checkpoint_directory(spark: SparkSession, path: str) -> None:
    if is_connect(spark):
        raise InputError(
            "A Connect client cannot set --checkpoint-dir. Set spark.checkpoint.dir on the server."
        )
    spark.sparkContext.setCheckpointDir(path)


def describe_statuses(spark: SparkSession, statuses: Any) -> str:
    """Return an array of Hadoop's FileStatus as text, in one call in place of several for each."""
    return cast(Any, spark._jvm).org.apache.commons.lang3.ArrayUtils.toString(statuses)


def path_object(spark: SparkSession, path: str) -> Any:
    return cast(Any, spark._jvm).org.apache.hadoop.fs.Path(path)


@contextmanager
def unmeasured_batches(spark: SparkSession) -> Iterator[None]:
    """Let this thread's tasks cut Arrow batches by their rows alone, which suits narrow rows.

    Spark 4 otherwise measures the batch after every row, at a third of the cost of the transfer.
    A limit that the session sets still comes first.
    """
    name = "spark.sql.execution.arrow.maxBytesPerBatch"
    if is_connect(spark):
        yield
        return
    context = spark.sparkContext
    before = context.getLocalProperty(name)
    context.setLocalProperty(name, before or str(2**31 - 1))
    try:
        yield
    finally:
        context.setLocalProperty(name, cast(str, before))

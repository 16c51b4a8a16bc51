"""Everything that touches `sparkContext` or the JVM, each with its path for Spark Connect."""

import gc
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

import pyarrow as pa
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


def setting(spark: SparkSession, name: str) -> str:
    """Return a setting, or "" if it is unset or hidden. Serverless Spark hides most by raising."""
    try:
        return spark.conf.get(name) or ""
    except Exception:
        return ""


def largest_result(spark: SparkSession) -> float:
    """Return the bytes that one query may bring to the driver."""
    size = re.match(r"(\d+)\s*([kmgtp]?)", setting(spark, "spark.driver.maxResultSize").lower())
    number, unit = size.groups() if size else ("1", "g")
    return int(number) * 1024 ** (" kmgtp".index(unit or " ")) or float("inf")


def may_grow(spark: SparkSession) -> bool:
    """Tell whether waiting tasks bring more executors."""
    return setting(spark, "spark.dynamicAllocation.enabled").lower() == "true"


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
    return source._collect_as_arrow()


def can_checkpoint(spark: SparkSession) -> bool:
    if is_connect(spark):
        return bool(setting(spark, "spark.checkpoint.dir"))
    return spark.sparkContext.getCheckpointDir() is not None


def detached(frame: DataFrame) -> DataFrame:
    """Return the same rows under a plan that names no source.

    Lost partitions can still be recomputed.
    """
    spark, plan = frame.sparkSession, cast(Any, frame._jdf)
    session: Any = spark._jsparkSession
    rows = plan.queryExecution().toRdd()
    return DataFrame(session.internalCreateDataFrame(rows, plan.schema(), False), spark)


def checkpoint_folder(frame: DataFrame) -> str | None:
    """Return where a frame that `checkpoint` gave is stored, if this process can reach that."""
    if is_connect(frame.sparkSession):
        return None
    stored = cast(Any, frame._jdf).queryExecution().logical().rdd().getCheckpointFile()
    return stored.get() if stored.isDefined() else None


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
    return sum(stage.numCompletedTasks for stage in stages), sum(stage.numTasks for stage in stages)


def set_checkpoint_directory(spark: SparkSession, path: str) -> str:
    """Return the new folder within the path that Spark will write to."""
    if is_connect(spark):
        raise InputError(
            "A Connect client cannot set --checkpoint-dir. Set spark.checkpoint.dir on the server."
        )
    spark.sparkContext.setCheckpointDir(path)
    return cast(str, spark.sparkContext.getCheckpointDir())


def rename_over(spark: SparkSession, hdfs: Any, source: Any, target: Any) -> None:
    """Replace a file in one step, which HDFS's own class can."""
    kind = getattr(cast(Any, spark._jvm).org.apache.hadoop.fs, "Options$Rename")
    options = cast(Any, spark.sparkContext._gateway).new_array(kind, 1)
    options[0] = kind.OVERWRITE
    hdfs.rename(source, target, options)


def java_version(spark: SparkSession) -> int | None:
    if is_connect(spark):
        return None
    version = cast(Any, spark._jvm).System.getProperty("java.specification.version")
    return int(version.removeprefix("1."))


def has_own_python(spark: SparkSession) -> bool:
    """Tell whether the workers are known to run this process's interpreter."""
    if has_remote_workers(spark):
        return False
    return shutil.which(spark.sparkContext.pythonExec) == sys.executable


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

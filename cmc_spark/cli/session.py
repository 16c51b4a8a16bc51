"""The Spark session of a command. Whatever the user has set, anywhere, stays as it is."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import astuple
from pathlib import Path

from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from cmc_spark.cli.java import check_java
from cmc_spark.cli.job_options import JobOptions
from cmc_spark.cli.redaction import Redactor
from cmc_spark.errors import InputError
from cmc_spark.io.catalog import is_table_path
from cmc_spark.memory import total_bytes
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.versions import is_spark_3, old_connect_client

_DEFAULTS = {
    "spark.app.name": "cmc-spark",
    # A catalog table may hold pandas' nanosecond times, which Spark otherwise refuses.
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    "spark.ui.showConsoleProgress": "false",
    "spark.cleaner.referenceTracking.cleanCheckpoints": "true",
}


# The JVM's optimising compiler takes more from a brief job than it gives back. The quick one's
# stack frames are twice as large, and alone it would get a fifth of the usual room for code.
_QUICK_START = {
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -Xss2m -XX:ReservedCodeCacheSize=240m"
}
BRIEF_INPUT_BYTES = 8 * 2**20


def _is_brief(job: JobOptions) -> bool:
    is_small = (
        os.path.isfile(job.input or "") and os.path.getsize(job.input or "") < BRIEF_INPUT_BYTES
    )
    return is_small and bool(job.top_k or not job.output)


def is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def local_settings() -> dict[str, str]:
    return {
        "spark.master": "local[*]",
        # The rest is for the Python workers.
        "spark.driver.memory": f"{max(total_bytes() * 2 // 5 // 2**20, 1_024):.0f}m",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
    }


def _installed_settings() -> dict[str, str]:
    """Return what spark-defaults.conf and PYSPARK_SUBMIT_ARGS will set once the JVM starts."""
    folder = os.environ.get("SPARK_CONF_DIR") or os.path.join(os.getenv("SPARK_HOME", ""), "conf")
    text, arguments = "", os.environ.get("PYSPARK_SUBMIT_ARGS", "")
    if "SPARK_CONF_DIR" in os.environ or "SPARK_HOME" in os.environ:
        with suppress(OSError):
            text = Path(folder, "spark-defaults.conf").read_text(errors="replace")
    found = re.findall(r"^\s*(spark\.[^\s=]+)[\s=]+(.*?)\s*$", text, re.M)
    found += re.findall(r"(spark\.[^\s=]+)=(\S+)", arguments)
    flags = re.findall(r"--(master|driver-memory)[ =](\S+)", arguments)
    return dict(found) | {f"spark.{name.replace('-', '.')}": value for name, value in flags}


@contextmanager
def _quiet_jvm() -> Iterator[None]:
    """A JVM started in here writes to a scratch file, which is shown only if it fails to start."""
    with tempfile.TemporaryFile() as scratch, ExitStack() as restore:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        for descriptor in (1, 2):
            original = os.dup(descriptor)
            restore.callback(os.close, original)
            restore.callback(os.dup2, original, descriptor)
            os.dup2(scratch.fileno(), descriptor)
        try:
            yield
        except Exception as error:
            scratch.seek(0)
            said = scratch.read().decode(errors="replace").splitlines()
            causes = [line for line in said if re.search("Error|ERROR|Exception", line)]
            raise RuntimeError(f"Spark did not start: {causes[0] if causes else error}") from error


def _start(job: JobOptions, redactor: Redactor) -> SparkSession:
    given = dict(pair.split("=", 1) for pair in job.spark_conf)
    given |= {"spark.master": job.master} if job.master else {}
    builder = SparkSession.builder
    if remote := job.remote or os.environ.get("SPARK_REMOTE"):
        redactor.learn_text(remote)
        if is_spark_3():
            raise old_connect_client()
        try:
            return builder.remote(remote).config(map=dict(given)).getOrCreate()
        except ImportError as error:
            raise InputError(f"{error} For Spark Connect, install pyspark[connect].") from error
    if not is_submitted():
        check_java()
    known = (runtime.launch_settings() if is_submitted() else _installed_settings()) | given
    redactor.learn_settings(known)
    defaults = dict(_DEFAULTS)
    if any(isinstance(value, str) and is_table_path(value) for value in astuple(job)):
        defaults["spark.sql.catalogImplementation"] = "hive"
    if not is_submitted() and known.get("spark.master", "local").startswith("local"):
        defaults |= local_settings() | (_QUICK_START if _is_brief(job) else {})
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if is_submitted() and not runtime.has_own_logging():
        defaults["spark.log.level"] = "WARN" if job.verbose else "ERROR"
    chosen = {key: value for key, value in defaults.items() if key not in known} | given
    with nullcontext() if job.verbose or is_submitted() else _quiet_jvm():
        return builder.config(map=dict(chosen)).getOrCreate()


@contextmanager
def spark_session(job: JobOptions, redactor: Redactor) -> Iterator[SparkSession]:
    running = None
    with suppress(PySparkRuntimeError):
        running = SparkSession.active()
    if running and not job.remote:
        yield running
        return
    spark = _start(job, redactor)
    try:
        yield spark
    finally:
        with suppress(Exception):  # a dead JVM must not hide the cause
            spark.stop()

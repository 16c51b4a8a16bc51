"""An Airflow 3 DAG that runs `cmc-spark nightly` each day.

It needs apache-airflow-providers-apache-spark, the connection `spark_default`, and the Variables
cmc_spark_home (holding jobs/ and dist/), cmc_spark_config, cmc_spark_input and cmc_spark_output.
The last must be a URI, such as s3a://bucket/ratings, hdfs:///ratings or file:///srv/ratings.
To read summaries, Airflow needs apache-airflow-providers-amazon[s3fs] for S3,
apache-airflow-providers-google for GCS, or Hadoop's `hdfs` command for HDFS.
"""

import inspect
import json
import re
import subprocess
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import urlsplit

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import ObjectStoragePath, dag

try:
    from airflow.sdk.exceptions import AirflowFailException
except ImportError:  # before Airflow 3.2
    from airflow.exceptions import AirflowFailException

HOME = "{{ var.value.cmc_spark_home }}"
CONFIG = "{{ var.value.cmc_spark_config }}"
INPUT = "{{ var.value.cmc_spark_input }}"
MODELS = "{{ var.value.cmc_spark_output }}/models"
SCORES = "{{ var.value.cmc_spark_output }}/scores"
# A run may have no logical date, so outputs are keyed on its id. Hadoop paths take no colons.
RUN_ID = "{{ run_id | replace(':', '-') }}"
# A Python worker takes up to 1.5 GB, which YARN and Kubernetes must grant beside the heap.
SPARK_SETTINGS = {
    "spark.executor.cores": "2",
    "spark.executor.memoryOverhead": "4g",
    "spark.driver.memoryOverhead": "2g",
}
BLOCKING_WARNINGS = {"no-guarantee", "not-uniform", "unbounded"}
# The provider would follow a YARN job through an API that must be set up. The job's own result
# says more, and a rerun does only what is left.
HAS_DURABLE = "durable" in inspect.signature(SparkSubmitOperator.__init__).parameters
SUBMITTING = {"durable": False} if HAS_DURABLE else {}


def check_place(path: str) -> None:
    """Refuse a path that Spark and Airflow would read as two places."""
    place = urlsplit(path)
    if not place.scheme:
        raise AirflowFailException(
            f"Spark would look for {path} on its default file system, and Airflow on its own "
            "disk. Start cmc_spark_output with a scheme, such as hdfs://, s3a:// or file://."
        )
    if "@" in place.netloc:
        raise AirflowFailException(
            "Airflow takes what stands before @ in cmc_spark_output for a connection's name. "
            "Give a path that has none, such as a mount of the container."
        )


def read_file(path: str) -> bytes | None:
    if path.startswith(("hdfs:", "viewfs:")):
        # Airflow's object storage has no provider for these.
        found = subprocess.run(["hdfs", "dfs", "-cat", path], capture_output=True, check=False)
        if b"No such file or directory" in found.stderr:
            return None
        found.check_returncode()
        return found.stdout
    # Airflow 3.0 cannot open the scheme file:, but it takes a plain path for a local one.
    file = ObjectStoragePath(re.sub("^file:(//)?", "", path).replace("s3a://", "s3://", 1))
    return file.read_bytes() if file.exists() else None


def check_night(summary: dict) -> None:
    """Fail without a retry, which would give the same result."""
    for gate in summary["night_gates"]:
        if not gate["passed"]:
            raise AirflowFailException(f"The last model failed its gate: {gate}")
    for warning in summary["warnings"]:
        if warning["code"] in BLOCKING_WARNINGS:
            raise AirflowFailException(warning["message"])
    if not summary["output"]["rows"]:
        raise AirflowFailException("The run scored no cell. Check the input.")


class CheckedJob(SparkSubmitOperator):
    """A job that succeeds only if its result does: spark-submit can exit 0 after a failure."""

    template_fields = (*SparkSubmitOperator.template_fields, "result")

    def __init__(self, *, result: str, **options: Any) -> None:
        super().__init__(**SUBMITTING | options)
        self.result = result

    def execute(self, context: Any) -> None:
        check_place(self.result)
        try:
            super().execute(context)
        finally:
            # A failed gate also fails spark-submit, but leaves a result that says why.
            if (content := read_file(self.result)) is not None:
                check_night(json.loads(content))
        if content is None:
            raise FileNotFoundError(f"The job left no {self.result}. Read its driver's log.")


@dag(
    schedule="@daily",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=5)},
)
def cmc_spark_intervals() -> None:
    paths = "--input", INPUT, "--model", MODELS, "--output", SCORES
    CheckedJob(
        task_id="nightly",
        name="cmc-spark-nightly",
        application=f"{HOME}/jobs/command.py",
        py_files=f"{HOME}/dist/cmc_spark.zip",
        files=CONFIG,  # for a driver in cluster mode
        conf=SPARK_SETTINGS,
        application_args=["nightly", *paths, "--run-id", RUN_ID, "--config", CONFIG],
        result=f"{SCORES}/{RUN_ID}/summary.json",
    )


cmc_spark_intervals()

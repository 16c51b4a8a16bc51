"""An Airflow 3 DAG: judge the last model, fit the next, check it, score, and verify the summary.

It needs apache-airflow-providers-apache-spark, the connection `spark_default`, and the Variables
cmc_spark_home (holding jobs/ and dist/), cmc_spark_config, cmc_spark_input and cmc_spark_output.
To read summaries, Airflow needs apache-airflow-providers-amazon[s3fs] for S3,
apache-airflow-providers-google for GCS, or Hadoop's `hdfs` command for HDFS.
"""

import json
import subprocess
from datetime import UTC, datetime, timedelta
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import ObjectStoragePath, dag, task

try:
    from airflow.sdk.exceptions import AirflowFailException
except ImportError:  # before Airflow 3.2
    from airflow.exceptions import AirflowFailException

HOME = "{{ var.value.cmc_spark_home }}"
CONFIG = "{{ var.value.cmc_spark_config }}"
INPUT = "{{ var.value.cmc_spark_input }}"
MODELS = "{{ var.value.cmc_spark_output }}/models"
SCORES = "{{ var.value.cmc_spark_output }}/scores"
PAGES = "{{ var.value.cmc_spark_output }}/judged"
# A run may have no logical date, so outputs are keyed on its id. Hadoop paths take no colons.
RUN_ID = "{{ run_id | replace(':', '-') }}"
# A Python worker takes up to 1.5 GB, which YARN and Kubernetes must grant beside the heap.
SPARK_SETTINGS = {
    "spark.executor.cores": "2",
    "spark.executor.memoryOverhead": "4g",
    "spark.driver.memoryOverhead": "2g",
}
BLOCKING_WARNINGS = {"no-guarantee", "not-uniform", "unbounded"}


def submit(task_id: str, job: str, *arguments: str, **options: Any) -> SparkSubmitOperator:
    return SparkSubmitOperator(
        task_id=task_id,
        name=f"cmc-spark-{task_id}",
        application=f"{HOME}/jobs/{job}.py",
        py_files=f"{HOME}/dist/cmc_spark.zip",
        files=CONFIG,  # for a driver in cluster mode
        conf=SPARK_SETTINGS,
        application_args=["--config", CONFIG, *arguments],
        **options,
    )


def read_file(path: str) -> bytes | None:
    if path.startswith(("hdfs:", "viewfs:")):
        # Airflow's object storage has no provider for these.
        found = subprocess.run(["hdfs", "dfs", "-cat", path], capture_output=True, check=False)
        if b"No such file or directory" in found.stderr:
            return None
        found.check_returncode()
        return found.stdout
    file = ObjectStoragePath(path.replace("s3a://", "s3://", 1))
    return file.read_bytes() if file.exists() else None


def finished_summary(folder: str) -> dict:
    """Return the summary, the only proof of success: spark-submit can exit 0 after a failure."""
    if (content := read_file(f"{folder}/summary.json")) is None:
        raise AirflowFailException("The job left no summary.json. Read its driver's log.")
    return json.loads(content)


@task
def check(folder: str) -> None:
    for warning in finished_summary(folder)["warnings"]:
        if warning["code"] in BLOCKING_WARNINGS:
            raise AirflowFailException(warning["message"])


@task
def last_model_held() -> None:
    """A run takes its state from its last tasks, so this one fails it after a failed `judge`."""


@task
def verify(folder: str) -> int:
    if not (rows := finished_summary(folder)["output"]["rows"]):
        raise AirflowFailException("The run scored no cell. Check the input.")
    return rows


@dag(
    schedule="@daily",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=5)},
)
def cmc_spark_intervals() -> None:
    # The ratings that the last model saw are left out, so it is judged on those that came since.
    judged = "--model", MODELS, "--truth", INPUT, "--if-any", "--output", f"{PAGES}/{RUN_ID}.html"
    judge = submit("judge", "evaluate", *judged, retries=0)
    run, model = ("--run-id", RUN_ID), f"{MODELS}/{RUN_ID}"
    # A model that has drifted most needs its successor, so the fit runs whatever the verdict.
    fit = submit("fit", "fit", *run, "--input", INPUT, "--model", MODELS, trigger_rule="all_done")
    score = submit("score", "predict", *run, "--model", model, "--output", SCORES)
    judge >> fit >> check(model) >> score >> verify(f"{SCORES}/{RUN_ID}")
    judge >> last_model_held()


cmc_spark_intervals()

"""An Airflow 3 DAG: fit, check the model, score, and verify the summary.

It needs apache-airflow-providers-apache-spark, the connection `spark_default`, and the Variables
cmc_spark_home (holding jobs/ and dist/), cmc_spark_config, cmc_spark_input and cmc_spark_output.
"""

import json
from datetime import UTC, datetime, timedelta

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import ObjectStoragePath, dag, task

try:
    from airflow.sdk.exceptions import AirflowFailException
except ImportError:  # before Airflow 3.2
    from airflow.exceptions import AirflowFailException

HOME = "{{ var.value.cmc_spark_home }}"
CONFIG = "{{ var.value.cmc_spark_config }}"
MODELS = "{{ var.value.cmc_spark_output }}/models"
SCORES = "{{ var.value.cmc_spark_output }}/scores"
# A run may have no logical date, so outputs are keyed on its id. Hadoop paths take no colons.
RUN_ID = "{{ run_id | replace(':', '-') }}"
BLOCKING_WARNINGS = {"no-guarantee", "not-uniform", "unbounded"}


def submit(task_id: str, job: str, *arguments: str) -> SparkSubmitOperator:
    shared = ["--config", CONFIG, "--run-id", RUN_ID]
    return SparkSubmitOperator(
        task_id=task_id,
        name=f"cmc-spark-{task_id}",
        application=f"{HOME}/jobs/{job}.py",
        py_files=f"{HOME}/dist/cmc_spark.zip",
        files=CONFIG,  # for a driver in cluster mode
        application_args=[*shared, *arguments],
    )


def finished_summary(folder: str) -> dict:
    """spark-submit can exit 0 for a failed driver, so only summary.json proves success."""
    file = ObjectStoragePath(folder.replace("s3a://", "s3://", 1)) / "summary.json"
    if not file.exists():
        raise AirflowFailException("The job left no summary.json. Read its driver's log.")
    return json.loads(file.read_bytes())


@task
def check(folder: str) -> None:
    for warning in finished_summary(folder)["warnings"]:
        if warning["code"] in BLOCKING_WARNINGS:
            raise AirflowFailException(warning["message"])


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
    fit = submit("fit", "fit", "--input", "{{ var.value.cmc_spark_input }}", "--model", MODELS)
    score = submit("score", "predict", "--model", f"{MODELS}/{RUN_ID}", "--output", SCORES)
    fit >> check(f"{MODELS}/{RUN_ID}") >> score >> verify(f"{SCORES}/{RUN_ID}")


cmc_spark_intervals()

"""An Airflow 3 DAG: judge the last model, update it or fit anew once a week, and score.

It needs apache-airflow-providers-apache-spark, the connection `spark_default`, and the Variables
cmc_spark_home (holding jobs/ and dist/), cmc_spark_config, cmc_spark_input and cmc_spark_output.
To read summaries, Airflow needs apache-airflow-providers-amazon[s3fs] for S3,
apache-airflow-providers-google for GCS, or Hadoop's `hdfs` command for HDFS.
"""

import json
import subprocess
from collections.abc import Callable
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
VERDICTS = "{{ var.value.cmc_spark_output }}/judged"
# A run may have no logical date, so outputs are keyed on its id. Hadoop paths take no colons.
RUN_ID = "{{ run_id | replace(':', '-') }}"
# A Python worker takes up to 1.5 GB, which YARN and Kubernetes must grant beside the heap.
SPARK_SETTINGS = {
    "spark.executor.cores": "2",
    "spark.executor.memoryOverhead": "4g",
    "spark.driver.memoryOverhead": "2g",
}
BLOCKING_WARNINGS = {"no-guarantee", "not-uniform", "unbounded"}
UPDATES_PER_FIT = 6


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


def check_judgement(figures: dict) -> None:
    if failed := [one for one in figures.get("gates", []) if not one["passed"]]:
        raise AirflowFailException(f"The last model failed its gate: {failed[0]}")


def check_model(summary: dict) -> None:
    for warning in summary["warnings"]:
        if warning["code"] in BLOCKING_WARNINGS:
            raise AirflowFailException(warning["message"])


def check_scores(summary: dict) -> None:
    if not summary["output"]["rows"]:
        raise AirflowFailException("The run scored no cell. Check the input.")


class CheckedJob(SparkSubmitOperator):
    """A job that succeeds only if its result does: spark-submit can exit 0 after a failure."""

    template_fields = (*SparkSubmitOperator.template_fields, "result")

    def __init__(self, *, result: str, check: Callable[[dict], None], **options: Any) -> None:
        super().__init__(**options)
        self.result, self.check = result, check

    def execute(self, context: Any) -> None:
        super().execute(context)
        if (content := read_file(self.result)) is None:
            raise FileNotFoundError(f"The job left no {self.result}. Read its driver's log.")
        self.check(json.loads(content))


def submit(task_id: str, *arguments: str, **options: Any) -> CheckedJob:
    return CheckedJob(
        task_id=task_id,
        name=f"cmc-spark-{task_id}",
        application=f"{HOME}/jobs/command.py",
        py_files=f"{HOME}/dist/cmc_spark.zip",
        files=CONFIG,  # for a driver in cluster mode
        conf=SPARK_SETTINGS,
        application_args=[*arguments, "--config", CONFIG],
        **options,
    )


# A model that has drifted most needs its successor, so this runs whatever the verdict.
@task.branch(trigger_rule="all_done")
def fit_or_update(models: str) -> str:
    if (latest := read_file(f"{models}/LATEST")) is None:
        return "fit"
    summary = json.loads(read_file(f"{models}/{latest.decode().strip()}/summary.json") or "{}")
    # Without a horizon a model has no record, and is fitted anew each night.
    is_due = len(summary.get("updates", [])) >= UPDATES_PER_FIT
    return "update" if "record" in summary and not is_due else "fit"


@task
def last_model_held() -> None:
    """A run takes its state from its last tasks, so this one fails it after a failed `judge`."""


@dag(
    schedule="@daily",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=5)},
)
def cmc_spark_intervals() -> None:
    # The ratings that the last model saw are left out, so it is judged on those that came since.
    verdict = f"{VERDICTS}/{RUN_ID}.json"
    judged = "--model", MODELS, "--truth", INPUT, "--if-any", "--output", verdict
    evaluate = submit(
        "judge", "evaluate", *judged, result=verdict, check=check_judgement, retries=0
    )
    # Only updates cure a drift, so these two gates are left to `judge` and to `score`.
    ungated = "--min-coverage", "0", "--max-unbounded-share", "1"
    run, model = ("--run-id", RUN_ID), f"{MODELS}/{RUN_ID}"
    both = (*run, "--input", INPUT, "--model", MODELS, *ungated)
    of_model = {"result": f"{model}/summary.json", "check": check_model}
    fit = submit("fit", "fit", *both, "--previous", MODELS, "--if-any", **of_model)
    update = submit("update", "update", *both, "--append", "--output", MODELS, **of_model)
    score = submit(
        "score",
        *("predict", *run, "--model", model, "--output", SCORES),
        result=f"{SCORES}/{RUN_ID}/summary.json",
        check=check_scores,
        trigger_rule="none_failed_min_one_success",
    )
    evaluate >> fit_or_update(MODELS) >> [fit, update] >> score
    evaluate >> last_model_held()


cmc_spark_intervals()

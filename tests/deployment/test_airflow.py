import json
import os
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from matrices import between_days, timed_ratings
from processes import ROOT, SPARK_HOME, environment, package_zip, python_without_package

pytestmark = pytest.mark.airflow


@pytest.fixture
def airflow(tmp_path):
    """Gives a function that runs the DAG under some more variables, and returns the process."""
    if "AIRFLOW_VENV" not in os.environ:
        pytest.skip("AIRFLOW_VENV is not set; use `make test-airflow`")
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    dag = tmp_path / "jobs" / "airflow_dag.py"
    dag.write_text(dag.read_text().replace('"retries": 2', '"retries": 0'))
    package_zip(tmp_path / "dist" / "cmc_spark.zip")
    variables = {
        "HOME": tmp_path,
        "CONFIG": ROOT / "conf" / "nightly.toml",
        "INPUT": tmp_path / "ratings.csv",
        "OUTPUT": (tmp_path / "out").as_uri(),
    }
    env = environment(
        AIRFLOW_HOME=str(tmp_path / "airflow"),
        AIRFLOW__CORE__DAGS_FOLDER=str(tmp_path / "jobs"),
        AIRFLOW__CORE__LOAD_EXAMPLES="false",
        AIRFLOW_CONN_SPARK_DEFAULT=json.dumps({"conn_type": "spark", "host": "local[2]"}),
        PATH=f"{tmp_path}:{SPARK_HOME / 'bin'}:{os.environ['PATH']}",
        PYSPARK_PYTHON=str(python_without_package(tmp_path)),
        **{f"AIRFLOW_VAR_CMC_SPARK_{name}": str(value) for name, value in variables.items()},
    )
    program = Path(os.environ["AIRFLOW_VENV"]) / "bin" / "airflow"
    # Airflow 3.0 runs a DAG only once it is serialized.
    for command in (["db", "migrate"], ["dags", "reserialize"]):
        subprocess.run([program, *command], env=env, cwd=tmp_path, check=True, timeout=600)
    return lambda **more: subprocess.run(
        [program, "dags", "test", "cmc_spark_intervals"],
        env=env | more,
        cwd=tmp_path,
        timeout=600,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def test_the_dag_submits_to_yarn_and_refuses_an_ambiguous_output(airflow, tmp_path):
    stand_in, submitted = tmp_path / "spark-submit", tmp_path / "submitted"
    stand_in.write_text(f'#!/bin/sh\necho "$@" > {submitted}\n')
    stand_in.chmod(0o755)
    for output, remedy in ((str(tmp_path), "with a scheme"), ("abfss://data@127.0.0.1/x", "mount")):
        run = airflow(AIRFLOW_VAR_CMC_SPARK_OUTPUT=output)
        assert run.returncode and remedy in run.stdout and not submitted.exists()
    yarn = {"conn_type": "spark", "host": "yarn", "extra": '{"deploy-mode": "cluster"}'}
    run = airflow(AIRFLOW_CONN_SPARK_DEFAULT=json.dumps(yarn))
    assert "--master yarn" in submitted.read_text(), run.stdout
    # Airflow 3.0's `dags test` cannot load a connection's extras.
    if not os.environ["AIRFLOW_VENV"].endswith("oldest"):
        assert "--deploy-mode cluster" in submitted.read_text()
    # A driver that fails while spark-submit exits 0 leaves no result, which fails its task.
    assert run.returncode and "The job left no" in run.stdout


def test_the_dag_fits_once_then_updates_and_checks_every_result(airflow, tmp_path):
    def passes(ratings):
        ratings.to_csv(tmp_path / "ratings.csv", index=False)
        print((run := airflow()).stdout)
        return not run.returncode

    def latest(name):
        runs = tmp_path / "out" / name
        return json.loads(
            (runs / (runs / "LATEST").read_text().strip() / "summary.json").read_text()
        )

    table = timed_ratings(days=15).query("user < 295 and item < 117")
    assert passes(between_days(table, 0, 12)) and latest("models")["command"] == "fit"
    assert passes(between_days(table, 0, 13)) and latest("models")["command"] == "update"
    assert latest("models")["record"][-1]["ratings"] == len(between_days(table, 12, 13))
    assert latest("scores")["output"]["rows"] == 10 * 295

    # Ratings that the last model misses fail the third night, which still updates and scores.
    drifted = between_days(table, 13, 14).copy()
    drifted.loc[drifted.index[::3], "rating"] = 6 - drifted["rating"]
    assert not passes(pd.concat([between_days(table, 0, 13), drifted]))
    model = latest("models")
    assert model["record"][-1]["coverage"] < 0.8 and len(model["updates"]) == 2
    assert latest("scores")["run_id"] == model["run_id"]

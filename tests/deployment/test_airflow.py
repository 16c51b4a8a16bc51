import json
import os
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from processes import ROOT, SPARK_HOME, environment, package_zip, python_without_package

pytestmark = pytest.mark.airflow


def test_the_dag_judges_fits_checks_scores_and_verifies(files, tables, tmp_path):
    if "AIRFLOW_VENV" not in os.environ:
        pytest.skip("AIRFLOW_VENV is not set; use `make test-airflow`")
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    package_zip(tmp_path / "dist" / "cmc_spark.zip")
    variables = {
        "HOME": tmp_path,
        "CONFIG": ROOT / "conf" / "nightly.toml",
        "INPUT": files / "observed.csv",
        "OUTPUT": tmp_path / "out",
    }
    env = environment(
        AIRFLOW_HOME=str(tmp_path / "airflow"),
        AIRFLOW__CORE__DAGS_FOLDER=str(tmp_path / "jobs"),
        AIRFLOW__CORE__LOAD_EXAMPLES="false",
        AIRFLOW_CONN_SPARK_DEFAULT=json.dumps({"conn_type": "spark", "host": "local[2]"}),
        PATH=f"{SPARK_HOME / 'bin'}:{os.environ['PATH']}",
        PYSPARK_PYTHON=str(python_without_package(tmp_path)),
        **{f"AIRFLOW_VAR_CMC_SPARK_{name}": str(value) for name, value in variables.items()},
    )
    airflow = Path(os.environ["AIRFLOW_VENV"]) / "bin" / "airflow"
    run_dag = ["dags", "test", "cmc_spark_intervals"]
    # Airflow 3.0 lists the runs of a DAG only once it is serialized.
    for command in (["db", "migrate"], ["dags", "reserialize"], run_dag):
        subprocess.run([airflow, *command], env=env, cwd=tmp_path, check=True, timeout=600)

    top_ten = tables[1].groupby("user").size().clip(upper=10).sum()
    scores = tmp_path / "out" / "scores"
    run_id = (scores / "LATEST").read_text().strip()
    assert json.loads((scores / run_id / "summary.json").read_text())["output"]["rows"] == top_ten
    listing = ["tasks", "states-for-dag-run", "cmc_spark_intervals", "--output", "plain"]
    runs = ["dags", "list-runs", "cmc_spark_intervals", "--output", "plain"]
    listed = subprocess.run([airflow, *runs], env=env, capture_output=True, text=True, check=True)
    dag_run = next(word for word in listed.stdout.split() if word.startswith("manual__"))
    states = subprocess.run([airflow, *listing, dag_run], env=env, capture_output=True, text=True)
    assert states.stdout.count("success") == 6

    # Ratings that the last model misses fail the next run, which fits and scores all the same.
    drifted = tables[1][:500].assign(rating=9.0)
    pd.concat([tables[0], drifted]).to_csv(tmp_path / "later.csv", index=False)
    env["AIRFLOW_VAR_CMC_SPARK_INPUT"] = str(tmp_path / "later.csv")
    again = subprocess.run([airflow, *run_dag], env=env, cwd=tmp_path, timeout=600)
    assert again.returncode and (scores / "LATEST").read_text().strip() != run_id
    assert "covered too little" in next((tmp_path / "out" / "judged").glob("*.html")).read_text()

"""Logging and serving through the real MLflow, with its runs in a temporary folder."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from matrices import assert_same, in_order
from processes import ROOT

from cmc_spark import load
from cmc_spark.mlflow import log_model, spark_options

RUN = ROOT / "tests/saved/format-4/default"
PAIRS = pd.DataFrame({"user": [68, 999, 70], "item": [2, 2, 30]})
OUTPUTS = ["prediction", "lower", "upper", "cold", "user", "item"]


@pytest.fixture
def mlflow(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "runs").as_uri())
    # Loading a logged model puts its copy of the package first.
    monkeypatch.setattr(sys, "path", list(sys.path))
    library = pytest.importorskip("mlflow")
    with library.start_run():
        yield library


def requirements(mlflow, logged):
    folder = mlflow.artifacts.download_artifacts(logged.model_uri)
    return Path(folder, "requirements.txt").read_text()


def test_a_logged_model_needs_no_spark_and_keeps_the_rows_order(mlflow, tmp_path):
    code = f"""import sys; sys.modules.update(pyspark=None)
import mlflow, pandas, cmc_spark.mlflow
logged = cmc_spark.mlflow.log_model({str(RUN)!r})
pairs = pandas.DataFrame({PAIRS.to_dict("list")})
mlflow.pyfunc.load_model(logged.model_uri).predict(pairs).to_parquet("scored")"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ, check=True)
    scored = pd.read_parquet(tmp_path / "scored")
    pd.testing.assert_frame_equal(scored, load(RUN).transform(PAIRS)[OUTPUTS])


def test_params_the_servers_inputs_and_a_registry_work(mlflow):
    from mlflow.pyfunc import scoring_server

    logged = log_model(RUN, registered_model_name="ratings", extra_pip_requirements=["six"])
    assert "six" in requirements(mlflow, logged) and "cmc" not in requirements(mlflow, logged)
    served = mlflow.pyfunc.load_model("models:/ratings/1")
    request = json.dumps({"inputs": PAIRS.to_dict("list"), "params": {"confidence": 0.5}})
    schema = served.metadata.get_input_schema()
    answer = scoring_server.invocations(request, "application/json", served, schema)
    expected = load(RUN).setConfidence(0.5).transform(PAIRS)[OUTPUTS]
    assert_same(pd.DataFrame(json.loads(answer.response)["predictions"]), expected)


@pytest.mark.classic
def test_a_spark_udf_gives_the_prediction(mlflow, spark):
    uri, pairs = log_model(RUN).model_uri, spark.createDataFrame(PAIRS)
    number, record = (mlflow.pyfunc.spark_udf(spark, uri, kind) for kind in ("double", None))
    scored = pairs.withColumn("prediction", number("user", "item")).withColumn("all", record())
    found = scored.select("user", "item", "prediction", "all.lower", "all.upper", "all.cold")
    assert_same(found, load(RUN).transform(PAIRS))


@pytest.mark.classic
def test_a_spark_model_is_logged_without_naming_the_package(mlflow, model, hidden, tmp_path):
    scratch = {"dfs_tmpdir": str(tmp_path / "scratch")}
    logged = mlflow.spark.log_model(model, "model", **spark_options(), **scratch)
    assert "pyspark==" in requirements(mlflow, logged) and "cmc" not in requirements(mlflow, logged)
    again = mlflow.spark.load_model(logged.model_uri, **scratch)
    assert_same(again.transform(hidden), in_order(model.transform(hidden)))

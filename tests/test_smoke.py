"""One pass through everything that differs between Spark's versions and modes."""

import json

import pandas as pd
import pytest
from matrices import assert_same

from cmc_spark import ConformalMatrixCompletionModel


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_run_load_and_refuse(spark, cli, files, tables, hidden, tmp_path, ansi):
    before, out = spark.conf.get("spark.sql.ansi.enabled"), tmp_path / "out"
    spark.conf.set("spark.sql.ansi.enabled", ansi)
    try:
        flags = "--max-iter", 4, "--num-blocks", 2
        status, _, log = cli("run", "--input", files / "observed.csv", "--output", out, *flags)
        assert status == 0, log
        assert json.loads((out / "summary.json").read_text())["output"]["rows"] == len(tables[1])
        model = ConformalMatrixCompletionModel.load(str(out / "model"))
        assert_same(model.transform(hidden).drop("rating"), pd.read_parquet(out / "intervals"))
        assert 0.86 < model.evaluate(hidden)["coverage"] < 0.94
        assert model.recommendForAllUsers(2).count() == 240

        tables[0].astype(str).assign(rating="good").to_parquet(tmp_path / "bad.parquet")
        status, _, log = cli("fit", "--input", tmp_path / "bad.parquet", "--model", tmp_path / "m")
        assert status == 2 and "not a number" in log
    finally:
        spark.conf.set("spark.sql.ansi.enabled", before)

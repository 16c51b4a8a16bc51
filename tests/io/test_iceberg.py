"""Against Apache Iceberg's own connector, where its jar is installed (make test-smoke)."""

import pandas as pd
import pytest
from matrices import assert_same
from processes import ICEBERG

pytestmark = pytest.mark.skipif(not ICEBERG, reason="Iceberg's connector is not installed")


def test_only_live_files_are_read(cli, spark, ratings, hidden, model, tmp_path):
    hidden.writeTo("lake.db.ratings").using("iceberg").create()
    ratings.writeTo("lake.db.ratings").overwritePartitions()
    folder = spark.conf.get("spark.sql.catalog.lake.warehouse") + "/db/ratings"
    status, _, log = cli("run", "--input", folder, "--output", tmp_path)
    assert status == 0, log
    assert_same(pd.read_parquet(tmp_path / "intervals"), model.predictMissing())


def test_a_table_of_another_catalog_is_written_and_replaced(cli, spark, files, model):
    paths = "--input", files / "observed.parquet", "--output", "table:lake.out.scores"
    for flags in (("--top-k", 1), ("--overwrite",)):
        status, _, log = cli("run", *paths, *flags)
        assert status == 0, log
    assert_same(spark.table("lake.out.scores"), model.predictMissing())
    assert spark.sql("SHOW TABLES IN lake.out").count() == 1

import gc

import pytest
from matrices import PLAIN_ALS, assert_same, in_order
from pyspark.errors import AnalysisException

from cmc_spark import ConformalMatrixCompletion, InputError
from cmc_spark.spark.engine import caching, checkpoints, runtime
from cmc_spark.spark.prepare import layout

SPREAD = PLAIN_ALS | {"numBlocks": 2, "maxIter": 1}


def test_writing_to_the_source_table_changes_no_model(spark, ratings, hidden):
    ratings.write.saveAsTable("live_ratings")
    model = ConformalMatrixCompletion(**SPREAD).fit(spark.table("live_ratings"))
    before = in_order(model.transform(hidden))
    hidden.selectExpr("user", "item + 1000", "rating + 9").write.insertInto("live_ratings")
    assert_same(model.transform(hidden), before, 0)
    spark.sql("DROP TABLE live_ratings")
    assert_same(model.transform(hidden), before, 0)


@pytest.mark.classic
def test_cached_tables_go_with_the_last_model_that_uses_them(spark, ratings):
    def cached():
        gc.collect()
        return set(spark.sparkContext._jsc.getPersistentRDDs())

    before = cached()
    model = ConformalMatrixCompletion(**SPREAD).fit(ratings)
    copied = model.copy()
    model.unpersist()
    model.unpersist()
    assert len(cached() - before) == 1
    del copied
    assert cached() <= before


def test_serverless_spark_refuses_a_large_fit_at_once_and_runs_a_small_one(
    spark, cli, ratings, files, monkeypatch
):
    def hidden_setting(*_):
        raise AnalysisException("[CONFIG_NOT_AVAILABLE] Configuration is not available.")

    monkeypatch.setattr(caching, "_refusal", lambda spark: "PERSIST TABLE is not supported")
    monkeypatch.setattr(type(spark.conf), "get", hidden_setting)
    with pytest.raises(InputError, match=r"serverless.*PERSIST TABLE"):
        ConformalMatrixCompletion(**SPREAD).fit(ratings)
    assert not runtime.may_grow(spark)
    run = "--input", files / "observed.parquet", "--top-k", 2, "--output", "table:serverless"
    assert cli("run", *run)[0] == 0 and spark.table("serverless").count() == 240


@pytest.mark.classic
def test_a_fit_leaves_only_its_models_checkpoints(spark, ratings, hidden, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "WHOLE_COLUMNS", 10)
    try:
        with checkpoints.directory(spark, str(tmp_path)):
            model = ConformalMatrixCompletion(**SPREAD).fit(ratings)
            assert len(list(tmp_path.glob("*/rdd-*"))) == 2
            model.unpersist()
            assert model.transform(hidden).agg({"upper": "count"}).head()[0] == hidden.count()
    finally:
        spark.sparkContext._jsc.sc().setCheckpointDir(None)
    assert not list(tmp_path.iterdir())

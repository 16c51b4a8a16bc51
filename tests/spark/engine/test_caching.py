import gc

import pytest
from matrices import PLAIN_ALS, assert_same, between_days, frame_of, in_order, timed_ratings
from pyspark.errors import AnalysisException

from cmc_spark import ConformalMatrixCompletion, InputError
from cmc_spark.io.files import LocalLocation
from cmc_spark.spark import tables
from cmc_spark.spark.engine import caching, checkpoints, runtime
from cmc_spark.spark.fit import arrivals
from cmc_spark.spark.prepare import layout, packing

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


def lose_cached_blocks(spark):
    for cached in spark.sparkContext._jsc.getPersistentRDDs().values():
        cached.unpersist(True)


@pytest.mark.classic
def test_a_horizon_and_its_updates_outlive_their_cached_blocks(spark, monkeypatch):
    monkeypatch.setattr(tables, "CHANGES_PER_SHUFFLE", 2)
    table = timed_ratings((150, 60))
    past, night = (frame_of(spark, between_days(table, *days)) for days in ((0, 28), (28, 30)))
    model = ConformalMatrixCompletion(horizon="2d", numBlocks=2, maxIter=3).fit(past)
    lose_cached_blocks(spark)
    updated = model.withRatings(night)
    del model
    before = in_order(updated.transform(night))
    lose_cached_blocks(spark)
    assert_same(updated.transform(night), before, 0)


def test_what_an_update_brings_to_the_driver_is_bounded_in_bytes(ratings, hidden, monkeypatch):
    model, sizes = ConformalMatrixCompletion(numBlocks=2, maxIter=3).fit(ratings), []
    arrived, fetch = hidden.dropDuplicates(["user"]), tables.to_table

    def measured(frame):
        sizes.append((table := fetch(frame)).nbytes)
        return table

    monkeypatch.setattr(tables, "to_table", measured)
    whole = model.withRatings(arrived).summary["record"][-1]
    limit = 0.6 * sizes.pop()
    monkeypatch.setattr(arrivals, "PART_BYTES", limit)
    in_parts = model.withRatings(arrived).summary["record"][-1]
    assert max(sizes) < 1.2 * limit and in_parts["rmse"] == pytest.approx(whole["rmse"])


def test_a_fit_is_of_one_reading_of_a_table_that_changes(spark, ratings, hidden, monkeypatch):
    ratings.write.saveAsTable("growing_ratings")
    list_items, additions = packing.whole_columns, [hidden.selectExpr("user", "999", "rating")]

    def list_and_add(*arguments):
        listed = list_items(*arguments)
        while additions:
            additions.pop().dropDuplicates(["user"]).write.insertInto("growing_ratings")
        return listed

    monkeypatch.setattr(packing, "whole_columns", list_and_add)
    data = ConformalMatrixCompletion().fit(spark.table("growing_ratings")).summary["data"]
    assert (data["ratings"], data["items"]) == (ratings.count() + 120, 61)


@pytest.mark.classic
def test_an_overwriting_save_that_fails_leaves_the_old_model(model, tmp_path, monkeypatch):
    model.save(path := str(tmp_path / "model"))
    rename, calls = LocalLocation.rename, []

    def fail_second(source, target):
        calls.append(source)
        if len(calls) == 2:
            raise OSError("The disk is gone.")
        rename(source, target)

    monkeypatch.setattr(LocalLocation, "rename", fail_second)
    with pytest.raises((OSError, InputError), match="disk is gone"):
        model.copy().setConfidence(0.5).write().overwrite().save(path)
    assert model.load(path).getConfidence() == [0.9] and len(list(tmp_path.iterdir())) == 1

import gc

import pytest
from matrices import PLAIN_ALS, assert_same, in_order

from cmc_spark import ConformalMatrixCompletion, InputError
from cmc_spark.engine import caching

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


def test_without_a_cache_a_large_fit_is_refused_at_once(ratings, monkeypatch):
    monkeypatch.setattr(caching, "_refusal", lambda spark: "PERSIST TABLE is not supported")
    with pytest.raises(InputError, match=r"serverless.*PERSIST TABLE"):
        ConformalMatrixCompletion(**SPREAD).fit(ratings)
    assert ConformalMatrixCompletion(**PLAIN_ALS).fit(ratings).summary["data"]["users"] == 120

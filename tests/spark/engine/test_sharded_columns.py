"""Both sides long: sharded columns must give what whole ones give."""

import numpy as np
import pytest
from matrices import PLAIN_ALS, assert_same, in_order
from pyspark.sql import functions as F

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel, InputError
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.prepare import indexing, layout
from cmc_spark.spark.score import grid

BAYES = {"solver": "native", "maxIter": 4, "units": "per-item"}


def shrink_limits(patch):
    patch.setattr(layout, "WHOLE_COLUMNS", 20)
    patch.setattr(layout, "SHARD_SIZE", 20)
    patch.setattr(grid, "TILE_SIDE", 70)


def both_ways(ratings, **params):
    if not runtime.can_cut_lineage(ratings.sparkSession):
        pytest.skip("Spark Connect 3.5 cannot shard")
    whole = ConformalMatrixCompletion(**params).fit(ratings)
    with pytest.MonkeyPatch.context() as patch:
        shrink_limits(patch)
        long = ConformalMatrixCompletion(**params, numBlocks=2).fit(ratings)
    assert whole._state.tables.spread is None
    assert not len(long._state.tables.short.index)
    return whole, long


@pytest.fixture(scope="module")
def pair(spark, ratings):
    items = spark.range(63).selectExpr("id AS item", "IF(id % 2 = 0, 'even', 'odd') AS kind")
    return both_ways(ratings, **BAYES, users=spark.range(122), items=items, groupBy="kind")


def test_the_bayesian_model_agrees(pair):
    whole, long = pair
    assert_same(long.predictMissing(), whole.predictMissing(), 1e-6)
    assert long.summary["data"] == whole.summary["data"]
    for name in ("mean_length", "cold_share"):
        assert long.summary["estimate"][name] == pytest.approx(whole.summary["estimate"][name])


def test_least_squares_and_its_scale_agree(ratings, hidden):
    whole, long = both_ways(ratings, **PLAIN_ALS, maxIter=1)
    assert_same(long.transform(hidden), whole.transform(hidden), 1e-6)


def test_mllib_fits_least_squares_on_shards(ratings, hidden):
    errors = [
        one.evaluate(hidden)["rmse"]
        for one in both_ways(ratings, rank=3, regParam=0.05, maxIter=3, scale="constant")
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.25) and errors[1] < 0.5


def test_a_saved_long_model_scores_cells_and_subsets(pair, ratings, hidden, tmp_path):
    whole, long = pair
    long.save(str(tmp_path / "model"))
    long = ConformalMatrixCompletionModel.load(str(tmp_path / "model"))
    cells = hidden.union(ratings.withColumn("item", F.col("item") + 30).where("user < 3"))
    assert long.evaluate(cells)["rmse"] == pytest.approx(whole.evaluate(cells)["rmse"])
    subsets = [1, 2, 999], [5, 6, 7, 888]
    assert_same(long.predictMissing(*subsets), whole.predictMissing(*subsets), 1e-6)
    drawn = in_order(long.sampleMissing(300))
    assert len(drawn.drop_duplicates().merge(in_order(whole.predictMissing()))) == 300


@pytest.mark.parametrize("rank_by", ["prediction", "lower"])
def test_top_k_agrees_within_the_head_and_beyond_it(pair, rank_by, monkeypatch):
    shrink_limits(monkeypatch)
    expected, found = (in_order(one.recommendForAllUsers(2, rank_by)) for one in pair)
    # The items that nobody rated tie.
    for name in ("user", "prediction"):
        np.testing.assert_allclose(np.sort(found[name]), np.sort(expected[name]), atol=1e-6)
    assert_same(found[~found["cold"]], expected[~expected["cold"]], 1e-6)


def test_methods_that_need_whole_columns_name_their_limit(ratings, monkeypatch):
    monkeypatch.setattr(indexing, "MAX_WHOLE_COLUMNS", 20)
    with pytest.raises(InputError, match="more than 20 ids on both sides, and solver='nuclear'"):
        ConformalMatrixCompletion(solver="nuclear").fit(ratings)


def test_new_users_agree(pair, ratings):
    arrived = ratings.where("user < 4").withColumn("user", F.col("user") + 119)
    whole, long = (one.withUsers(arrived).predictMissing([120, 122], range(30)) for one in pair)
    assert_same(long, whole, 1e-6)

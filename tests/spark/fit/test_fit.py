import logging
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from matrices import (
    PLAIN_ALS,
    as_table,
    assert_same,
    brute_quantile,
    frame_of,
    in_order,
    low_rank,
    ratings_table,
    skewed_probabilities,
)
from pyspark.sql import functions as F

from cmc_spark import ConformalMatrixCompletion, InputError
from cmc_spark.matrix import split
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.arrow import to_table
from cmc_spark.spark.fit import curve, mllib
from cmc_spark.spark.fit.curve import aggregated_sort


def fit(ratings, **params):
    return ConformalMatrixCompletion(**PLAIN_ALS | params).fit(ratings)


def test_aggregated_sort_equals_brute_force_over_many_partitions(spark):
    rng = np.random.default_rng(0)
    points = pd.DataFrame(
        {
            "group": rng.integers(2, size=300),
            "score": rng.integers(40, size=300) / 4,
            "weight": rng.choice([2.0**-20, 1.0, 3.0, 2.0**12], 300),
        }
    )
    points["inside"] = points["weight"] * (rng.random(300) < 0.9)
    curves = aggregated_sort(frame_of(spark, points).repartition(5), partitions=9)
    for group, part in points.groupby("group"):
        weights = [Fraction(weight) for weight in part["weight"]]
        for level, odds in (("0.5", 1), ("0.9", 1), ("0.9", 2**13), ("0.9", 2**30)):
            expected = brute_quantile(list(part["score"]), weights, odds, Fraction(level))
            assert curves[group].threshold(float(level), np.array(odds)) == expected
        np.testing.assert_allclose(
            curves[group].inside, part.groupby("score")["inside"].sum().cumsum()
        )


def test_split_ignores_order_partitioning_and_id_type(ratings):
    parts = ConformalMatrixCompletion(seed=7).split
    shuffled = ratings.repartition(5).sortWithinPartitions(F.rand(1))
    as_text = shuffled.withColumn("user", F.col("user").cast("string"))
    training = parts(ratings)[0]
    assert_same(training, parts(as_text)[0].withColumn("user", F.col("user").cast("long")))
    assert training.count() / ratings.count() == pytest.approx(0.8, abs=0.02)
    assert ConformalMatrixCompletion(seed=8).split(ratings)[0].exceptAll(training).count() > 0


def test_calibration_ratings_change_only_the_threshold(ratings):
    training, held = ConformalMatrixCompletion().split(ratings)
    changed = training.union(held.withColumn("rating", F.col("rating") * 3 + 5))
    first, second = (ConformalMatrixCompletion(maxIter=4).fit(one) for one in (ratings, changed))
    assert first.summary["fit"] == second.summary["fit"]
    for name in ("estimate", "scale", "odds"):
        np.testing.assert_allclose(
            *(getattr(one._state.fit.evidence.probe, name) for one in (first, second))
        )
    assert second.summary["estimate"]["unbounded_share"] == 1, "most are outside the training range"
    second.setRatingRange("none")
    assert second.summary["estimate"]["mean_length"] > 3 * first.summary["estimate"]["mean_length"]


def test_blocks_summed_in_a_tree_give_the_fit_of_one_block(ratings, monkeypatch):
    monkeypatch.setattr(runtime, "parallelism", lambda spark: 3)
    exact = fit(ratings, maxIter=2, groupBy="user-activity").predictMissing()
    spread = fit(ratings.repartition(4), maxIter=2, groupBy="user-activity", numBlocks=3)
    assert_same(exact, spread.predictMissing(), 1e-4)
    spread.unpersist()


def test_the_bayesian_fit_is_the_same_on_many_blocks_and_a_second_split(ratings, monkeypatch):
    monkeypatch.setattr(split, "AMPLE_CALIBRATION", 300)
    options = {"solver": "native", "maxIter": 5, "units": "per-item", "logValues": "on"}
    one, many = (ConformalMatrixCompletion(numBlocks=n, **options).fit(ratings) for n in (1, 3))
    assert one.getTrainFraction() == many.getTrainFraction() > 0.8
    assert_same(one.predictMissing(), many.predictMissing(), 1e-4)
    many.unpersist()


def test_the_path_of_large_fits_covers(spark, monkeypatch, caplog, tmp_path):
    monkeypatch.setattr("cmc_spark.matrix.statistics.LARGE_SIZE", 30_000)
    monkeypatch.setattr(curve, "EXACT_SIZE", 1_000)
    rng = np.random.default_rng(0)
    probability = 0.4 * skewed_probabilities(rng, (1_200, 300))
    # The rarest cells are the noisiest, so wrong weights would show.
    matrix = low_rank(rng, probability.shape, noise=0.08 / probability)
    mask = rng.random(matrix.shape) < probability
    as_table(matrix, mask).to_parquet(tmp_path / "in")
    with caplog.at_level(logging.DEBUG, "cmc_spark"):
        model = ConformalMatrixCompletion().fit(spark.read.parquet(str(tmp_path / "in")))
    assert "the busiest" in caplog.text and model._state.tables.even_tasks > 1
    cells = to_table(model.predictMissing()).to_pandas()
    truth = pd.Series(matrix[cells["user"], cells["item"]])
    assert 0.89 < truth.between(cells["lower"], cells["upper"]).mean() < 0.91
    assert model.summary["fit"]["chosen"]["rank"] >= 3
    model.unpersist()


def test_an_only_rating_has_no_weight_unless_a_catalogue_lists_its_id(spark, ratings):
    ids = spark.range(1_000, 1_200)
    lone_users = ids.selectExpr("id AS user", "id % 60 AS item", "3.0D AS rating")
    lone_items = ids.selectExpr("id % 120 AS user", "id AS item", "3.0D AS rating").where(
        "id < 1050"
    )
    extended = ratings.unionByName(lone_users).unionByName(lone_items)
    held = [ConformalMatrixCompletion().split(one)[1].count() for one in (lone_users, lone_items)]
    for catalogues, expected in (
        ({}, sum(held)),
        ({"users": ids}, held[1]),
        ({"items": ids}, held[0]),
    ):
        summary = fit(extended, maxIter=1, **catalogues).summary
        weighted = sum(one["held_out"] for one in summary["propensity_check"]["user_activity"])
        assert summary["data"]["calibration"] - weighted == expected > 0


def test_a_thinned_curve_only_widens(ratings, model, monkeypatch):
    monkeypatch.setattr(curve, "EXACT_SIZE", 10)
    exact, thinned = (
        in_order(one.predictMissing()) for one in (model, ConformalMatrixCompletion().fit(ratings))
    )
    widening = thinned["upper"] - exact["upper"]
    assert widening.between(0, 2e-3).all() and (widening > 0).mean() > 0.9


@pytest.mark.classic
def test_mllib_survives_100_iterations_and_leaves_the_session_as_found(
    spark, ratings, hidden, monkeypatch
):
    monkeypatch.setattr(mllib, "MAX_ID_ENTRIES", 40)

    def session():
        cached = set(spark.sparkContext._jsc.getPersistentRDDs())
        return spark.sql("SET").collect(), cached, spark.sparkContext.getCheckpointDir()

    before = session()
    model = fit(ratings, solver="mllib", regParam=0.0, maxIter=100)
    assert model.evaluate(hidden)["rmse"] < 0.4
    assert session() == before


def test_ids_keep_their_names_types_and_values_with_either_side_longer(spark):
    observed, hidden = (
        pd.DataFrame(
            {
                "user.id": part["user"] + 2**62,
                "the `item`": part["item"].map("é{:04}".format),
                "Stars": part["rating"],
            }
        )
        for part in ratings_table(shape=(20, 70))
    )
    model = fit(
        frame_of(spark, observed), userCol="user.id", itemCol="the `item`", ratingCol="stars"
    )
    missing = model.predictMissing()
    assert_same(in_order(missing).iloc[:, :2], hidden.iloc[:, :2])
    assert_same(missing, model.transform(frame_of(spark, hidden.iloc[:, :2])))
    model.setTopKIntervals("ordinary")
    best = in_order(missing).sort_values("prediction").groupby("user.id").tail(2)
    assert_same(model.recommendForAllUsers(2).drop("position"), best)


@pytest.mark.parametrize(("rule", "shift"), [("mean", 1), ("latest", 2)])
def test_duplicates_are_resolved_before_the_split(ratings, model, rule, shift):
    later = ratings.withColumn("rating", F.col("rating") + 2).withColumn("timestamp", F.lit(9))
    merged = ConformalMatrixCompletion(duplicates=rule).fit(
        later.union(ratings.withColumn("timestamp", F.lit(1)))
    )
    assert merged.summary["data"]["duplicates_merged"] == ratings.count()
    shifts = in_order(merged.predictMissing())["upper"] - in_order(model.predictMissing())["upper"]
    np.testing.assert_allclose(shifts, shift, atol=1e-5)


def test_catalogues_add_cold_ids_and_name_small_groups(spark, ratings):
    tiers = [(n, "tiny" if n == 120 else "rest") for n in range(121)]
    users, items = spark.createDataFrame(tiers, "user int, tier string"), spark.range(62)
    model = fit(ratings, users=users, items=items, groupBy="tier")
    missing = in_order(model.predictMissing())
    assert len(missing) == 121 * 62 - ratings.count()
    assert missing["cold"].equals((missing["user"] == 120) | (missing["item"] >= 60))
    known = missing[missing["item"] < 60]
    assert np.isinf(known["upper"]).equals(known["user"] == 120)
    assert any("'tiny'" in warning["message"] for warning in model.summary["warnings"])


def test_entry_weights_mute_bad_ratings(ratings, hidden):
    is_bad = (F.col("user") + F.col("item")) % 5 == 0
    spoilt = ratings.withColumn("rating", F.when(is_bad, 9.0).otherwise(F.col("rating")))
    weighted = spoilt.withColumn("trust", F.when(is_bad, 1e-6).otherwise(1.0))
    assert fit(weighted, weightCol="trust").evaluate(hidden)["rmse"] < 0.7


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "no rows"),
        ([("a", "x", None), ("b", "x", "NaN")], "all 2 values"),
        ([(None, "x", "1"), ("", "y", "1")], "2 rows with an id in 'user'"),
        ([("a", "x", "good")], "1 row with .* not a number.*'good'"),
        ([("a", "x", "inf")], "infinite"),
        ([("a", "x", "1"), ("a", "x", "2")], r"1 duplicate cell.*user='a'.*duplicates='mean'"),
    ],
)
def test_bad_ratings_are_refused_with_count_and_example(spark, rows, message):
    with pytest.raises(InputError, match=message):
        fit(spark.createDataFrame(rows, "user string, item string, rating string"))

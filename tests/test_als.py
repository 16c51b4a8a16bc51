"""An ALS program runs with one import changed."""

import inspect
import logging

import numpy as np
import pandas as pd
import pytest
from matrices import PLAIN_ALS, assert_same, frame_of, in_order
from pyspark.ml import Pipeline, recommendation
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import StringIndexer
from pyspark.ml.param import Param
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder
from pyspark.sql import functions as F

from cmc_spark import ALS, ALSModel, ConformalMatrixCompletion, InputError, IntervalEvaluator
from cmc_spark.model import ConformalMatrixCompletionModel
from cmc_spark.options.declarations import camel_case
from cmc_spark.options.settings import CHANGEABLE_SETTINGS, SETTING_OF


@pytest.fixture(scope="module")
def als():
    return ALS(
        **PLAIN_ALS,
        maxIter=3,
        alpha=1.0,
        coldStartStrategy="drop",
        units="per-item",
        tuning="given",
    )


@pytest.fixture(scope="module")
def fitted(als, ratings):
    return als.fit(ratings)


@pytest.mark.classic
@pytest.mark.parametrize("kind", ["ALS", "ALSModel"])
def test_every_public_member_works(kind, als, fitted, ratings, tmp_path):
    ours, defaults = (als if kind == "ALS" else fitted), recommendation.ALS(seed=1)
    few = ratings.where("user < 2 AND item < 9")
    arguments = {
        **dict.fromkeys(("recommendForAllUsers", "recommendForAllItems"), (2,)),
        **dict.fromkeys(("recommendForUserSubset", "recommendForItemSubset"), (few, 2)),
        **dict.fromkeys(("fit", "transform"), (ratings,)),
        **dict.fromkeys(("explainParam", "getOrDefault", "getParam", "hasParam"), ("userCol",)),
        **dict.fromkeys(("hasDefault", "isDefined", "isSet"), ("userCol",)),
        **dict.fromkeys(("save", "load"), (str(tmp_path / "saved"),)),
        "fitMultiple": (ratings, [{}]),
        "setNumBlocks": (4,),
        "clear": (ours.blockSize,),
        "set": (ours.blockSize, 9),
    }
    names = [name for name in dir(getattr(recommendation, kind)) if not name.startswith("_")]
    for name in sorted(names, key=lambda name: name == "load"):
        member = getattr(ours.copy(), name)
        if not inspect.isroutine(member):
            assert isinstance(member, Param | list) or member.columns == ["id", "features"]
        elif name.startswith("set") and name not in (*arguments, "setParams"):
            value = getattr(defaults, f"get{name[3:]}")()
            assert getattr(member(value), f"get{name[3:]}")() == value
        else:
            result = member(*arguments.get(name, ()))
            assert not name.startswith("recommend") or result.count()


def test_a_mistyped_parameter_is_named():
    with pytest.raises(InputError, match="Did you mean 'regParam'"):
        ALS(regparm=1)


def test_the_factors_dot_product_is_the_unclipped_prediction(fitted):
    users, items = (
        np.array([row.features for row in sorted(table.collect())])
        for table in (fitted.userFactors, fitted.itemFactors)
    )
    cells = in_order(fitted.copy().setRatingRange("none").predictMissing())
    products = (users @ items.T)[cells["user"], cells["item"]]
    np.testing.assert_allclose(products, cells["prediction"], atol=1e-5)
    assert fitted.rank == 3 == fitted.getOrDefault(fitted.rank) and f"{fitted.rank}" == "3"


def test_nested_lists_hold_the_flat_rows_in_order_and_stay_nested_when_saved(fitted, tmp_path):
    fitted.save(str(tmp_path / "model"))
    nested = ALSModel.load(str(tmp_path / "model")).recommendForAllUsers(3, intervals=True)
    assert nested.columns == ["user", "recommendations"]
    rows = nested.selectExpr("user", "posexplode(recommendations)").selectExpr(
        "user", "col.item", "col.rating AS prediction", "col.lower", "pos + 1 AS position"
    )
    flat = ConformalMatrixCompletionModel.recommendForAllUsers(fitted, 3)
    assert_same(rows, flat.select(rows.columns))


def test_the_structs_are_exactly_mllibs(fitted):
    lists = fitted.recommendForAllUsers(2)
    assert lists.schema["recommendations"].dataType.simpleString().endswith("rating:float>>")
    ratings = [rating for _, rating in lists.head().recommendations]
    assert ratings == sorted(ratings, reverse=True) and len(ratings) == 2
    assert len(fitted.copy().setIntervals(True).recommendForAllItems(1).head()[1][0]) == 5


def test_mllibs_blocks_have_no_effect():
    assert ALS().setNumBlocks(1)._settings() == ALS()._settings()


def test_transform_takes_a_param_map_of_the_model_or_the_estimator(als, fitted, hidden):
    changed = {als.predictionCol: "guess", fitted.confidence: [0.5, 0.8]}
    assert {"guess", "lower_50"} <= set(fitted.transform(hidden, changed).columns)
    assert "prediction" in fitted.transform(hidden).columns


@pytest.mark.classic
@pytest.mark.parametrize("make", [RegressionEvaluator, IntervalEvaluator])
def test_cross_validation_finds_the_rank(make, ratings):
    # Half of so few ratings, weighted, can leave intervals unbounded.
    estimator = ALS(regParam=0.05, maxIter=5, propensity="uniform", units="shared", logValues="off")
    grid = ParamGridBuilder().addGrid(estimator.rank, [1, 3]).build()
    search = CrossValidator(
        estimator=estimator, estimatorParamMaps=grid, evaluator=make(labelCol="rating"), numFolds=2
    )
    assert search.setSeed(0).fit(ratings).bestModel.rank == 3


# Between them, these set every parameter that a fit on ratings alone can take.
GRID_POINTS = [
    {
        "rank": 2,
        "maxRank": 3,
        "regParam": 0.3,
        "maxIter": 2,
        "seed": 5,
        "numBlocks": 1,
    },
    {"nonnegative": True, "duplicates": "sum", "loss": "robust", "biases": "on", "interest": "off"},
    {
        "units": "per-item",
        "logValues": "on",
        "scale": "constant",
        "trainFraction": 0.7,
        "maxIter": 2,
    },
    {
        "propensity": "one-bit",
        "propensityRank": 1,
        "propensityBound": 2.0,
        "propensityOffset": "none",
    },
    {
        "implicitPrefs": True,
        "alpha": 2.0,
        "rank": 2,
        "regParam": 0.2,
        "trainFraction": None,
        "maxIter": None,
    },
    {"method": "paper", "rank": 2, "maxIter": 2},
    {"horizon": "1h", "maxIter": 2},
    {"method": "model-based", "solver": "nuclear", "rank": 2, "maxIter": 2},
    {"score": "categorical", "groupBy": "user-activity", "weightCol": "weight", "maxIter": 2},
]


@pytest.mark.parametrize("kind", [ALS, ConformalMatrixCompletion])
def test_a_model_takes_the_grid_point_that_it_was_fitted_at(kind, ratings):
    assert set(SETTING_OF) - set().union(*GRID_POINTS) == set(map(camel_case, CHANGEABLE_SETTINGS))
    estimator = kind()
    ratings = ratings.selectExpr(
        "user",
        "item",
        "rint(rating / 3) AS rating",
        "1 AS weight",
        "1.7e9 + 600 * pmod(hash(user, item), 60) AS timestamp",
    )
    for values in GRID_POINTS:
        point = {estimator.getParam(name): value for name, value in values.items()}
        model = estimator.fit(ratings, point)
        assert "prediction" in model.transform(ratings, point).columns
    with pytest.raises(InputError, match="regParam cannot change"):
        model.transform(ratings, {estimator.regParam: 9.0})


def test_the_evaluator_says_why_a_score_is_infinite(spark, caplog):
    scored = spark.sql("SELECT 3d AS rating, 1d AS lower, double('inf') AS upper")
    assert IntervalEvaluator().evaluate(scored) == np.inf
    assert "cannot tell models apart" in caplog.text


def test_the_evaluator_agrees_with_evaluate(model, hidden):
    figures, scored = model.evaluate(hidden), model.transform(hidden)
    for metric, name in (("intervalScore", "interval_score"), ("coverage", "coverage")):
        assert IntervalEvaluator(metricName=metric).evaluate(scored) == pytest.approx(figures[name])


def test_mllibs_settings_leave_the_model_on_and_the_factors_length(ratings, caplog, tmp_path):
    with caplog.at_level(logging.INFO, "cmc_spark"):
        ALS(rank=8, regParam=0.7, maxIter=2).fit(ratings.union(ratings.limit(4))).save(
            str(tmp_path / "model")
        )
    assert "Learned 3 factors" in caplog.text and "4 repeats" in caplog.text
    model = ALSModel().load(str(tmp_path / "model"))
    assert (model.getRank(), model.getRegParam(), model.getMaxIter()) == (8, 0.7, 2)
    assert model.summary["fit"]["chosen"]["model"] == "bayes"
    features = np.array([row.features for row in sorted(model.itemFactors.collect())])
    assert features.shape == (60, 10) and not features[:, 3:8].any()


def test_a_string_indexer_pipeline_drops_only_unknown_ids(ratings, hidden):
    named, asked = (
        one.selectExpr("concat('u', user) AS name", "item", "rating") for one in (ratings, hidden)
    )
    indexer = StringIndexer(inputCol="name", outputCol="user", handleInvalid="keep")
    model = Pipeline(stages=[indexer, ALS(rank=3, regParam=0.1, coldStartStrategy="drop")]).fit(
        named
    )
    scored = model.transform(asked.union(asked.limit(5).withColumn("name", F.lit("new"))))
    assert scored.count() == hidden.count()
    assert RegressionEvaluator(labelCol="rating").evaluate(scored) < 0.4


def test_transform_takes_twin_columns_and_another_models_output(model, hidden):
    twins = hidden.select("*", "rating")
    both = model.copy().setPredictionCol("second").transform(model.transform(twins))
    assert both.columns == [
        *twins.columns,
        "prediction",
        "lower",
        "upper",
        "cold",
        "second",
        "second_lower",
        "second_upper",
        "second_cold",
    ]
    assert (row := both.head()).lower == row.second_lower


@pytest.mark.classic
def test_transform_streams(spark, model, hidden, tmp_path):
    hidden.write.parquet(str(tmp_path / "in"))
    stream = model.transform(spark.readStream.schema(hidden.schema).parquet(str(tmp_path / "in")))
    writer = stream.writeStream.option("checkpointLocation", str(tmp_path / "state"))
    writer.trigger(availableNow=True).start(str(tmp_path / "out")).awaitTermination()
    assert_same(spark.read.parquet(str(tmp_path / "out")), model.transform(hidden))


def test_nonnegative_factors_give_the_predictions_also_of_added_users(ratings, hidden):
    model = ALS(rank=5, regParam=0.1, nonnegative=True, alpha=9.0, ratingRange="none").fit(ratings)
    figures = model.evaluate(hidden)
    assert figures["rmse"] < 0.42 and 0.86 < figures["coverage"] < 0.94
    model = model.withUsers(ratings.where("user = 7").withColumn("user", F.lit(120)))
    users, items = (
        np.array([row.features for row in sorted(table.collect())])
        for table in (model.userFactors, model.itemFactors)
    )
    assert items.shape == (60, 5) and min(users.min(), items.min()) >= 0
    cells = in_order(model.predictMissing())
    np.testing.assert_allclose(
        (users @ items.T)[cells["user"], cells["item"]], cells["prediction"], atol=1e-4
    )
    assert np.corrcoef(items @ users[7], items @ users[120])[0, 1] > 0.98


def play_counts(shape):
    """Return plays, a row for each, of people who keep to one of three genres."""
    rng = np.random.default_rng(0)
    is_own = np.arange(shape[0])[:, None] % 3 == np.arange(shape[1]) % 3
    user, item = np.nonzero(rng.random(shape) < np.where(is_own, 0.5, 0.01))
    return pd.DataFrame({"user": user, "item": item, "rating": rng.integers(1, 4, len(user))})


@pytest.mark.parametrize("shape", [(150, 60), (60, 150)], ids=["many users", "many items"])
def test_play_counts_give_lists_similar_items_and_new_users(spark, shape, tmp_path):
    plays, als = play_counts(shape), ALS(implicitPrefs=True, rank=4, alpha=2.0, regParam=0.1)
    als.fit(frame_of(spark, plays)).save(str(tmp_path / "model"))
    model = ALSModel.load(str(tmp_path / "model"))
    one_by_one = als.fit(
        frame_of(spark, plays.loc[plays.index.repeat(plays["rating"]), ["user", "item"]])
    )
    cells = frame_of(spark, plays[:50])
    assert model.transform(cells).columns == ["user", "item", "rating", "prediction", "cold"]
    assert_same(model.transform(cells), one_by_one.transform(cells), 1e-5)
    low, high = (found := model.summary["lists"])["caught_interval"]
    assert found["caught_by_most_popular"] < low < found["caught"] <= high

    items = np.array([row.features[:4] for row in sorted(model.itemFactors.collect())])
    assert (np.argsort(-items @ items[0])[:8] % 3 == 0).all()
    added = model.withUsers(frame_of(spark, pd.DataFrame({"user": 999, "item": [1, 4, 7, 10]})))
    (row,) = added.recommendForUserSubset([999], 3).collect()
    assert [one.item % 3 for one in row.recommendations] == [1, 1, 1]


def test_the_command_takes_plays_without_values(cli, tmp_path):
    play_counts((150, 60))[["user", "item"]].to_csv(tmp_path / "plays.csv", index=False)
    status, shown, log = cli(
        "run",
        "--input",
        tmp_path / "plays.csv",
        "--output",
        tmp_path / "out",
        "--implicit",
        "--top-k",
        3,
    )
    assert status == 0 and "held-out interactions (95% interval" in shown, log
    assert list(pd.read_parquet(tmp_path / "out" / "intervals")) == [
        "user",
        "item",
        "prediction",
        "cold",
        "position",
    ]


@pytest.mark.parametrize("value", [0, -2])
@pytest.mark.parametrize("shape", [(200, 60), (60, 200)], ids=["many users", "many items"])
def test_a_value_that_is_not_positive_is_no_sign_of_liking(spark, shape, value):
    shunned = pd.DataFrame({"user": range(shape[0] * 3 // 4), "item": 999, "rating": value})
    plays = frame_of(spark, pd.concat([play_counts(shape), shunned]))
    model = ConformalMatrixCompletion(implicitPrefs=True, rank=4).fit(plays)
    assert 999 not in set(in_order(model.recommendForAllUsers(3))["item"])
    assert (in_order(model.predictMissing(items=[999]))["prediction"].abs() < 1e-9).all()

"""An ALS program runs with one import changed."""

import inspect

import numpy as np
import pytest
from matrices import QUICK, assert_same, in_order
from pyspark.ml import recommendation
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.param import Param
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

from cmc_spark import ALS, ALSModel, ConformalMatrixCompletion, InputError, IntervalEvaluator


@pytest.fixture(scope="module")
def als():
    return ALS(**QUICK, maxIter=3, alpha=1.0, coldStartStrategy="drop", units="per-item")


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


@pytest.mark.parametrize("params", [{"implicitPrefs": True}, {"nonnegative": True}, {"alpha": 0.1}])
def test_what_cannot_work_is_refused_with_the_reason(params):
    with pytest.raises(InputError, match="explicit ratings"):
        ALS(**params)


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
    nested = ALSModel.load(str(tmp_path / "model")).recommendForAllUsers(3)
    assert nested.columns == ["user", "recommendations"]
    rows = nested.selectExpr("user", "posexplode(recommendations)").selectExpr(
        "user", "col.item", "col.rating AS prediction", "col.lower", "pos + 1 AS position"
    )
    flat = fitted.copy().setNestedRecommendations(False).recommendForAllUsers(3)
    assert_same(rows, flat.select(rows.columns))


def test_transform_takes_a_param_map_of_the_model_or_the_estimator(als, fitted, hidden):
    changed = {als.predictionCol: "guess", fitted.confidence: [0.5, 0.8]}
    assert {"guess", "lower_50"} <= set(fitted.transform(hidden, changed).columns)
    assert "prediction" in fitted.transform(hidden).columns


@pytest.mark.classic
@pytest.mark.parametrize("make", [RegressionEvaluator, IntervalEvaluator])
def test_cross_validation_finds_the_rank(make, ratings):
    # Half of so few ratings, weighted, can leave intervals unbounded.
    estimator = ConformalMatrixCompletion(**QUICK, scale="constant", propensity="uniform")
    grid = ParamGridBuilder().addGrid(estimator.rank, [1, 3]).build()
    search = CrossValidator(
        estimator=estimator, estimatorParamMaps=grid, evaluator=make(labelCol="rating"), numFolds=2
    )
    assert search.setSeed(0).fit(ratings).bestModel.rank == 3


def test_the_evaluator_says_why_a_score_is_infinite(spark, caplog):
    scored = spark.sql("SELECT 3d AS rating, 1d AS lower, double('inf') AS upper")
    assert IntervalEvaluator().evaluate(scored) == np.inf
    assert "cannot tell models apart" in caplog.text


def test_the_evaluator_agrees_with_evaluate(model, hidden):
    figures, scored = model.evaluate(hidden), model.transform(hidden)
    for metric, name in (("intervalScore", "interval_score"), ("coverage", "coverage")):
        assert IntervalEvaluator(metricName=metric).evaluate(scored) == pytest.approx(figures[name])

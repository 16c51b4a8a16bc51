"""Top-k lists, and their calibration on the entries that would have been chosen."""

from pathlib import Path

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
    ratings_table,
)
from pyspark.ml import Pipeline
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import DecisionTreeRegressor

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel

FIRST_FORMAT = Path(__file__).parents[2] / "saved" / "format-1/run/model"


@pytest.mark.parametrize(
    ("rank_by", "side"), [("prediction", "user"), ("lower", "user"), ("upper", "item")]
)
def test_ordinary_lists_equal_sorting_all_missing_cells(model, rank_by, side, route):
    ordinary = model.copy().setParams(topKIntervals="ordinary", ratingRange="none")
    ordered = in_order(ordinary.predictMissing()).sort_values(rank_by, ascending=False)
    ordered["position"] = ordered.groupby(side).cumcount() + 1
    method = ordinary.recommendForAllUsers if side == "user" else ordinary.recommendForAllItems
    assert_same(method(3, rank_by), ordered[ordered["position"] <= 3])


@pytest.mark.parametrize(
    ("shape", "rank_by"),
    [((120, 60), "prediction"), ((120, 60), "lower"), ((30, 90), "prediction")],
)
def test_widths_are_the_quantile_of_the_entries_that_would_have_been_chosen(
    spark, shape, rank_by, route
):
    ratings = frame_of(spark, ratings_table(shape=shape)[0])
    estimator = ConformalMatrixCompletion(
        **PLAIN_ALS, scale="constant", propensity="uniform", ratingRange="none", trainFraction=0.8
    )
    model = estimator.fit(ratings).setParams(
        confidence=[0.7, 0.8], sensitivity=1.5, topKIntervals="selected"
    )
    relevance = {"prediction": "prediction", "lower": "lower_70"}[rank_by]
    missing = in_order(model.predictMissing()).sort_values(relevance, ascending=False)
    chosen = missing.groupby("user").head(4)
    held = in_order(model.transform(estimator.split(ratings)[1]))
    held = held[held[relevance] > held["user"].map(chosen.groupby("user")[relevance].min())]
    scores = list((held["rating"] - held["prediction"]).abs())

    found = in_order(model.recommendForAllUsers(4, rank_by))
    assert_same(found[["user", "item"]], chosen[["user", "item"]])
    for level in (70, 80):
        width = brute_quantile(scores, [1] * len(scores), 1, level / 100, 1.5)
        np.testing.assert_allclose(found[f"upper_{level}"] - found["prediction"], width)
    summary = model.summary
    assert summary["top_k"]["effective_size"] == pytest.approx(len(held))
    assert ("top-k-few-effective" in [one["code"] for one in summary["warnings"]]) == (
        len(held) < 100
    )


def test_the_bounds_that_are_shown_put_a_list_in_order(model):
    best = in_order(model.copy().setRatingRange("none").recommendForAllUsers(8, "lower"))
    steps = best.sort_values(["user", "position"]).groupby("user")["lower"].diff().dropna()
    assert (steps <= 0).all()


def test_an_older_model_keeps_its_ordinary_intervals_and_says_so(spark):
    model = ConformalMatrixCompletionModel.load(str(FIRST_FORMAT))
    best, everything = in_order(model.recommendForAllUsers(2)), in_order(model.predictMissing())
    assert_same(best.drop(columns="position"), everything.merge(best[["user", "item"]]))
    assert model.summary["top_k"]["intervals"] == "ordinary"
    assert "Fit it again" in model.summary["warnings"][-1]["message"]


def test_selected_leaves_unbounded_what_it_cannot_bound_within_a_declared_range(model):
    selected = model.copy().setParams(confidence=0.999, topKIntervals="selected")
    assert np.isinf(in_order(selected.recommendForAllUsers(1))["upper"]).all()
    assert (
        in_order(selected.setRatingRange([-9, 19]).recommendForAllUsers(1))["upper"] == 19
    ).all()


def test_auto_calibrates_for_the_shortest_list_that_is_worth_100_ratings(model):
    auto, selected = model.copy(), model.copy().setTopKIntervals("selected")
    first = auto.recommendForAllUsers(1)
    length = auto.summary["top_k"]["calibrated_for"]
    assert_same(first, selected.recommendForAllUsers(length).where("position = 1"))
    selected.recommendForAllUsers(length - 1)
    assert (
        selected.summary["top_k"]["effective_size"] < 100 <= auto.summary["top_k"]["effective_size"]
    )


@pytest.mark.classic
@pytest.mark.parametrize("with_tree", [True, False], ids=["a tree as base", "many items"])
def test_tied_cells_calibrate_their_lists(spark, with_tree):
    rng, shape = np.random.default_rng(0), (150, 60) if with_tree else (60, 150)
    is_good = np.arange(shape[1]) < 4
    matrix = np.where(is_good, 5, 2) + np.where(is_good, 0.1, 1) * rng.normal(size=shape)
    mask = rng.random(shape) < 0.5
    features = VectorAssembler(inputCols=["position"], outputCol="features")
    tree = Pipeline(
        stages=[features, DecisionTreeRegressor(labelCol="rating", maxDepth=1, maxBins=64)]
    )
    params = {"base": tree} if with_tree else PLAIN_ALS | {"rank": 0, "biases": "off"}
    ratings = frame_of(spark, as_table(matrix, mask).rename(columns={"item": "position"}))
    estimator = ConformalMatrixCompletion(
        **params, itemCol="position", propensity="uniform", topKIntervals="selected"
    )
    model, held = estimator.fit(ratings), in_order(estimator.split(ratings)[1])
    best = in_order(model.recommendForAllUsers(10))
    last = best[best["list_position"] == 10].set_index("user")["position"]
    assert (
        model.summary["top_k"]["calibration"] == (held["position"] < held["user"].map(last)).sum()
    )
    assert (
        pd.Series(matrix[best["user"], best["position"]])
        .between(best["lower"], best["upper"])
        .mean()
        > 0.84
    )


def test_too_few_ratings_for_any_list_draw_a_warning(model):
    few = model.copy()
    few.recommendForAllUsers(1, candidates=[1, 2])
    assert [one["code"] for one in few.summary["warnings"]] == ["top-k-ordinary"]

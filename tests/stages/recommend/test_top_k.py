"""Top-k lists, and their calibration on the entries that would have been chosen."""

from pathlib import Path

import numpy as np
import pytest
from matrices import QUICK, assert_same, brute_quantile, frame_of, in_order, ratings_table

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel

FIRST_FORMAT = Path(__file__).parents[2] / "saved" / "format-1" / "model"


@pytest.mark.parametrize(
    ("rank_by", "side"), [("prediction", "user"), ("lower", "user"), ("upper", "item")]
)
def test_ordinary_lists_equal_sorting_all_missing_cells(model, rank_by, side):
    ordinary = model.copy().setParams(topKIntervals="ordinary", ratingRange="none")
    ordered = in_order(ordinary.predictMissing()).sort_values(rank_by, ascending=False)
    ordered["position"] = ordered.groupby(side).cumcount() + 1
    method = ordinary.recommendForAllUsers if side == "user" else ordinary.recommendForAllItems
    assert_same(method(3, rank_by), ordered[ordered["position"] <= 3])


@pytest.mark.parametrize(
    ("shape", "rank_by"),
    [((120, 60), "prediction"), ((120, 60), "lower"), ((30, 90), "prediction")],
)
def test_widths_are_the_quantile_of_the_entries_that_would_have_been_chosen(spark, shape, rank_by):
    ratings = frame_of(spark, ratings_table(shape=shape)[0])
    estimator = ConformalMatrixCompletion(
        **QUICK, scale="constant", propensity="uniform", ratingRange="none", trainFraction=0.8
    )
    model = estimator.fit(ratings).setParams(confidence=[0.7, 0.8], sensitivity=1.5)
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
    assert "top-k-few-effective" in [one["code"] for one in summary["warnings"]]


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


def test_a_cell_that_too_few_entries_speak_for_gets_the_whole_range(model):
    best = in_order(model.copy().setConfidence(0.99).recommendForAllUsers(1))
    assert (best["lower"].min(), best["upper"].max()) == model._state.predictor.training_range

"""Users who are added to a fitted model."""

import json

import numpy as np
import pandas as pd
import pytest
from matrices import PLAIN_ALS, assert_same, frame_of, in_order, ratings_table

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel, InputError


@pytest.mark.parametrize(
    "params", [PLAIN_ALS, {"solver": "native", "units": "per-user", "maxIter": 8}]
)
def test_a_user_replaced_by_its_training_ratings_keeps_its_intervals(ratings, params):
    estimator = ConformalMatrixCompletion(**params, trainFraction=0.8, propensity="uniform")
    model, cells = estimator.fit(ratings), ratings.where("user < 9").select("user", "item")
    updated = model.withUsers(estimator.split(ratings)[0].where("user < 9"))
    assert_same(updated.transform(cells), model.transform(cells), 1e-6)


@pytest.mark.parametrize("shape", [(120, 60), (40, 150)], ids=["many users", "many items"])
def test_users_are_added_and_replaced_and_the_original_stands(spark, shape, tmp_path):
    observed, hidden = ratings_table(shape=shape)
    is_new = observed["user"] % 5 == 0
    model = ConformalMatrixCompletion(solver="native").fit(frame_of(spark, observed[~is_new]))
    before = in_order(model.predictMissing())
    # User 1 is now known by what was hidden, and by an item that the model never saw.
    given = [observed[is_new], hidden[hidden["user"] == 1], hidden[:1].assign(user=1, item=999)]
    arrived = (
        frame_of(spark, given[0]).union(frame_of(spark, given[1])).union(frame_of(spark, given[2]))
    )
    model.withUsers(arrived).save(str(tmp_path / "model"))
    updated = ConformalMatrixCompletionModel.load(str(tmp_path / "model"))

    after = in_order(updated.predictMissing())
    assert_same(model.predictMissing(), before, 0)
    assert_same(after[(after["user"] % 5 != 0) & (after["user"] != 1)], before[before["user"] != 1])
    assert set(after[after["user"] == 1]["item"]) == set(observed[observed["user"] == 1]["item"])
    assert len(after) == updated.summary["data"]["missing_cells"]
    (update,) = updated.summary["updates"]
    assert (update["users_added"], update["users_replaced"]) == (shape[0] // 5, 1)
    assert update["ratings_of_unknown_items"] == 1
    new = after[after["user"] % 5 == 0].merge(hidden)
    assert np.std(new["prediction"] - new["rating"]) < 0.4
    assert 0.84 < new["rating"].between(new["lower"], new["upper"]).mean() < 0.95
    assert updated.recommendForUserSubset([0], 2).count() == 2


def test_duplicates_and_models_that_cannot_take_users_are_refused(model, ratings):
    twice = ratings.where("user = 0").union(ratings.where("user = 0"))
    with pytest.raises(InputError, match=r"duplicate cells.*user='0'"):
        model.withUsers(twice)
    with pytest.raises(InputError, match="scale='leverage'"):
        ConformalMatrixCompletion(**PLAIN_ALS, scale="leverage").fit(ratings).withUsers(twice)


def test_update_writes_a_model_that_has_the_new_users(cli, model, tables, tmp_path):
    model.save(str(tmp_path / "old"))
    new = tables[0][tables[0]["user"] < 3].assign(
        user=lambda part: "guest " + part["user"].astype(str)
    )
    new.to_csv(tmp_path / "new.csv", index=False)
    paths = "--model", tmp_path / "old", "--input", tmp_path / "new.csv"
    status, shown, _ = cli("update", *paths, "--output", tmp_path / "new")
    assert status == 0 and "3 users added" in shown
    assert json.loads((tmp_path / "new" / "summary.json").read_text())["data"]["users"] == 123
    found = ConformalMatrixCompletionModel.load(str(tmp_path / "new")).predictMissing(
        ["guest 1", 7]
    )
    assert set(in_order(found).query("not cold")["user"]) == {"guest 1", "7"}
    assert cli("update", *paths, "--output", tmp_path / "old", "--overwrite")[0] == 2


@pytest.mark.parametrize("shape", [(120, 60), (40, 150)], ids=["many users", "many items"])
def test_unchanged_ratings_leave_the_lists_judgement_and_calibration(spark, shape):
    ratings = frame_of(spark, ratings_table(shape=shape)[0])
    model = ConformalMatrixCompletion(topKIntervals="selected").fit(ratings)
    updated = model.withUsers(ratings)
    assert updated.judgeLists(8) == model.judgeLists(8) and model.judgeLists(8)["caught"] > 0.1
    assert_same(updated.recommendForAllUsers(8), model.recommendForAllUsers(8), 0.02)
    assert updated.summary["top_k"] == pytest.approx(model.summary["top_k"])


def test_ratings_on_another_scale_draw_a_warning_with_both_ranges(model, spark, caplog):
    arrived = frame_of(
        spark, pd.DataFrame({"user": 999, "item": [1, 2, 3], "rating": [20, 60, 100]})
    )
    (warning,) = model.withUsers(arrived).summary["warnings"]
    low, high = model.summary["training_range"]
    assert warning["code"] == "other-scale" and warning["message"] in caplog.text
    assert "20 to 100" in caplog.text and f"{low:g} to {high:g}" in caplog.text

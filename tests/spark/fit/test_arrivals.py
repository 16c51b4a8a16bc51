"""A model that is fitted for the next period, and follows its arrivals."""

import json
import logging

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matrices import DAY, assert_same, between_days, in_order, timed_ratings

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel, InputError
from cmc_spark.loaded import load
from cmc_spark.spark.engine.arrow import to_frame
from cmc_spark.spark.fit import arrivals

TABLE = timed_ratings()
PAST, NIGHT, LATER = (between_days(TABLE, *days) for days in ((0, 26), (26, 29), (29, 30)))


@pytest.fixture(scope="module")
def frame(spark):
    return lambda table: to_frame(spark, pa.Table.from_pandas(table, preserve_index=False))


@pytest.fixture(scope="module")
def timed(frame):
    return ConformalMatrixCompletion(horizon="2d").fit(frame(PAST))


@pytest.fixture(scope="module")
def updated(timed, frame):
    return timed.withRatings(frame(NIGHT))


def scored(model, frame, table):
    cells = in_order(model.transform(frame(table)))
    return cells.assign(
        error=(cells["prediction"] - cells["rating"]) ** 2,
        covered=cells["rating"].between(cells["lower"], cells["upper"]),
    )


def test_the_record_judges_the_model_as_it_stood_before_the_period(timed, updated, frame):
    cells, line = scored(timed, frame, NIGHT), updated.summary["record"][-1]
    assert updated.summary["record"][:-1] == timed.summary["record"]
    assert (line["ratings"], line["coverage"], line["rmse"], line["mean_length"]) == pytest.approx(
        (
            len(NIGHT),
            cells["covered"].mean(),
            cells["error"].mean() ** 0.5,
            (cells["upper"] - cells["lower"]).mean(),
        )
    )
    trackers = (model._state.fit.predictor.trackers["both"] for model in (timed, updated))
    before, after = (tracker.excess[tracker.stated.index(0.9)] for tracker in trackers)
    assert after - before == pytest.approx(len(NIGHT) * (0.9 - line["coverage"]))


def test_arrivals_teach_new_users_and_items_about_as_well_as_a_refit(timed, updated, frame):
    refit = ConformalMatrixCompletion().fit(frame(between_days(TABLE, 0, 29)))
    late = LATER.query("user >= 295 or item >= 117")
    before, after, best = (scored(one, frame, late) for one in (timed, updated, refit))
    assert before["cold"].all() and not after["cold"].any()
    assert after["error"].mean() < min(before["error"].mean() / 3, 1.25 * best["error"].mean())
    (change,) = updated.summary["updates"]
    assert (change["users_added"], change["items_added"]) == (5, 3)
    missing = in_order(updated.predictMissing())
    assert len(missing) == 300 * 120 - len(PAST) - len(NIGHT)
    assert missing.merge(pd.concat([PAST, NIGHT])).empty


def test_seen_ratings_are_skipped_and_a_retry_changes_nothing(timed, updated, frame):
    whole = frame(pd.concat([NIGHT[::-1], PAST]))
    for same in (
        timed.withRatings(whole),
        updated.withRatings(whole),
        updated.withRatings(whole.limit(0)),
    ):
        assert_same(same.transform(frame(LATER)), updated.transform(frame(LATER)))
        assert same.summary["record"] == updated.summary["record"]


@pytest.mark.parametrize("params", [{}, {"implicitPrefs": True}], ids=["explicit", "implicit"])
def test_lists_follow_the_fashion_and_are_the_best_of_all_cells(frame, params, tmp_path):
    past, truth = (one.assign(rating=one["rating"].clip(0.1)) for one in (PAST, NIGHT))
    plain, model = (
        ConformalMatrixCompletion(**params, horizon=one).fit(frame(past)) for one in (None, "2d")
    )
    model.save(str(tmp_path / "model"))
    loaded = ConformalMatrixCompletionModel.load(str(tmp_path / "model"))
    lists = [in_order(one.recommendForAllUsers(5, "liked")) for one in (plain, model, loaded)]
    assert len(lists[1].merge(truth[["user", "item"]])) > 2 * len(
        lists[0].merge(truth[["user", "item"]])
    )
    assert_same(lists[1], lists[2])
    everything = in_order(model.recommendForUserSubset(range(20), 120, "liked"))
    assert_same(everything.query("position <= 5"), lists[1].query("user < 20"))
    assert_same(
        *(one.withRatings(frame(truth)).recommendForAllUsers(5, "liked") for one in (model, loaded))
    )


@pytest.mark.parametrize("shape", [(300, 120), (120, 300)], ids=["many users", "many items"])
def test_every_layout_follows_its_arrivals_alike(frame, shape, tmp_path):
    table, found = timed_ratings(shape), []
    past, night, later = (between_days(table, *days) for days in ((0, 26), (26, 29), (29, 30)))
    for blocks in (None, 2):
        estimator = ConformalMatrixCompletion(horizon="2d", numBlocks=blocks, maxIter=12)
        model = estimator.fit(frame(past)).withRatings(frame(night))
        assert (model._state.tables.local is None) == bool(blocks)
        assert model.summary["data"]["ratings"] == len(past) + len(night)
        assert (
            in_order(model.recommendForAllUsers(3, "liked")).merge(pd.concat([past, night])).empty
        )
        model.save(path := str(tmp_path / str(blocks)))
        for loaded in (load(path), load(path, range(5))):
            assert_same(
                *(one.recommendForUserSubset(range(5), 3, "liked") for one in (loaded, model))
            )
        found.append(
            (scored(model, frame, later)["error"].mean(), model.summary["record"][-1]["ndcg"])
        )
    assert found[0] == pytest.approx(found[1], rel=0.1)


def test_a_large_night_is_taken_in_parts_and_is_one_period(timed, updated, frame, monkeypatch):
    monkeypatch.setattr(arrivals, "PART_SIZE", 600)
    changed = PAST.assign(rating=PAST["rating"].mask(PAST.index < 5, 3.0))
    summary = timed.withRatings(frame(pd.concat([changed, NIGHT]))).summary
    found, whole = (record[-1] for record in (summary["record"], updated.summary["record"]))
    for name in ("ratings", "coverage", "rmse", "mean_length"):
        assert found[name] == pytest.approx(whole[name])
    assert summary["record"][:-1] == timed.summary["record"]
    counts = {"seen_ratings": len(PAST) - 5, "ratings_changed": 5}
    assert summary["updates"] == [updated.summary["updates"][0] | counts]


def test_a_refits_own_night_is_tracked_by_the_model_that_was_served(updated, frame):
    refit = ConformalMatrixCompletion(horizon="1d").fit(frame(TABLE)).withRecordOf(updated)
    served = updated.withRatings(frame(LATER))
    assert refit.summary["record"] == served.summary["record"]
    assert refit.summary["multiplier"] == served.summary["multiplier"]


def test_one_time_far_ahead_does_not_move_a_fit(timed, frame):
    stray = NIGHT[:1].assign(user=0, item=999, timestamp=NIGHT["timestamp"].max() + 90 * DAY)
    summary = ConformalMatrixCompletion(horizon="2d").fit(frame(pd.concat([PAST, stray]))).summary
    assert summary["record"][-1]["end"] == timed.summary["record"][-1]["end"]
    assert summary["half_life_days"] == timed.summary["half_life_days"] is not None
    assert summary["data"]["future_times"] == 1


@pytest.mark.parametrize("shape", [(300, 120), (120, 300)], ids=["many users", "many items"])
@pytest.mark.parametrize("blocks", [None, 2])
def test_removed_users_leave_no_trace_and_the_others_keep_their_predictions(
    frame, shape, blocks, tmp_path
):
    table = timed_ratings(shape).assign(user=lambda cells: "name-" + cells["user"].astype(str))
    model = ConformalMatrixCompletion(numBlocks=blocks, rank=1, maxIter=2).fit(frame(table))
    model.save(str(tmp_path / "all"))
    model.withoutUsers(gone := ["name-17", "name-41", "nobody"]).save(str(tmp_path / "rest"))
    whole = load(tmp_path / "all")
    rest = load(tmp_path / "rest")
    kept = table.query("user not in @gone")
    assert not rest.userFactors["id"].isin(gone).any()
    assert rest.summary["data"]["ratings"] == len(kept)
    assert_same(rest.predictMissing(), whole.withoutUsers(gone).predictMissing())
    np.testing.assert_allclose(*(model.transform(kept)["prediction"] for model in (whole, rest)))
    curve, sample = rest._model.fit.predictor.curves[0], rest._model.fit.evidence.sample
    assert (
        len(sample.value)
        == len(rest._model.tables.held.value)
        < whole.summary["data"]["calibration"]
    )
    assert curve.total == pytest.approx(sample.odds.sum())


def test_replacing_a_history_by_a_shorter_one_warns(updated, frame):
    replaced = updated.withUsers(frame(LATER[:1]))
    assert "shortened-history" in [one["code"] for one in replaced.summary["warnings"]]
    assert replaced.summary["record"] == updated.summary["record"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rating": 20 * NIGHT["rating"]}, "scale"),
        ({"user": "u" + NIGHT["user"].astype(str)}, "users are of type"),
        ({"timestamp": NIGHT["timestamp"] + 20_000 * DAY}, "far in the future"),
        ({"timestamp": np.where(NIGHT["user"] == 7, np.nan, NIGHT["timestamp"])}, "no time"),
    ],
    ids=["scale", "ids", "future", "untimed"],
)
def test_bad_arrivals_are_refused(timed, frame, change, message):
    with pytest.raises(InputError, match=message):
        timed.withRatings(frame(NIGHT.assign(**change)))


def test_a_horizon_needs_times_that_span_it_and_is_named_where_there_are_times(frame, caplog):
    with pytest.raises(InputError, match="needs each rating's time"):
        ConformalMatrixCompletion(horizon="1d").fit(frame(PAST).drop("timestamp"))
    with pytest.raises(InputError, match="longer than the ratings' span"):
        ConformalMatrixCompletion(horizon="5w").fit(frame(PAST))
    with pytest.raises(InputError, match="cannot follow later ratings with regParam"):
        ConformalMatrixCompletion(horizon="1d", regParam=0.1).fit(frame(PAST))
    with caplog.at_level(logging.INFO, "cmc_spark"):
        summary = ConformalMatrixCompletion(maxIter=2).fit(frame(PAST)).summary
    assert caplog.text.count("horizon") == 1 and "record" not in summary


def test_the_nightly_commands(cli, tmp_path):
    table, models = tmp_path / "ratings.csv", tmp_path / "models"
    paths = "--input", table, "--model", models
    fit = "fit", *paths, "--horizon", "1d", "--previous", models, "--if-any", "--run-id"
    append = "update", "--append", *paths, "--output", models, "--run-id"

    def latest():
        run = (models / "LATEST").read_text().strip()
        return json.loads((models / run / "summary.json").read_text())

    PAST.to_csv(table, index=False)
    assert cli(*fit, "a")[0] == 0
    between_days(TABLE, 0, 29).to_csv(table, index=False)
    assert cli(*append, "b", "--min-coverage", 0.999)[0] == 3 and latest()["run_id"] == "a"
    assert f"{len(NIGHT):,} ratings, 5 users and 3 items added" in cli(*append, "b")[1]
    assert "already finished" in cli(*append, "b")[1]
    assert "The record by period" in (models / "b" / "report.html").read_text()
    record = latest()["record"]
    for run, content in (("c", "user,item,rating,timestamp\n"), ("d", "")):
        table.write_text(content)
        status, shown, log = cli(*append, run)
        assert status == 0 and "no rating has arrived" in shown, log
        verdict = tmp_path / "verdict.json"
        assert (
            cli("evaluate", "--model", models, "--truth", table, "--if-any", "--output", verdict)[0]
            == 0
        )
        assert "skipped" in json.loads(verdict.read_text())
    TABLE.to_csv(table, index=False)
    assert cli(*fit, "e")[0] == 0 and latest()["record"][:-1] == record


def test_a_backtest_replays_the_last_periods_beside_the_item_means(cli, tmp_path):
    TABLE.to_csv(tmp_path / "ratings.csv", index=False)
    command = "backtest", "--input", tmp_path / "ratings.csv", "--horizon"
    status, shown, log = cli(*command, "2d", "--periods", 3, "--output", tmp_path / "page.html")
    assert status == 0, log
    figures, age = json.loads(shown), (TABLE["timestamp"].max() - TABLE["timestamp"]) // (2 * DAY)
    for line, own in zip(figures["periods"], (2, 1, 0), strict=True):
        past, period = TABLE[age > own], TABLE[age == own]
        means = (
            period["item"].map(past.groupby("item")["rating"].mean()).fillna(past["rating"].mean())
        )
        assert line["ratings"] == len(period) and line["rmse"] < line["item_means_rmse"]
        assert line["item_means_rmse"] == pytest.approx(
            np.sqrt(np.mean((means - period["rating"]) ** 2))
        )
    assert figures["overall"]["ratings"] == (age < 3).sum()
    assert figures["overall"]["repeat_share"] == 0
    assert "would have" in (tmp_path / "page.html").read_text()
    assert "shorter --horizon" in cli(*command, "25d")[2]


@pytest.mark.parametrize(("limit", "what"), [(2, "users"), (3, "calibration ratings")])
def test_a_removal_that_the_driver_cannot_hold_is_refused(model, monkeypatch, limit, what):
    monkeypatch.setattr(arrivals, "MAX_REMOVED", limit)
    with pytest.raises(InputError, match=f"At most {limit} {what} .* in parts"):
        model.withoutUsers([1, 2, 3])

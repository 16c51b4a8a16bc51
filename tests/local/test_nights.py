"""Nights that are dirty, uneven or changed. A loaded model runs the same code as one on Spark."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matrices import DAY, FIRST_DAY, as_table, assert_same, between_days, low_rank, timed_ratings

from cmc_spark import ConformalMatrixCompletion, InputError, load
from cmc_spark.cli.gates import coverage_gates
from cmc_spark.cli.job_options import JobOptions
from cmc_spark.spark.engine.arrow import to_frame

STARS = timed_ratings().eval("rating = rating.round().clip(1, 5)")
PAST, NIGHT, LATER = (between_days(STARS, *days) for days in ((0, 26), (26, 28), (28, 30)))


@pytest.fixture(scope="module")
def fitted(spark, tmp_path_factory):
    def fit(table, **params):
        frame = to_frame(spark, pa.Table.from_pandas(table, preserve_index=False))
        path = tmp_path_factory.mktemp("nights") / "model"
        ConformalMatrixCompletion(**params).fit(frame).save(str(path))
        return load(path)

    return fit


@pytest.fixture(scope="module")
def served(fitted):
    return fitted(PAST, horizon="2d")


def codes(model):
    return [warning["code"] for warning in model.summary["warnings"]]


def with_first(table, **values):
    return pd.concat([table[:1].assign(**values), table[1:]])


def test_one_time_far_ahead_moves_neither_the_clock_nor_the_trend(served):
    latest = NIGHT["timestamp"].max()
    found, clean = (
        served.withRatings(with_first(NIGHT, timestamp=time))
        for time in (latest + 90 * DAY, latest)
    )
    assert_same(*(model.recommendForAllUsers(5, "liked") for model in (found, clean)))
    assert found.summary["updates"][-1]["future_times"] == 1 and "future-times" in codes(found)


@pytest.mark.parametrize("value", [7, 44, 9999, -999])
def test_a_wild_value_is_a_miss_that_is_named_once_and_not_learned(served, value):
    found = served.withRatings(night := with_first(NIGHT, rating=value))
    clean = served.withRatings(NIGHT[1:])
    np.testing.assert_allclose(*(model.transform(LATER)["prediction"] for model in (found, clean)))
    own, other = (model.summary["record"][-1] for model in (found, clean))
    assert own["coverage"] * own["ratings"] == pytest.approx(other["coverage"] * other["ratings"])
    assert own["ratings"] == len(NIGHT) and own["rmse"] == pytest.approx(other["rmse"])
    assert found.summary["training_range"] == [1, 5]
    assert any(
        f"such as {value} for" in warning["message"] for warning in found.summary["warnings"]
    )
    assert "wild-values" not in codes(found.withRatings(night))
    with pytest.raises(InputError, match="scale"):
        found.withRatings(LATER.eval("rating = 20 * rating"))


def test_a_code_for_unrated_is_refused_as_by_a_fit(served):
    with pytest.raises(InputError, match=r"missingValues.*-999"):
        served.withRatings(NIGHT.assign(rating=NIGHT["rating"].mask(NIGHT.index % 10 == 0, -999)))


def test_a_night_that_is_badly_covered_says_so_and_one_miss_fails_no_gate(served):
    spoilt = served.withRatings(NIGHT.eval("rating = 6 - rating"))
    coverage = spoilt.summary["record"][-1]["coverage"]
    assert any(
        f"Only {coverage:.0%}" in warning["message"] for warning in spoilt.summary["warnings"]
    )
    assert "poor-coverage" not in codes(served.withRatings(NIGHT))
    job, line = JobOptions(min_coverage=0.85), spoilt.summary["record"][-1]
    assert not coverage_gates(job, line)[0]["passed"]
    assert coverage_gates(job, line | {"ratings": 1, "coverage": 0.0})[0]["passed"]


def test_busy_and_noisy_weekends_leave_the_share_of_all_ratings_covered(fitted):
    rng = np.random.default_rng(0)
    table = as_table(low_rank(rng, (600, 200), noise=0), rng.random((600, 200)) < 0.6)
    days = np.arange(70)
    pace = np.where(days % 7 >= 5, 8.0, 1)
    day = rng.choice(days, len(table), p=pace / pace.sum())
    noise = np.where(day % 7 >= 5, 1.0, 0.3) * rng.normal(size=len(table))
    table = table.assign(rating=table["rating"] + noise, timestamp=FIRST_DAY + DAY * (day + 0.5))
    model = fitted(table[day < 19], horizon="1d", confidence=[0.9, 0.99], rank=3)
    for night in range(19, 70):
        model = model.withRatings(table[day == night])
        assert np.isfinite(model.transform(table[:50])["upper_99"]).all()
    record = pd.DataFrame(model.summary["record"][-51:])
    assert 0.885 < np.average(record["coverage"], weights=record["ratings"]) < 0.915


def test_new_users_are_covered_as_known_ones_are(fitted):
    rng, covered = np.random.default_rng(0), []
    model = fitted(PAST.eval("rating = rating + 0.01 * item"), horizon="1d", ratingRange="none")
    usual = model.summary["record"][-1]["rmse"]
    for night in range(8):
        known = model.transform(
            model.predictMissing().sample(600, random_state=night)[["user", "item"]]
        )
        cells = model.transform(
            known[["user", "item"]].assign(
                user=known["user"].mask(np.arange(600) < 150, 1_000 * (night + 1) + np.arange(600))
            )
        )
        noise = usual * np.where(cells["cold"], 4, 1)
        rating = cells["prediction"] + noise * rng.normal(size=600)
        cells = cells.assign(rating=rating, timestamp=FIRST_DAY + DAY * (27 + night))
        covered.append(cells.assign(is_covered=rating.between(cells["lower"], cells["upper"])))
        model = model.withRatings(cells)
    assert pd.concat(covered[2:]).groupby("cold")["is_covered"].mean().min() > 0.87


def test_without_a_horizon_an_update_keeps_the_calibration(fitted):
    model = fitted(PAST)
    updated = model.withRatings(NIGHT[:1])
    others = LATER[(LATER[["user", "item"]] != NIGHT[["user", "item"]].iloc[0]).all(axis=1)]
    assert_same(model.transform(others), updated.transform(others))
    assert updated.summary["guarantee"] == "propensity" and len(updated.summary["record"]) == 1


def test_changed_ratings_are_learned_about_as_by_a_refit(served, fitted):
    is_changed = PAST["user"] < 8
    changed = PAST.assign(rating=PAST["rating"].mask(is_changed, 6 - PAST["rating"]))
    updated = served.withRatings(changed)
    assert (
        updated.summary["updates"][-1]["ratings_changed"]
        == (changed["rating"] != PAST["rating"]).sum()
    )
    assert updated.summary["record"] == served.summary["record"]
    before, after, refit = (
        model.predictMissing(range(8), range(100))["prediction"]
        for model in (served, updated, fitted(changed, horizon="2d"))
    )
    assert np.abs(after - refit).mean() < 0.25 * np.abs(before - refit).mean()
    assert_same(updated.withRatings(changed).predictMissing([1]), updated.predictMissing([1]))


def test_a_later_event_of_a_known_pair_is_counted_once_and_can_be_listed(fitted):
    events = PAST.drop(columns="rating")
    model, pair = fitted(events, horizon="2d", implicitPrefs=True), events[:1]
    again = pd.concat([pair.assign(timestamp=FIRST_DAY + 27 * DAY + n) for n in range(9)])
    updated = model.withRatings(pd.concat([events, again]))
    (user, item) = pair[["user", "item"]].iloc[0]
    cells = updated.withRatings(again)._model.tables.rated_cells()
    assert cells.to_pandas().query("user == @user and item == @item")["value"].tolist() == [10]
    assert updated.recommendForUserSubset([user], 3, repeats=True)["item"][0] == item
    for rules in ({}, {"repeats": True, "exclude": [(user, item)]}):
        assert item not in updated.recommendForUserSubset([user], 3, **rules)["item"].tolist()


def test_a_removed_users_arrivals_leave_the_calibration(served):
    updated, user = served.withRatings(NIGHT), NIGHT["user"].mode()[0]
    sizes = [
        model.summary["data"]["calibration"] for model in (updated, updated.withoutUsers([user]))
    ]
    assert sizes[0] - sizes[1] >= (NIGHT["user"] == user).sum()

from datetime import datetime

import pandas as pd
import pytest
from matrices import assert_same, timed_ratings
from releases import in_zone

from cmc_spark import ConformalMatrixCompletion, InputError
from cmc_spark.spark.prepare.times import time_of


def in_time_order(spark, times):
    frame = spark.createDataFrame([(one,) for one in reversed(times)], ["at"])
    rows = frame.select("at", time_of(frame, "at")).collect()
    return [row[0] for row in sorted(rows, key=lambda row: row[1])]


@pytest.mark.parametrize(
    "times",
    [
        [1_500_000_000 * 10**9, 1_600_000_000_000, 1_710_000_000],
        [10**18, 10**18 + 1],
        ["9/15/2023 17:02", "12/1/2023 8:26 AM", "12/1/2023 1:26 PM", "2023-12-05"],
        ["15/9/2023", "1/12/2023", "2024/03/04", "2024/04/03"],
        ["1.2.2023", "2.3.2023", "1.4.2023"],
        [
            "1600000000",
            "Jan 5, 2021",
            "06-Feb-21",
            "Mon, 05 Apr 2021 10:00:00 GMT",
            "1700000000000",
        ],
    ],
    ids=["units", "nanoseconds", "month first", "day first", "dots", "names"],
)
def test_mixed_forms_are_put_in_order(spark, times):
    assert in_time_order(spark, times) == times


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["1/2/2023", "3/4/2023"], "either number"),
        (["13/2/2023", "2/13/2023"], "day first"),
        (["17", "2023-01-03"], "both dates"),
        (["23/04/17", "23/05/02"], "could be the year"),
    ],
)
def test_ambiguous_times_are_refused(spark, times, cause):
    with pytest.raises(InputError, match=cause):
        in_time_order(spark, times)


def test_each_form_gives_its_own_moment(spark):
    forms = [
        "Mon Jul 17 2023 03:16:03 GMT-0700 (Pacific Daylight Time)",
        "Mon Jul 17 2023 12:16:03 GMT+0200",
        "Jul 17, 2023 06:16:03 AM EDT",
        "Mon Jul 17 12:16:03 CEST 2023",
        "2023-07-17 11:16:03 BST",
        "2023-07-17 03:16:03 -0700 PDT",
        "2023-07-17 10:16:03 UTC",
        "17 Jul 2023 15:46:03 UTC+05:30",
        "17-JUL-23 10.16.03.000000000 AM",
        "17-JUL-23 12.16.03.000000 PM +02:00",
        "[17/Jul/2023:03:16:03 -0700]",
        "17.07.2023 10:16:03",
        "1689588963",
    ]
    frame = spark.createDataFrame([(one,) for one in [*forms, "Jul 17, 2023 06:16 XYT"]], ["at"])
    found = dict(frame.select("at", time_of(frame, "at")).collect())
    assert found == dict.fromkeys(forms, 1_689_588_963) | {"Jul 17, 2023 06:16 XYT": None}


@pytest.mark.parametrize("kind", [int, str])
def test_dates_without_punctuation_keep_their_year(spark, kind):
    times = [20230101, 2023010112, 202301011200, 20230101120000, 20230101120000000, 1672574400]
    frame = spark.createDataFrame([(kind(one),) for one in times], ["at"])
    noon = datetime(2023, 1, 1, 12).timestamp()
    found = [row[0] for row in frame.select(time_of(frame, "at")).collect()]
    assert found == [noon - 12 * 3_600, *[noon] * 4, 1672574400]


@pytest.mark.parametrize("params", [{"duplicates": "latest"}, {"horizon": "1d"}], ids=str)
def test_a_refused_time_is_shown(spark, params):
    frame = spark.createDataFrame(
        [(1, 2, 3.0, "last week")], ["user", "item", "rating", "timestamp"]
    )
    with pytest.raises(InputError, match="timestamp='last week'"):
        ConformalMatrixCompletion(**params).fit(frame)


@pytest.mark.parametrize("zone", ["UTC", "America/New_York"])
def test_a_time_without_a_zone_is_one_time_however_it_is_written(spark, zone):
    forms = [
        "2024-03-31 17:02",
        "2024/03/31 17:02",
        "3/31/2024 5:02 PM",
        "2024-03-30 24:00:00",
        "17:02",
    ]
    with in_zone(spark, zone):
        frame = spark.createDataFrame([(text,) for text in forms], ["at"])
        found = [row[0] for row in frame.select(time_of(frame, "at")).collect()]
    assert found == [*[1_711_904_520] * 3, 1_711_843_200, None]


def test_times_as_text_give_the_fit_of_their_seconds(spark):
    table = timed_ratings((120, 40))
    as_text = pd.to_datetime(table["timestamp"], unit="s").dt.strftime("%d.%m.%Y %H:%M:%S")
    predictions = []
    for times in (table["timestamp"], as_text):
        frame = spark.createDataFrame(table.assign(timestamp=times, review="fine"))
        model = ConformalMatrixCompletion(horizon="3d", duplicates="latest").fit(frame)
        predictions.append(model.predictMissing(users=range(5)))
    assert_same(*predictions)


def test_a_spreadsheets_day_numbers_are_refused(spark):
    frame = spark.createDataFrame([(1, 2, 3.0, 45352.385)], ["user", "item", "rating", "timestamp"])
    with pytest.raises(InputError, match="spreadsheet's day numbers"):
        ConformalMatrixCompletion(horizon="1d").fit(frame)

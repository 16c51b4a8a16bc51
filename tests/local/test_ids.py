from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from matrices import assert_same, low_rank
from pyspark.sql import Row
from pyspark.sql import functions as F
from releases import in_zone

from cmc_spark import ConformalMatrixCompletion, InputError, load
from cmc_spark.local.frames import listed_ids
from cmc_spark.local.ids import Spelling, ids_of_values
from cmc_spark.options.settings import Settings


def users(listed):
    return listed_ids(listed, "user", Settings(), {"user": Spelling()})


@pytest.mark.parametrize(
    "ids",
    [
        [1, 2],
        [1, 2.0],
        np.array([[1], [2]]),
        [Row(user=1, age=9), Row(user=2, age=9)],
        pd.DataFrame({"age": [9, 9], "User": [1, 2]}),
        pd.Series([1, 2], [5, 6]),
    ],
)
def test_any_container_gives_its_ids(ids):
    assert [str(one) for one in users(ids).to_pylist()] == ["1", "2"]


def test_floats_name_known_users(model):
    assert not any(row.cold for row in model.recommendForUserSubset([1.0, 2.0], 1).collect())


def test_a_table_without_the_ids_is_refused():
    with pytest.raises(InputError, match="not one named 'user'"):
        users(pd.DataFrame({"a": [1], "b": [2]}))


@pytest.mark.parametrize(
    ("ids", "texts"),
    [
        (
            pd.to_datetime(
                ["2024-03-01", "2024-03-01 10:00", "2024-03-01 10:00:10.5"], format="ISO8601"
            ),
            ["2024-03-01", "2024-03-01 10:00:00", "2024-03-01 10:00:10.5"],
        ),
        ([date(2024, 3, 1), None], ["2024-03-01", None]),
        (pd.Categorical(["a", ""]), ["a", None]),
        ([1, "b", 2.0], ["1", "b", "2"]),
        ([b"7", Decimal("7.0"), b"\0\0\0\7"], ["7", "7", "00000007"]),
        ([b"ab", b"\xff"], ["ab", "ff"]),
    ],
)
def test_each_type_of_id_has_its_text(ids, texts):
    assert ids_of_values(pd.Series(ids), "user", Spelling()).cast("string").to_pylist() == texts


def readings(spark, item, user="user"):
    """Return 40 users' readings of 48 items, whose ids are SQL expressions of their numbers."""
    matrix = low_rank(np.random.default_rng(0), (40, 48))
    rows = [(*cell, float(value)) for cell, value in np.ndenumerate(matrix) if sum(cell) % 5]
    frame = spark.createDataFrame(rows, "user int, item int, rating double").coalesce(1)
    return frame.selectExpr(f"{user} AS user", f"{item} AS item", "rating")


def test_an_instant_is_one_id_in_every_zone_and_the_repeated_hour_is_two(spark, tmp_path):
    hours = readings(spark, "timestamp_seconds(1699142400 + 3600 * item)")  # 5 November 2023
    with in_zone(spark, "America/New_York"):
        model = ConformalMatrixCompletion(rank=1).fit(hours)
        model.save(str(tmp_path / "model"))
        seconds = "user", F.unix_seconds("item").alias("item"), "prediction", "lower", "cold"
        expected = model.transform(hours).select(*seconds).toPandas()
    assert model.summary["data"]["items"] == 48 and not expected["cold"].any()
    with in_zone(spark, "Asia/Kolkata"):
        assert_same(model.transform(hours).select(*seconds), expected)
    instants = pd.to_datetime(expected["item"], unit="s", utc=True).dt.tz_convert("Asia/Tokyo")
    found = load(tmp_path / "model").transform(expected[["user"]].assign(item=instants))
    np.testing.assert_allclose(found["lower"], expected["lower"])


def test_times_as_text_and_bytes_name_the_same_ids_everywhere(spark, tmp_path):
    time = "TIMESTAMP '2023-01-02' + item * INTERVAL 12 HOURS"
    user = "unhex(lpad(hex(user), 8, '0'))"
    model = ConformalMatrixCompletion(rank=1).fit(readings(spark, f"STRING({time})", user))
    assert not model.transform(readings(spark, time, user)).where("cold").count()
    model.save(str(tmp_path / "model"))
    asked = pd.DataFrame({"user": [b"\0\0\0\7"], "item": pd.to_datetime(["2023-01-02"])})
    assert not load(tmp_path / "model").transform(asked)["cold"].any()

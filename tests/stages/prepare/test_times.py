import pytest

from cmc_spark.errors import InputError
from cmc_spark.stages.prepare.times import time_of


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
        (["20230102", "2023-01-03"], "both dates"),
    ],
)
def test_ambiguous_times_are_refused(spark, times, cause):
    with pytest.raises(InputError, match=cause):
        in_time_order(spark, times)

"""Series with lost days, closed days, late starts and new dates."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matrices import assert_same, in_order
from scipy.signal import lfilter

from cmc_spark import ConformalMatrixCompletion, InputError, IntervalEvaluator, complete, load
from cmc_spark.local.calendar.dates import Dates
from cmc_spark.local.ids import Spelling
from cmc_spark.spark.engine.arrow import to_frame, to_table

DAYS = pd.date_range("2024-01-01", periods=140)
# The errors of one lost day go together, so its cells are a single draw.
HOLES = [9, 15, 23, 31, 39, 50, 51, 58, 66, 73, 81, 87, 94, 101, 108, 116, 123, 131]


def weather(seed=0, n_series=60):
    """Return readings that follow four slow patterns."""
    rng = np.random.default_rng(seed)
    patterns = lfilter([1], [1, -0.9], rng.normal(size=(4, len(DAYS))))
    values = 50 + rng.normal(0, 5, (n_series, 1)) + rng.normal(0.5, 1, (n_series, 4)) @ patterns
    return pd.DataFrame(values + rng.normal(0, 0.5, values.shape), columns=DAYS)


def listed(matrix):
    cells = (
        matrix.rename_axis(index="user", columns="item")
        .stack()
        .dropna()
        .rename("rating")
        .reset_index()
    )
    return cells.assign(item=cells["item"].dt.strftime("%Y-%m-%d"))


def covered(result, truth, where):
    return ((result.lower <= truth) & (truth <= result.upper)).to_numpy()[where].mean()


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        (DAYS, "%Y-%m-%d"),
        (DAYS, "%-m/%-d/%y"),
        (DAYS, "%Y%m%d"),
        (pd.bdate_range("2024-01-01", periods=100), "%d.%m.%Y"),
        (pd.date_range("2024-01-01", periods=60, freq="MS"), "%Y-%m"),
        (pd.date_range("2024-01-01", periods=99, freq="60min"), "%Y-%m-%d %H:%M:%S"),
    ],
)
def test_holes_are_written_as_the_dates_are_and_no_weekend_is_one(dates, form):
    texts = dates.strftime(form).tolist()
    given = Dates.of(pa.array(texts[:20] + texts[22:][::-1]))
    assert given.with_holes(Spelling()).ids.to_pylist() == texts


def test_irregular_dates_have_no_holes():
    given = Dates.of(
        pa.array(DAYS[np.random.default_rng(0).random(140) < 0.4].strftime("%Y-%m-%d"))
    )
    assert given.with_holes(Spelling()) is given


def test_lost_dates_do_about_as_well_as_a_straight_line():
    figures = []
    for seed in range(4):
        truth, is_lost = weather(seed), np.arange(140) % 35 // 3 == 5
        given = truth.mask(np.broadcast_to(is_lost, truth.shape))
        result, where = complete(given), given.isna().to_numpy()
        own, line = (
            (found - truth).to_numpy()[where].std()
            for found in (result.prediction, given.interpolate(axis=1))
        )
        figures.append([own / line, covered(result, truth, where)])
    ratio, coverage = np.mean(figures, axis=0)
    assert ratio < 1.1 and 0.85 < coverage < 0.97


def test_holes_beside_closed_days_are_covered_on_average():
    shares = []
    for seed in range(8):
        truth = weather(seed)
        truth.loc[10:, DAYS.day_of_week == 6] = np.nan
        is_hole = np.isin(range(140), HOLES) & truth.notna().to_numpy()
        shares.append(covered(complete(truth.mask(is_hole), maxIter=10), truth, is_hole))
    assert 0.85 < np.mean(shares) < 0.96


def test_late_starts_and_gaps_are_held_out_as_runs_in_memory():
    truth, rng = weather(n_series=200), np.random.default_rng(0)
    is_lost = np.arange(140) < rng.integers(-30, 25, (200, 1))
    result = complete(truth.mask(is_lost))
    assert (
        min(result.summary["data"]["runs"]["lengths"]) > 3
        and covered(result, truth, is_lost) > 0.87
    )


def test_a_column_that_is_no_date_or_only_counts_is_refused():
    with pytest.raises(InputError, match="'Lat'"):
        complete(weather().assign(Lat=47.3))
    with pytest.raises(InputError, match=r"only count the rows: 'record'"):
        complete(weather().set_axis(range(140), axis=1).assign(record=range(60)))


@pytest.fixture(
    scope="module", params=[(60, None), (200, 2)], ids=["many dates", "many series, in blocks"]
)
def shops(request, spark, tmp_path_factory):
    """Most shops close on Sundays, some days are lost, and a tenth of the rest is hidden."""
    truth, path = weather(n_series=request.param[0]), tmp_path_factory.mktemp("shops") / "model"
    truth.loc[10:, DAYS.day_of_week == 6] = np.nan
    is_hidden = (np.random.default_rng(1).random(truth.shape) < 0.1) | np.isin(
        range(140), [*HOLES, 139]
    )
    table = pa.Table.from_pandas(listed(truth.mask(is_hidden)))
    model = ConformalMatrixCompletion(numBlocks=request.param[1], maxIter=10).fit(
        to_frame(spark, table)
    )
    model.save(str(path))
    return model, load(path), listed(truth), listed(truth.where(is_hidden).iloc[:, :-1])


def test_holes_are_missing_and_closed_cells_are_not(shops, spark):
    model, loaded, _, hidden = shops
    cells = to_table(model.predictMissing()).to_pandas()
    assert_same(cells, loaded.predictMissing())
    assert len(cells) == len(hidden) == model.summary["data"]["missing_cells"]
    cells = cells.merge(hidden)
    assert len(cells) == len(hidden)
    assert model.summary["data"]["calendar"]["holes"] == len(HOLES)
    cells = cells[~cells["item"].isin(DAYS[HOLES].strftime("%Y-%m-%d"))]
    assert 0.87 < cells["rating"].between(cells["lower"], cells["upper"]).mean() < 0.96
    sundays = model.transform(
        spark.createDataFrame([(1, "2024-01-07"), (20, "2024-01-07")], ["user", "item"])
    )
    assert [row.prediction is None and row.lower is None for row in sundays.collect()] == [
        False,
        True,
    ]


def test_closed_cells_are_neither_drawn_nor_counted_as_covered(shops, spark):
    model = shops[0]
    drawn = model.transform(model.sampleMissing(500))
    assert drawn.count() == drawn.where("lower IS NOT NULL").count() == 500
    sundays = [(1, "2024-01-07", 1e6), (20, "2024-01-07", 1e6)]
    scored = model.transform(spark.createDataFrame(sundays, ["user", "item", "rating"]))
    assert IntervalEvaluator(metricName="coverage").evaluate(scored) == 0


def test_a_report_shows_only_open_cells_among_the_scored_pairs(shops, cli, tmp_path):
    shops[1].save(tmp_path / "model")
    (tmp_path / "sundays.csv").write_text("user,item\n1,2024-01-07\n20,2024-01-07\n")
    paths = "--pairs", tmp_path / "sundays.csv", "--output", tmp_path / "out"
    assert cli("predict", "--model", tmp_path / "model", *paths)[0] == 0
    status, _, log = cli("report", "--model", tmp_path / "out")
    assert status == 0, log
    scored = json.loads((tmp_path / "out" / "summary.json").read_text())["output"]
    assert scored["rows"] == 2 and [row["user"] for row in scored["examples"]] == [1]


def test_totals_leave_out_holidays_and_give_the_observed_sum(shops):
    model, loaded, truth, hidden = shops
    holidays = ["2024-02-20", "2024-03-01"]
    found = to_table(model.totals(["user"], exclude=holidays)).to_pandas()
    assert_same(found, loaded.totals("user", exclude=holidays), 1e-6)
    missing = hidden.query("item not in @holidays").groupby("user")["rating"].agg(["sum", "size"])
    found = found.set_index("user").sort_index()
    assert (found["cells"] == missing["size"]).all()
    assert missing["sum"].between(found["lower"], found["upper"]).mean() > 0.8
    whole = truth.query("item < '2024-05-19'").groupby("user")["rating"].sum()
    np.testing.assert_allclose(
        found["observed"], whole - hidden.groupby("user")["rating"].sum(), rtol=1e-6
    )
    for own in (model.copy(), loaded):
        picks = in_order(own.setAtLeast(45).selectCells(exclude=holidays))
        assert len(picks) and not picks["item"].isin(holidays).any()


def test_a_new_dates_readings_are_tested_against_each_other(shops, spark):
    model, loaded, truth, _ = shops
    day = truth.query("item == '2024-05-15'").assign(item="2024-06-01")
    day["rating"] += 9 + 25 * (day["user"] < 5)
    found = loaded.pValues(day)
    assert_same(
        to_table(
            model.pValues(to_frame(spark, pa.Table.from_pandas(day, preserve_index=False)))
        ).to_pandas(),
        found,
        1e-3,
    )
    assert found.query("user < 5")["outlier"].all()
    assert (found.query("user >= 5")["p_value"] <= 0.1).mean() < 0.2


@pytest.mark.parametrize(
    ("name", "flags", "named", "remedy"),
    [
        ("wide_lat_long.csv", "--skip-columns 1", "'Lat' 'Long'", "--drop-columns Lat Long"),
        (
            "sales_d_columns.csv",
            "--user-col id",
            "'dept_id'",
            "--drop-columns item_id dept_id cat_id store_id state_id",
        ),
        ("logger_units.dat", "", "--skip-rows 2", "--skip-rows 2"),
    ],
)
def test_published_sheets_name_what_is_no_data(cli, data, tmp_path, name, flags, named, remedy):
    if not (sheet := Path(data).parent / "sheets" / name).exists():
        pytest.skip("the sheets do not lie beside the public data")
    command = (
        "split",
        "--input",
        sheet,
        "--layout",
        "wide",
        *flags.split(),
        "--output",
        tmp_path / "out",
    )
    status, _, log = cli(*command)
    assert status == 2 and named in log and remedy.split()[0] in log
    assert cli(*command, *remedy.split())[0] == 0
    found = pd.read_parquet(tmp_path / "out" / "data").dropna()
    twin = pd.read_csv(sheet.with_suffix(".twin.csv")).dropna()
    assert_same(found.set_axis(twin.columns, axis=1), twin)

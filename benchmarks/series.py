"""Series as they really come: lost days, closed days, late starts and a new day's readings."""

import argparse
import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd
from cases import start_spark
from decisions import dated, local
from make_case import data_file, temperatures
from nights import frame_of
from pyspark.sql import SparkSession

from cmc_spark import ConformalMatrixCompletion, complete

Rows = Iterator[tuple[str, dict]]
MONTHS = ["user", "trunc(item, 'month') AS month"]
N_STATIONS, N_FAULTS, FAULT_DEGREES = 100, 10, 25


def stations(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Return some stations' year as a table, and each row's day."""
    matrix = rng.permutation(temperatures())[:N_STATIONS]
    station, day = (index.ravel() for index in np.indices(matrix.shape))
    return dated(pd.DataFrame({"user": station, "item": day, "rating": matrix.ravel()})), day


def covered(cells: pd.DataFrame) -> float:
    return cells["rating"].between(cells["lower"], cells["upper"]).mean()


def rmse(errors: pd.Series) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def lost_days(spark: SparkSession, rng: np.random.Generator) -> Rows:
    cells, day = stations(rng)
    is_hole = np.isin(day, rng.choice(np.arange(1, 364), 3, replace=False))
    is_lost = is_hole | (rng.random(len(cells)) < 0.1)
    model = ConformalMatrixCompletion().fit(frame_of(spark, cells[~is_lost]))
    scored = local(model.transform(frame_of(spark, cells[is_hole])))
    line = cells["rating"].mask(is_lost).groupby(cells["user"]).transform(pd.Series.interpolate)
    lost = cells[is_lost].assign(month=cells["item"].str[:8] + "01", has_hole=is_hole[is_lost])
    truth = lost.groupby(["user", "month"], as_index=False)[["rating", "has_hole"]].sum()
    totals = local(model.totals(MONTHS)).astype({"month": str}).merge(truth.query("has_hole > 0"))
    yield (
        "three days that all stations lost",
        {
            "coverage": covered(scored),
            "rmse": rmse(scored["prediction"] - scored["rating"]),
            "line_rmse": rmse((line - cells["rating"])[is_hole]),
            "totals_cover": covered(totals),
        },
    )


def late_starts(spark: SparkSession, rng: np.random.Generator) -> Rows:
    cells, day = stations(rng)
    start, end = (rng.integers(120, size=N_STATIONS) * (rng.random(N_STATIONS) < 0.5) for _ in "12")
    is_lost = (day < start[cells["user"]]) | (day >= 365 - end[cells["user"]])
    model = ConformalMatrixCompletion().fit(frame_of(spark, cells[~is_lost]))
    scored = local(model.transform(frame_of(spark, cells[is_lost])))
    yield "late starts and early ends", {"coverage": covered(scored)}


def gaps_in_memory(spark: SparkSession, rng: np.random.Generator) -> Rows:
    wide = stations(rng)[0].pivot(index="user", columns="item", values="rating")
    since = np.arange(365)[:, None] - rng.integers(335, size=(N_STATIONS, 1, 2))
    is_lost = ((since >= 0) & (since < 30)).any(axis=2)
    result = complete(wide.mask(is_lost))
    is_covered = ((result.lower <= wide) & (wide <= result.upper)).to_numpy()
    yield "gaps of 30 days, in complete", {"coverage": is_covered[is_lost].mean()}


def next_day(spark: SparkSession, rng: np.random.Generator) -> Rows:
    cells, day = stations(rng)
    today, is_faulty = rng.integers(200, 365), np.arange(N_STATIONS) < N_FAULTS
    model = ConformalMatrixCompletion().fit(frame_of(spark, cells[day < today]))
    readings = cells[day == today].assign(is_faulty=is_faulty)
    readings["rating"] += is_faulty * rng.choice([-FAULT_DEGREES, FAULT_DEGREES], N_STATIONS)
    found = local(model.pValues(frame_of(spark, readings)))
    yield (
        "the next day, with ten faults",
        {
            "marked": found.query("is_faulty")["outlier"].sum(),
            "sound_below_0.1": (found.query("not is_faulty")["p_value"] <= 0.1).mean(),
        },
    )


def raw_sales(spark: SparkSession, rng: np.random.Generator) -> Rows:
    sales = pd.read_csv(data_file("rossmann/train.csv.gz"))
    sales = sales.set_axis(["user", "item", "rating"], axis=1)
    is_hidden = rng.random(len(sales)) < 0.1
    model = ConformalMatrixCompletion().fit(frame_of(spark, sales[~is_hidden]))
    totals, hidden = local(model.totals(MONTHS)), frame_of(spark, sales[is_hidden])
    yield (
        "raw Rossmann, a tenth hidden",
        {
            "coverage": covered(local(model.transform(hidden))),
            "closed_cells": model.summary["data"]["calendar"]["closed_cells"],
            "infinite_totals": np.isinf(totals["upper"]).mean(),
        },
    )


SUITES = {
    suite.__name__: suite for suite in (lost_days, late_starts, gaps_in_memory, next_day, raw_sales)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--seeds", type=int, default=5)
    arguments, spark = parser.parse_args(), start_spark()
    logging.getLogger("cmc_spark").setLevel(logging.ERROR)
    for name in arguments.only:
        rows = [
            {"case": case} | figures
            for seed in range(arguments.seeds)
            for case, figures in SUITES[name](spark, np.random.default_rng(seed))
        ]
        found = pd.DataFrame(rows).groupby("case").agg(["mean", "min", "max"])
        print(found.T.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()

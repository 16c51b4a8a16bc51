"""Totals, sure picks, p-values and gaps in runs, with defaults, on cells whose truth is known."""

import argparse
import logging
import sys
from collections.abc import Iterator

import make_case
import numpy as np
import pandas as pd
import pyarrow as pa
from cases import case_folder, start_spark
from pyspark.sql import DataFrame, SparkSession

from cmc_spark import ConformalMatrixCompletion
from cmc_spark.spark.engine.arrow import to_frame, to_table

Rows = Iterator[tuple[str, dict]]
Tables = tuple[pd.DataFrame, pd.DataFrame]
GROUPINGS = {
    "row and week": ["user", "trunc(item, 'week') AS period"],
    "row and month": ["user", "trunc(item, 'month') AS period"],
    "column": ["item AS period"],
    "row": ["user"],
    "month": ["trunc(item, 'month') AS period"],
    "all cells": ["1 AS period"],
}
# The quantiles of the ratings that picks must reach, where not only the 0.8 one.
BARS = {"jester_skewed": (0.5, 0.8), "fans": (0.2, 0.5), "choices": (0.2, 0.5)}
GAP_DAYS, TYPO_SHARES = 30, (0.005, 0.05)


def dated(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(item=(np.datetime64("2018-01-01") + table["item"].to_numpy()).astype(str))


def tables(name: str, seed: int) -> Tables:
    """Return the observed and the hidden cells. A series' items are its dates."""
    rng = np.random.default_rng(seed)
    if name == "rossmann":
        sales = pd.read_csv(make_case.data_file("rossmann/train.csv.gz"))
        # A shut store has no truth, so this keeps a complete part of the matrix.
        matrix = sales.pivot(index="Store", columns="Date", values="Sales")
        matrix = matrix.loc[:, matrix.notna().mean() > 0.8]
        matrix = matrix[matrix.notna().mean(axis=1) > 0.99]
        sales = (
            matrix.dropna(axis=1).stack().reset_index().set_axis(["user", "item", "rating"], axis=1)
        )
        is_hidden = rng.random(len(sales)) < 0.2
        return sales[~is_hidden], sales[is_hidden]
    if name == "retail":
        orders = pd.read_csv(make_case.data_file("retail/orders.csv.gz")).query("Quantity > 0")
        week = pd.to_datetime(orders["InvoiceDate"]).dt.to_period("W").dt.start_time.astype(str)
        # A week without a sale has no truth, so this keeps the items that sell in every week.
        matrix = orders.groupby(["StockCode", week])["Quantity"].sum().unstack().dropna()
        sales = matrix.stack().reset_index().set_axis(["user", "item", "rating"], axis=1)
        is_hidden = rng.random(len(sales)) < 0.2
        return sales[~is_hidden], sales[is_hidden]
    if name == "weather_gaps":
        matrix = make_case.temperatures()
        station, day = np.indices(matrix.shape)
        since = day[..., None] - rng.integers(365 - GAP_DAYS, size=(len(matrix), 1, 2))
        is_hidden = ((since >= 0) & (since < GAP_DAYS)).any(axis=2).ravel()
        cells = dated(
            pd.DataFrame({"user": station.ravel(), "item": day.ravel(), "rating": matrix.ravel()})
        )
        return cells[~is_hidden], cells[is_hidden]
    parts = (
        pd.read_parquet(case_folder(name, seed) / f"{one}.parquet") for one in ("observed", "truth")
    )
    return tuple(map(dated, parts) if name.startswith("weather") else parts)


def local(frame: DataFrame) -> pd.DataFrame:
    return to_table(frame).to_pandas()


class Trial:
    def __init__(self, spark: SparkSession, name: str, seed: int) -> None:
        self.spark, self.name, self.seed = spark, name, seed
        self.observed, self.hidden = tables(name, seed)
        self.model = ConformalMatrixCompletion(seed=seed).fit(self.frame(self.observed))

    def frame(self, table: pd.DataFrame) -> DataFrame:
        return to_frame(self.spark, pa.Table.from_pandas(table, preserve_index=False))

    def cells(self) -> Rows:
        figures = self.model.evaluate(self.frame(self.hidden))
        runs = self.model.summary["data"]["runs"]
        found = {
            name: figures[name] for name in ("coverage", "mean_length", "interval_score", "rmse")
        }
        yield self.name, found | {"follows_runs": float(runs is not None)}

    def totals(self) -> Rows:
        # A station without a single reading is not in the matrix.
        hidden = self.hidden[self.hidden["user"].isin(self.observed["user"])]
        scored = self.model.transform(self.frame(hidden)).localCheckpoint()
        for label, by in GROUPINGS.items():
            keyed = local(scored.selectExpr(*by, "rating", "upper - lower AS summed", "1 AS cells"))
            known = keyed.groupby(list(keyed.columns[: len(by)]), as_index=False).sum()
            found = local(self.model.totals(by)).merge(known)
            is_covered = found["rating"].between(found["lower"], found["upper"])
            by_size = is_covered.groupby(found["cells"].rank(method="first", pct=True) // 0.2501)
            yield (
                f"{self.name}, by {label}",
                {
                    "coverage": is_covered.mean(),
                    **{f"size_{int(n) + 1}": one for n, one in by_size.mean().items()},
                    "of_truth": found["prediction"].sum() / found["rating"].sum(),
                    "of_summed_length": (found["upper"] - found["lower"]).sum()
                    / found["summed"].sum(),
                    "groups": len(found),
                },
            )

    def picks(self) -> Rows:
        for share in BARS.get(self.name, (0.8,)):
            bar = float(self.observed["rating"].quantile(share, interpolation="lower"))
            picks = local(self.model.copy().setAtLeast(bar).selectCells()).merge(self.hidden)
            is_good = picks["rating"] >= bar
            yield (
                f"{self.name}, at least the {share} quantile",
                {
                    "picks": len(picks),
                    "false": (~is_good).sum() / max(len(picks), 1),
                    "found": is_good.sum() / (self.hidden["rating"] >= bar).sum(),
                },
            )

    def with_typos(self, table: pd.DataFrame, share: float) -> pd.DataFrame:
        """Slip the decimal point of a few ratings."""
        is_typo = np.random.default_rng(self.seed + 1).random(len(table)) < share
        return table.assign(rating=table["rating"] * np.where(is_typo, 10, 1), typo=is_typo)

    def p_values(self) -> Rows:
        new = self.hidden.sample(min(len(self.hidden), 100_000), random_state=self.seed)
        trials = [("new", new, TYPO_SHARES[0])]
        trials += [(f"fitted, {share} wrong", self.observed, share) for share in TYPO_SHARES]
        for label, clean, share in trials:
            model, spoiled = self.model, self.frame(self.with_typos(clean, share))
            if label != "new":
                model = ConformalMatrixCompletion(seed=self.seed).fit(spoiled)
            of_clean = local(self.model.pValues(self.frame(clean)))
            judged = local(model.pValues(spoiled))
            yield (
                f"{self.name}, {label}",
                {
                    "clean_below_0.1": (of_clean["p_value"] <= 0.1).mean(),
                    "clean_below_0.01": (of_clean["p_value"] <= 0.01).mean(),
                    "clean_outliers": of_clean["outlier"].mean(),
                    "typos_found": judged.query("typo")["outlier"].mean(),
                    "false_outliers": (judged["outlier"] & ~judged["typo"]).sum()
                    / max(judged["outlier"].sum(), 1),
                },
            )


SUITES = {
    "weather_uniform": (Trial.cells, Trial.totals, Trial.picks, Trial.p_values),
    "weather_skewed": (Trial.cells, Trial.totals, Trial.picks, Trial.p_values),
    "weather_gaps": (Trial.cells, Trial.totals),
    "rossmann": (Trial.cells, Trial.totals, Trial.p_values),
    "retail": (Trial.totals,),
    "heavy_tail": (Trial.p_values,),
    "jester_skewed": (Trial.picks, Trial.p_values),
    "tastes": (Trial.picks, Trial.p_values),
    "fans": (Trial.picks,),
    "choices": (Trial.picks,),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--only", nargs="+", help="of cells, totals, picks and p_values")
    parser.add_argument("--seeds", type=int, default=3)
    arguments, spark, rows = parser.parse_args(), start_spark(), {}
    logging.getLogger("cmc_spark").setLevel(logging.ERROR)
    for seed in range(arguments.seeds):
        for name in arguments.cases:
            trial = Trial(spark, name, seed)
            for suite in SUITES[name]:
                if arguments.only and suite.__name__ not in arguments.only:
                    continue
                for case, figures in suite(trial):
                    rows.setdefault(suite.__name__, []).append({"case": case} | figures)
                    print(f"seed {seed}: {case} {figures}", file=sys.stderr, flush=True)
    for found in rows.values():
        print(pd.DataFrame(found).groupby("case", sort=False).mean().round(4).to_string(), "\n")


if __name__ == "__main__":
    main()

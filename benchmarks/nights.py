"""Fitting on the past and judging on what came next: one period, 40 nights, and their cost."""

import argparse
import logging
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from cases import read_case, start_spark, timed
from lists import K, ndcg
from make_case import data_file
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel
from cmc_spark.spark.engine.arrow import to_frame, to_table

# Each set's file, and its least rating that is a hit.
SETS = {
    "tweets": ("tweets/ratings.csv.gz", 8),
    "retail": ("retail/orders.csv.gz", 1),
    "ciao": ("ciao/ratings.csv.gz", 4),
    "movielens": ("movielens-small/ratings.csv", 4),
}
CUTS, PERIOD, CHART_HALF_LIVES = (0.75, 0.85, 0.95), 0.03, (0.003, 0.015, 0.08)
NIGHTS, FIRST_DRIFTED_NIGHT = 40, 15
Model = ConformalMatrixCompletionModel


def in_order(name: str, with_repeats: bool = False) -> pd.DataFrame:
    table = pd.read_csv(data_file(SETS[name][0]))
    table.columns = ["user", "item", "rating", "timestamp"]
    if name == "retail":
        seconds = pd.to_datetime(table["timestamp"]).astype("datetime64[s]").astype("int64")
        table = table.assign(timestamp=seconds)[table["rating"] > 0].assign(rating=1)
    table = table.sort_values("timestamp", kind="stable")
    table = table if with_repeats else table.drop_duplicates(["user", "item"])
    return table.astype({"rating": float}).reset_index(drop=True)


def frame_of(spark: SparkSession, table: pd.DataFrame) -> DataFrame:
    return to_frame(spark, pa.Table.from_pandas(table, preserve_index=False))


def fitted(spark: SparkSession, name: str, past: pd.DataFrame, seconds: float | None) -> Model:
    horizon = None if seconds is None else f"{max(seconds, 60) / 3_600:.4f}h"
    estimator = ConformalMatrixCompletion(horizon=horizon, implicitPrefs=name == "retail")
    return estimator.fit(frame_of(spark, past))


def interval_figures(spark: SparkSession, model: Model, truth: pd.DataFrame) -> dict:
    scored = to_table(model.transform(frame_of(spark, truth))).to_pandas()
    return {
        "coverage": scored["rating"].between(scored["lower"], scored["upper"]).mean(),
        "infinite": np.isinf(scored["upper"] - scored["lower"]).mean(),
        "rmse": np.sqrt(np.mean((scored["prediction"] - scored["rating"]) ** 2)),
    }


def chart_ndcg(past: pd.DataFrame, truth: pd.DataFrame, half_life: float, least: float) -> float:
    """Judge the items that are popular of late, by a count that fades with each later rating."""
    faded = pd.Series(np.exp2(-np.arange(len(past))[::-1] / half_life), past.index)
    chart = faded.groupby(past["item"]).sum().sort_values(ascending=False).index
    rated = past[past["user"].isin(truth["user"])].groupby("user")["item"].agg(set)
    lists = [
        (user, item, position)
        for user, own in rated.items()
        for position, item in enumerate([x for x in chart[: K + len(own)] if x not in own][:K], 1)
    ]
    return ndcg(pd.DataFrame(lists, columns=["user", "item", "position"]), truth, least)


def cut_at(table: pd.DataFrame, cut: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the ratings before this share of them, and those of the period that follows."""
    start, end = (int(share * len(table)) for share in (cut, cut + PERIOD))
    return table[:start], table[start:end]


def next_period(spark: SparkSession, name: str, cut: float) -> dict:
    table, least = in_order(name), SETS[name][1]
    past, truth = cut_at(table, cut)
    known, span = truth[truth["user"].isin(past["user"])], np.ptp(truth["timestamp"])
    figures = {
        "chart": max(chart_ndcg(past, known, one * len(table), least) for one in CHART_HALF_LIVES)
    }
    for label, seconds in (("", span), (", no horizon", None)):
        model = fitted(spark, name, past, seconds)
        asked = frame_of(spark, known[["user"]].drop_duplicates())
        lists = model.recommendForUserSubset(
            asked, K, "prediction" if name == "retail" else "liked"
        )
        found = {"NDCG": ndcg(to_table(lists).to_pandas(), known, least)}
        found |= {} if name == "retail" else interval_figures(spark, model, truth)
        figures |= {figure + label: value for figure, value in found.items()}
    return figures


def most_bought(past: pd.DataFrame) -> pd.DataFrame:
    """List each customer's own most bought items, with the more popular first among equals."""
    counts = past.groupby(["user", "item"]).size().reset_index(name="own")
    counts["everyone's"] = counts.groupby("item")["own"].transform("sum")
    ranked = counts.sort_values(["own", "everyone's"], ascending=False)
    return ranked.assign(position=ranked.groupby("user").cumcount() + 1).query(f"position <= {K}")


def next_purchases(spark: SparkSession, cut: float) -> dict:
    past, truth = cut_at(in_order("retail", with_repeats=True), cut)
    known = truth[truth["user"].isin(past["user"])].drop_duplicates(["user", "item"])
    model = fitted(spark, "retail", past, np.ptp(truth["timestamp"]))
    lists = model.recommendForUserSubset(known["user"].unique().tolist(), K, repeats=True)
    return {
        "NDCG": ndcg(to_table(lists).to_pandas(), known, 1),
        "own most bought": ndcg(most_bought(past), known, 1),
    }


def saved_size(model: Model) -> int:
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model")
        return sum(one.stat().st_size for one in Path(folder).rglob("*") if one.is_file())


def with_drift(table: pd.DataFrame, start: int) -> pd.DataFrame:
    """Turn two in five of the ratings from this position on into any value of the scale."""
    rng = np.random.default_rng(0)
    is_random = (rng.random(len(table)) < 0.4) & (table.index >= start)
    values = rng.choice(table["rating"].unique(), len(table))
    return table.assign(rating=np.where(is_random, values, table["rating"]))


def forty_nights(spark: SparkSession, name: str, is_drifting: bool) -> dict:
    table = in_order(name)
    ends = np.linspace(0.6 * len(table), len(table), NIGHTS + 1).astype(int)
    table = with_drift(table, ends[FIRST_DRIFTED_NIGHT]) if is_drifting else table
    night = np.ptp(table["timestamp"][ends[0] :]) / NIGHTS
    model, seconds = fitted(spark, name, table[: ends[0]], night), []
    for start, end in pairwise(ends):
        took, model = timed(partial(model.withRatings, frame_of(spark, table[start:end])))
        seconds.append(took)
    record = pd.DataFrame(model.summary["record"][-NIGHTS:])
    if is_drifting:
        after = record["coverage"][FIRST_DRIFTED_NIGHT:].to_numpy()
        return {"first nights": after[:6].round(3).tolist(), "from the fourth": after[4:].mean()}
    # Every fifth night is also predicted by a refit on all that came before it.
    refits = [fitted(spark, name, table[:end], night) for end in ends[4:-1:5]]
    of_refits = [
        interval_figures(spark, refit, table[start:end])["rmse"]
        for refit, start, end in zip(refits, ends[4::5], ends[5::5], strict=True)
    ]
    return {
        "coverage": record["coverage"].mean(),
        "worst night": record["coverage"].min(),
        "infinite": record["unbounded_share"].mean(),
        "RMSE / refit's": record["rmse"][4::5].mean() / np.mean(of_refits),
        "40th update / 2nd": seconds[-1] / seconds[1],
        "size / refit's": saved_size(model) / saved_size(refits[-1]),
    }


def cost(spark: SparkSession) -> dict:
    """Time 10 million ratings, spread evenly over 100 days, of which the last is the update."""
    ratings = read_case(spark, "choices_10m")[0]
    days = F.pmod(F.xxhash64("user", "item"), F.lit(100 * 86_400)) / 86_400
    with tempfile.TemporaryDirectory() as folder:
        timed_ratings = ratings.withColumn("timestamp", (1.7e9 + 86_400 * days).cast("long"))
        for part, is_in in (("past", days < 99), ("night", days >= 99)):
            timed_ratings.where(is_in).write.parquet(f"{folder}/{part}")
        past, night = (spark.read.parquet(f"{folder}/{part}") for part in ("past", "night"))
        ConformalMatrixCompletion(horizon="1d").fit(past.sample(0.005, 0))  # warms the JVM up

        def fit(horizon: str | None) -> None:
            model = ConformalMatrixCompletion(horizon=horizon).fit(past)
            model.save(f"{folder}/{horizon}")
            model.unpersist()

        plain, with_horizon = (timed(partial(fit, one))[0] for one in (None, "1d"))
        update = timed(lambda: Model.load(f"{folder}/1d").withRatings(night).save(f"{folder}/new"))
    return {
        "fit, s": plain,
        "horizon / fit": with_horizon / plain,
        "update / fit": update[0] / plain,
    }


def experiments(spark: SparkSession, only: str, names: list[str]) -> Iterator[tuple[str, dict]]:
    if only == "cost":
        yield "choices_10m", cost(spark)
        return
    if only == "repeats":
        yield "retail", pd.DataFrame([next_purchases(spark, cut) for cut in CUTS]).mean().to_dict()
        return
    for name in names:
        if only == "period":
            rows = pd.DataFrame([next_period(spark, name, cut) for cut in CUTS])
            by_cut = {} if name == "retail" else {"by cut": rows["coverage"].round(3).tolist()}
            yield name, rows.mean().to_dict() | by_cut
        elif name != "retail":
            yield name, forty_nights(spark, name, is_drifting=only == "drift")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = ["period", "repeats", "nights", "drift", "cost"]
    parser.add_argument("--only", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--cases", nargs="+", choices=SETS, default=list(SETS))
    arguments, spark = parser.parse_args(), start_spark()
    logging.getLogger("cmc_spark").setLevel(logging.ERROR)
    for only in arguments.only:
        for name, figures in experiments(spark, only, arguments.cases):
            shown = {key: np.round(one, 4).tolist() for key, one in figures.items()}
            print(f"{only}, {name}: {shown}", flush=True)


if __name__ == "__main__":
    main()

"""The suites of quality.py about a recommender's day: top-k, new users, audits and arrivals."""

from collections.abc import Iterator

import pandas as pd
from cases import available, read_case
from make_case import data_file
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from cmc_spark import ConformalMatrixCompletion
from cmc_spark.spark.engine.arrow import to_table

Rows = Iterator[tuple[str, dict]]
IDS = ["user", "item"]
GOOD_RATINGS = {"movielens": 4, "anime": 8, "tastes": 4, "choices": 4, "fans": 3}
TOP_K = {
    "tastes": (10,),
    "jester_skewed": (10, 1),
    "weather_skewed": (3,),
    "choices": (10,),
    "movielens": (10,),
}


def _figures(found: dict) -> dict:
    return {name: found[name] for name in ("coverage", "mean_length", "interval_score", "rmse")}


def top_k(spark: SparkSession, seed: int) -> Rows:
    for case in available(TOP_K):
        sizes = TOP_K[case]
        observed, truth = read_case(spark, case, seed)
        model, known = ConformalMatrixCompletion(seed=seed).fit(observed), truth.toPandas()
        variants = [(k, "prediction", way) for k in sizes for way in ("auto", "ordinary")]
        for k, rank_by, way in [*variants, (sizes[0], "liked", "auto")]:
            best = model.setTopKIntervals(way).recommendForAllUsers(k, rank_by).toPandas()
            cells, summary = best.merge(known), model.summary
            lengths = cells["upper"] - cells["lower"]
            is_covered = cells["rating"].between(cells["lower"], cells["upper"])
            bands = is_covered.groupby(pd.qcut(cells["prediction"].rank(method="first"), 4)).mean()
            figures = {
                "coverage": is_covered.mean(),
                "lowest_band": bands.min(),
                "highest_band": bands.max(),
                "mean_length": lengths[lengths < float("inf")].mean(),
                "unbounded": (best["upper"] == float("inf")).mean(),
                "mean_rating": cells["rating"].mean(),
                "spanning": (
                    (best["lower"] <= summary["training_range"][0])
                    & (best["upper"] >= summary["training_range"][1])
                ).mean(),
                "calibrated_for": summary["top_k"]["calibrated_for"] or float("nan"),
                "effective_size": summary["top_k"]["effective_size"] or float("nan"),
                "warnings": " ".join(one["code"] for one in summary["warnings"]),
            }
            yield f"{case}, top {k} by {rank_by}, {way}", figures


def chances(spark: SparkSession, seed: int) -> Rows:
    """Judge one-sided bounds, and the chance of a good rating by tenths of the cells."""
    for case in available(GOOD_RATINGS):
        observed, truth = read_case(spark, case, seed)
        is_real, good = case in ("movielens", "anime"), GOOD_RATINGS[case]
        propensity = "uniform" if is_real else "logistic"
        model = ConformalMatrixCompletion(seed=seed, propensity=propensity).fit(observed)
        truth = truth.where(
            F.pmod(F.xxhash64(*IDS), F.lit(20 if case in ("tastes", "choices") else 1)) == 0
        )
        figures = {}
        for bounds in ("lower", "upper", "both"):
            cells = to_table(
                model.setParams(bounds=bounds, atLeast=good).transform(truth)
            ).to_pandas()
            figures[f"{bounds}_covers"] = (
                cells["rating"].between(cells["lower"], cells["upper"]).mean()
            )
        guarded = model.copy().setParams(bounds="lower", sensitivity=3)
        figures["lower_covers_at_sensitivity_3"] = guarded.evaluate(truth)["coverage"]
        figures["warnings"] = " ".join(one["code"] for one in guarded.summary["warnings"])
        errors = (cells["chance"] - (cells["rating"] >= good)).groupby(
            pd.qcut(cells["chance"].rank(method="first"), 10, labels=False)
        )
        figures["chance_error"] = errors.mean().abs().mean()
        figures["rmse"] = ((cells["prediction"] - cells["rating"]) ** 2).mean() ** 0.5
        yield case, figures | {"mean_length": (cells["upper"] - cells["lower"]).mean()}


def new_users(spark: SparkSession, seed: int) -> Rows:
    observed, truth = read_case(spark, "movielens", seed)
    estimator, is_new = ConformalMatrixCompletion(seed=seed, propensity="uniform"), "user % 5 = 0"
    added = estimator.fit(observed.where(f"NOT ({is_new})")).withUsers(observed.where(is_new))
    for name, model in (("added", added), ("refitted", estimator.fit(observed))):
        yield f"movielens, every fifth user {name}", _figures(model.evaluate(truth.where(is_new)))
    observed = read_case(spark, "tweets", seed)[0]
    known, unknown = observed.where(f"NOT ({is_new})"), observed.where(is_new)
    yield "tweets, every fifth user unknown", _figures(estimator.fit(known).evaluate(unknown))
    known, unknown = known.toPandas(), unknown.toPandas()
    errors = item_means(known, unknown["item"]) - unknown["rating"]
    yield "  the same by shrunk item means", {"rmse": (errors**2).mean() ** 0.5}


def item_means(ratings: pd.DataFrame, items: pd.Series) -> pd.Series:
    """Predict each item's mean, as if it had three more ratings of the overall mean."""
    mean, by_item = ratings["rating"].mean(), ratings.groupby("item")["rating"]
    return items.map((by_item.sum() + 3 * mean) / (by_item.size() + 3)).fillna(mean)


def audits(spark: SparkSession, seed: int) -> Rows:
    for case in ("fans", "tastes"):
        observed, truth = read_case(spark, case, seed)
        model = ConformalMatrixCompletion(seed=seed).fit(observed)
        asked = truth.orderBy(F.xxhash64(*IDS, F.lit(seed))).limit(2_000)
        audited, rest = model.withAudit(asked), truth.join(asked, IDS, "left_anti")
        variants = {
            "default": model,
            "sensitivity 2": model.copy().setSensitivity(2),
            "sensitivity 3": model.copy().setSensitivity(3),
            "audit of 2,000": audited,
            "audit, no correction": audited.copy().setAuditCorrection("off"),
        }
        for name, variant in variants.items():
            yield f"{case}, {name}", _figures(variant.evaluate(rest))


def arrivals(spark: SparkSession, seed: int) -> Rows:
    """MovieLens by time: each seed cuts later, and is judged on the next tenth."""
    path = str(data_file("movielens-small/ratings.csv"))
    ratings = spark.read.csv(path, "user int, item int, rating double, timestamp long", header=True)
    past, time = 0.45 + 0.1 * (seed % 5), F.col("timestamp")
    first, second, last = ratings.approxQuantile("timestamp", [past, past + 0.05, past + 0.15], 0)
    estimator = ConformalMatrixCompletion(seed=seed, propensity="uniform")
    latest, coming = (
        ratings.where((time > a) & (time <= b)) for a, b in ((first, second), (second, last))
    )
    models = {
        "all of the past fitted": estimator.fit(ratings.where(time <= second)),
        "the latest as audit sample": estimator.fit(ratings.where(time <= first)).withAudit(latest),
    }
    for name, model in models.items():
        found = model.evaluate(coming)
        yield f"movielens by time, {name}", _figures(found)
        yield f"  the same from {past:.0%}, {name}", _figures(found)

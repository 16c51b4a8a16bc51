"""Coverage and length on the named cases at confidence 0.9, as means over seeds."""

import argparse
import json
import logging
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import recommending
from cases import available, read_case, start_spark
from make_case import NoDataError
from pyspark.ml.recommendation import ALS
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import cmc_spark
from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel
from cmc_spark.spark.engine.arrow import to_frame

Rows = Iterator[tuple[str, dict]]
SIMULATED = ("gaussian", "sparse", "coherent", "heavy_tail")
WEATHER = ("weather_uniform", "weather_adversarial", "weather_skewed")
RATINGS = (
    "movielens",
    "lectures",
    "jester",
    "jester_skewed",
    "tastes",
    "coat",
    "long_tail",
    "choices",
    "anime",
    "tweets",
    "books",
)
SELF_SELECTED = ("jester_chosen", "fans", "loved", "weather_frozen", "coat", "choices", "movielens")
TABLES = ("wine", "gdp")
LOPSIDED = ("likes", "five_stars", "threes", "typos", "large_biases")
# These are judged on held-out observed cells.
UNIFORM = ("movielens", "lectures", "jester", "anime", "tweets", "books", *TABLES)

FIGURES = ("coverage", "mean_length", "interval_score", "rmse")
PEER_CASES = ("movielens", "lectures", "jester", "anime", "tweets", "books")
PEER_RANKS, PEER_REG_PARAMS = (4, 16), (0.1, 0.2, 0.4)
# Settings that public ALS programs have.
USUAL_SETTINGS = (
    {"rank": 10, "regParam": 0.1},
    {"rank": 10, "regParam": 0.01, "maxIter": 5},
    {"rank": 50, "regParam": 0.15},
    {"rank": 10, "regParam": 0.1, "nonnegative": True},
)


def judged(model: ConformalMatrixCompletionModel, truth: DataFrame) -> dict:
    figures, warnings = model.evaluate(truth), model.summary["warnings"]
    return {name: figures[name] for name in FIGURES} | {
        "warnings": " ".join(one["code"] for one in warnings)
    }


def by_units(model: ConformalMatrixCompletionModel, observed: DataFrame, truth: DataFrame) -> dict:
    """What an average hides where columns or magnitudes differ."""
    cells, spread = model.transform(truth).toPandas(), observed.toPandas().groupby("item").std()
    covered = cells["rating"].between(cells["lower"], cells["upper"])
    lengths = (cells["upper"] - cells["lower"]) / cells["item"].map(spread["rating"])
    return {
        "length_in_sds": lengths.mean(),
        "worst_column": covered.groupby(cells["item"]).mean().min(),
        "largest_tenth": covered[cells["rating"] >= cells["rating"].quantile(0.9)].mean(),
    }


def fitted_cases(variants: list[tuple[str, dict]], spark: SparkSession, seed: int) -> Rows:
    for case, params in (one for one in variants if any(available(one[:1]))):
        observed, truth = read_case(spark, case, seed)
        usual = {"propensity": "uniform"} if case in UNIFORM else {}
        model = ConformalMatrixCompletion(seed=seed, **usual | params).fit(observed)
        figures = judged(model, truth)
        figures |= by_units(model, observed, truth) if case in TABLES else {}
        if case in PEER_CASES:
            known = truth.toPandas()
            errors = recommending.item_means(observed.toPandas(), known["item"]) - known["rating"]
            figures["item_means_rmse"] = (errors**2).mean() ** 0.5
        model.unpersist()
        yield " ".join([case, *(f"{k}={v}" for k, v in params.items())]), figures


def with_defaults(*cases: str) -> Callable[[SparkSession, int], Rows]:
    return partial(fitted_cases, [(case, {}) for case in cases])


def _peer_rmse(spark: SparkSession, case: str, seed: int, rank: int, reg_param: float) -> float:
    """Return the RMSE of ALS on centred ratings. Cold cells get the mean."""
    observed, truth = read_case(spark, case, seed)
    mean, spread = observed.agg(F.avg("rating"), F.stddev("rating")).first()
    # The start stays the one that was tuned: from others, rank 1 can end in a far worse minimum.
    als = ALS(rank=rank, regParam=reg_param * spread, numUserBlocks=1, numItemBlocks=1, seed=0)
    error = F.nanvl("prediction", F.lit(0.0)) + mean - F.col("rating")
    return (
        als.fit(observed.withColumn("rating", F.col("rating") - mean))
        .transform(truth)
        .agg(F.avg(error * error))
        .first()[0]
        ** 0.5
    )


@cache
def _peer_choice(spark: SparkSession, case: str) -> tuple[int, float]:
    """Chosen on seed 0's truth itself, which favours the peer."""
    grid = product(PEER_RANKS, PEER_REG_PARAMS)
    return min(grid, key=lambda point: _peer_rmse(spark, case, 0, *point))


def tuned_als(spark: SparkSession, seed: int) -> Rows:
    for case in available(PEER_CASES):
        rank, reg_param = choice = _peer_choice(spark, case)
        name = f"{case}: centred ALS, rank {rank}, regParam {reg_param} sds"
        yield name, {"rmse": _peer_rmse(spark, case, seed, *choice)}


def drop_in(spark: SparkSession, seed: int) -> Rows:
    """Run one program with either import. Both drop the cells of unknown ids."""
    for case, params in product(available(("movielens", "lectures", "jester")), USUAL_SETTINGS):
        (observed, truth), figures = read_case(spark, case, seed), {}
        for name, kind in (("ours", cmc_spark.ALS), ("mllib", ALS)):
            estimator = kind(
                **params, coldStartStrategy="drop", seed=seed, numUserBlocks=2, numItemBlocks=2
            )
            scored = estimator.fit(observed).transform(truth)
            figures[name] = scored.selectExpr("sqrt(avg(pow(prediction - rating, 2)))").first()[0]
        yield f"{case} {params}", figures


def frames(spark: SparkSession, matrix: np.ndarray, mask: np.ndarray) -> list[DataFrame]:
    names = ["user", "item", "rating"]
    return [to_frame(spark, pa.table([*np.nonzero(m), matrix[m]], names)) for m in (mask, ~mask)]


def likelihood_scores(spark: SparkSession, seed: int) -> Rows:
    rng = np.random.default_rng(seed)
    rates = rng.gamma(1, 1, (500, 3)) @ rng.gamma(1, 3, (3, 300))
    counts = frames(spark, rng.poisson(rates).astype(float), rng.random(rates.shape) < 0.4)
    cases = {"categorical": read_case(spark, "movielens", seed), "poisson": counts}
    for score, (observed, truth) in cases.items():
        estimator = ConformalMatrixCompletion(score=score, propensity="uniform", seed=seed)
        yield score, judged(estimator.fit(observed), truth)
        shares = np.sort([row[1] for row in truth.groupBy("rating").count().collect()])[::-1]
        covered = np.cumsum(shares) / shares.sum()
        size = int(np.searchsorted(covered, 0.9)) + 1
        # An interval of counts holds one value more than its length.
        length = size - (score == "poisson")
        yield f"{score}: best fixed set", {"coverage": covered[size - 1], "mean_length": length}


def pull(spark: SparkSession, seed: int) -> Rows:
    """Evaluate the default beside the paper's intervals, where the rating may decide."""
    for case in available(SELF_SELECTED):
        observed, truth = read_case(spark, case, seed)
        model = ConformalMatrixCompletion(seed=seed).fit(observed)
        # The largest truths are thinned.
        truth = truth.where(
            F.pmod(F.xxhash64("user", "item"), F.lit(truth.count() // 200_000 + 1)) == 0
        )
        for name, sensitivity in (("default", None), ("sensitivity 1", 1)):
            own = model.copy().setSensitivity(sensitivity)
            figures = judged(own, truth)
            if case == "movielens":
                lists = own.recommendForAllUsers(10).toPandas()
                lengths = lists["upper"] - lists["lower"]
                figures["list_length"] = lengths[lengths < np.inf].mean()
            lower = own.setBounds("lower").evaluate(truth)["coverage"]
            yield f"{case}, {name}", figures | {"lower_covers": lower}


def coat(spark: SparkSession, seed: int) -> Rows:
    observed, truth = read_case(spark, "coat", seed)
    model = ConformalMatrixCompletion(seed=seed).fit(observed)
    yield "coat", judged(model, truth)
    yield "coat, sensitivity 3", judged(model.copy().setSensitivity(3), truth)
    is_asked = F.pmod(F.xxhash64("user", "item", F.lit(seed)), F.lit(5)) == 0
    audited = model.withAudit(truth.where(is_asked))
    yield "coat, a fifth as audit", judged(audited, truth.where(~is_asked))


def activity_groups(spark: SparkSession, seed: int) -> Rows:
    observed, truth = read_case(spark, "weather_skewed", seed)
    model = ConformalMatrixCompletion(seed=seed, groupBy="user-activity").fit(observed)
    cells = model.transform(truth).toPandas()
    activity = observed.toPandas().groupby("user").size()
    quartile = pd.qcut(activity.reindex(cells["user"].unique(), fill_value=0), 4, labels=False)
    for number, part in cells.groupby(cells["user"].map(quartile)):
        covered = part["rating"].between(part["lower"], part["upper"])
        yield (
            f"weather_skewed by user-activity, quartile {number + 1}",
            {"coverage": covered.mean()},
        )


SUITES: dict[str, Callable[[SparkSession, int], Rows]] = {
    "ratings": with_defaults(*RATINGS),
    "peer": tuned_als,
    "lopsided": with_defaults(*LOPSIDED),
    "tables": with_defaults(*TABLES, *WEATHER),
    "paper": with_defaults(*SIMULATED, "k5_adversarial"),
    "large": with_defaults("long_tail_5m"),
    "options": partial(
        fitted_cases,
        [
            ("coherent", {"scale": "constant"}),
            ("weather_adversarial", {"propensity": "uniform"}),
            ("weather_adversarial", {"propensity": "uniform", "scale": "leverage"}),
        ],
    ),
    "scores": likelihood_scores,
    "pull": pull,
    "coat": coat,
    "groups": activity_groups,
    "top-k": recommending.top_k,
    "chances": recommending.chances,
    "drop-in": drop_in,
    "new-users": recommending.new_users,
    "audits": recommending.audits,
    "arrivals": recommending.arrivals,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--cases", nargs="+", help="fit these with defaults, in place of the suites"
    )
    arguments, spark = parser.parse_args(), start_spark()
    logging.getLogger("cmc_spark").setLevel(logging.ERROR)
    suites = (
        {"cases": with_defaults(*arguments.cases)}
        if arguments.cases
        else {name: SUITES[name] for name in arguments.only}
    )
    for suite, run in suites.items():
        rows = []
        try:
            for seed in range(arguments.seeds):
                for name, figures in run(spark, seed):
                    rows.append({"case": name, "warnings": ""} | figures)
                    print(f"seed {seed}: {json.dumps(rows[-1])}", file=sys.stderr, flush=True)
        except NoDataError as error:
            print(f"Left out {suite}: {error}", file=sys.stderr)
        if not rows:
            continue
        by_case = pd.DataFrame(rows).groupby("case", sort=False)
        warned = by_case["warnings"].agg(
            lambda each: dict(each.str.split().explode().value_counts())
        )
        print(by_case.mean(numeric_only=True).round(4).join(warned).to_string(), "\n", flush=True)


if __name__ == "__main__":
    main()

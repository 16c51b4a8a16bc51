"""Fitting and scoring on ratings_10m, each as a ratio to MLlib in the same warm session."""

import argparse
import tempfile
from functools import partial

from cases import read_case, start_spark, timed
from pyspark.ml.recommendation import ALS, ALSModel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel

FIXED = {"rank": 16, "regParam": 0.05, "maxIter": 10, "seed": 0}
FITS = {
    "native": {"solver": "native"},
    "mllib": {},
    "tuned": {"solver": "native", "rank": None, "regParam": None},
    "one-bit": {"propensity": "one-bit"},
    "nuclear": {"solver": "nuclear", "regParam": None},
}
SCORED_USERS = 5_075  # with 10,000 items, just over 50 million missing cells


def to_noop(frame: DataFrame) -> None:
    frame.write.format("noop").mode("overwrite").save()


def to_parquet(frame: DataFrame) -> None:
    with tempfile.TemporaryDirectory() as folder:
        frame.write.parquet(f"{folder}/out")


def compare_scoring(
    ratings: DataFrame, peer: ALSModel, model: ConformalMatrixCompletionModel
) -> None:
    users = ratings.sparkSession.range(SCORED_USERS).select(F.col("id").cast("int").alias("user"))
    items = peer.itemFactors.select(F.col("id").alias("item"))

    def usual() -> DataFrame:
        return peer.transform(users.crossJoin(items).join(ratings, ["user", "item"], "left_anti"))

    print(f"missing cells: {model.predictMissing(users).count():,}")
    races = {
        "missing cells, noop": (
            lambda: to_noop(usual()),
            lambda: to_noop(model.predictMissing(users)),
        ),
        "missing cells, Parquet": (
            lambda: to_parquet(usual()),
            lambda: to_parquet(model.predictMissing(users)),
        ),
        "top 10": (
            lambda: to_noop(peer.recommendForAllUsers(10)),
            lambda: to_noop(model.recommendForAllUsers(10)),
        ),
    }
    for name, (theirs, ours) in races.items():
        slow, fast = timed(theirs)[0], timed(ours)[0]
        print(
            f"{name}: {fast:.1f} s, MLlib {slow:.1f} s, {slow / fast:.1f} times faster", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*FITS, "scoring"], default=[*FITS, "scoring"])
    chosen = parser.parse_args().only
    ratings, truth = read_case(start_spark(), "ratings_10m")

    warm_up = ratings.where(F.col("user") < 8_000)
    ConformalMatrixCompletion(**FIXED | {"maxIter": 3}).fit(warm_up).unpersist()
    ALS(**FIXED).fit(warm_up)
    bare, peer = timed(partial(ALS(**FIXED).fit, ratings))
    print(f"bare ALS.fit: {bare:.1f} s", flush=True)

    for name in (name for name in FITS if name in chosen):
        estimator = ConformalMatrixCompletion(**FIXED | FITS[name])
        seconds, model = timed(partial(estimator.fit, ratings))
        stages, rmse = model.summary["stage_seconds"], model.evaluate(truth)["rmse"]
        print(
            f"{name}: {seconds:.1f} s, {seconds / bare:.2f} x bare, RMSE {rmse:.4f}, {stages}",
            flush=True,
        )
        if name == "tuned":
            print(f"tuning: {stages['tune'] / bare:.2f} x bare, {model.summary['fit']['chosen']}")
        if name == "native" and "scoring" in chosen:
            compare_scoring(ratings, peer, model)
        model.unpersist()


if __name__ == "__main__":
    main()

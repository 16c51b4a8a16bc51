"""Untuned fits, and scoring, each as a ratio to MLlib in the same warm session."""

import argparse
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from cases import read_case, start_spark, timed
from pyspark.ml.recommendation import ALS, ALSModel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel
from cmc_spark.engine.arrow import Batches

PEER = {"rank": 16, "regParam": 0.05, "maxIter": 10, "seed": 0}
CASES = ("ratings_10m", "long_tail_5m", "choices_10m")
SCORED_USERS = 5_075  # with 10,000 items, just over 50 million missing cells


def to_noop(frame: DataFrame) -> None:
    frame.write.format("noop").mode("overwrite").save()


def to_parquet(frame: DataFrame) -> None:
    with tempfile.TemporaryDirectory() as folder:
        frame.write.parquet(f"{folder}/out")


def top_ten(model: ALSModel | ConformalMatrixCompletionModel) -> None:
    to_noop(model.recommendForAllUsers(10))


def ready_made(spark: SparkSession, size: int) -> DataFrame:
    """Rows like the scored ones, that cost Python nothing to make."""

    def emit(batches: Batches) -> Iterator[pa.RecordBatch]:
        rng, ids = np.random.default_rng(0), np.arange(50_000, dtype=np.int32) % 10_000
        columns = [np.sort(ids) // 2_000, ids, *rng.random((3, len(ids))), ids < 0]
        ready = pa.record_batch(columns, names=list("abcdef"))
        for batch in batches:
            yield from [ready] * batch.num_rows

    return spark.range(size // 50_000).mapInArrow(
        emit, "a int, b int, c double, d double, e double, f boolean"
    )


def fit_floors(ratings: DataFrame) -> None:
    def drain(batches: Batches) -> Iterator[pa.RecordBatch]:
        return (batch[:1] for batch in batches if not batch.num_rows)

    floors = {
        "a scan that hashes the ids": ratings.select(
            F.xxhash64(*(F.col(name).cast("string") for name in ("user", "item")))
        ),
        "the ratings into Python": ratings.mapInArrow(drain, ratings.schema),
        "an empty Python job": ratings.sparkSession.range(2).mapInArrow(drain, "id long"),
    }
    print("floors:", {k: round(timed(partial(to_noop, one))[0], 1) for k, one in floors.items()})


def compare_scoring(
    ratings: DataFrame, peer: ALSModel, model: ConformalMatrixCompletionModel
) -> None:
    users = ratings.sparkSession.range(SCORED_USERS).select(F.col("id").cast("int").alias("user"))
    items = peer.itemFactors.select(F.col("id").alias("item"))
    usual = peer.transform(users.crossJoin(items).join(ratings, ["user", "item"], "left_anti"))
    ready = ready_made(ratings.sparkSession, model.predictMissing(users).count())

    def report(name: str, slow: float, fast: float, more: str) -> None:
        print(f"{name}: {fast:.1f} s, MLlib {slow:.1f} s, {slow / fast:.1f} times as fast; {more}")

    for sink in (to_noop, to_parquet):
        slow, floor = (timed(partial(sink, frame))[0] for frame in (usual, ready))
        fast = timed(lambda sink=sink: sink(model.predictMissing(users)))[0]
        report(f"missing cells {sink.__name__}", slow, fast, f"floor {floor:.1f} s")
    rounds = []
    for _ in range(5):  # a few seconds are too noisy to time once
        model._state.found.clear()
        rounds.append([timed(partial(top_ten, one))[0] for one in (peer, model, model)])
    slow, first, second = np.median(rounds, axis=0)
    report("top 10", slow, first, f"once calibrated, {slow / second:.1f} times")


def compare_choices(
    ratings: DataFrame, peer: ALSModel, model: ConformalMatrixCompletionModel
) -> None:
    slow, fast = (
        timed(partial(top_ten, peer))[0],
        timed(lambda: to_noop(model.recommendForAllUsers(10, "liked")))[0],
    )
    print(f"top 10 by liked: {fast:.1f} s, MLlib {slow:.1f} s, {slow / fast:.1f} times as fast")
    slow, fast = (
        timed(partial(kind(implicitPrefs=True, rank=10).fit, ratings))[0]
        for kind in (ALS, ConformalMatrixCompletion)
    )
    print(f"implicit feedback at rank 10: {fast:.1f} s, MLlib {slow:.1f} s, {fast / slow:.2f} x")


def compare(spark: SparkSession, case: str, solvers: list[str]) -> None:
    ratings, truth = read_case(spark, case)
    warm_up = ratings.where("user % 4 = 0")
    ConformalMatrixCompletion(maxIter=4).fit(warm_up).recommendForAllUsers(10).count()
    ALS(**PEER | {"maxIter": 2}).fit(warm_up)
    bare, peer = timed(partial(ALS(**PEER).fit, ratings))
    print(f"{case}, bare ALS.fit: {bare:.1f} s")
    for solver in solvers:
        seconds, model = timed(partial(ConformalMatrixCompletion(solver=solver).fit, ratings))
        stages, rmse = model.summary["stage_seconds"], model.evaluate(truth)["rmse"]
        print(f"{solver}: {seconds:.1f} s, {seconds / bare:.2f} x bare, RMSE {rmse:.4f}, {stages}")
    fit_floors(ratings)
    if case == "choices_10m":
        compare_choices(ratings, peer, model)
    if case == "ratings_10m":
        compare_scoring(ratings, peer, model)
        arrived = ratings.where("user % 100 = 0").withColumn("user", F.col("user") + 10**6)
        adding = timed(partial(model.withUsers, arrived.localCheckpoint()))[0]
        print(f"1% more users: {adding:.1f} s, {adding / seconds:.3f} of the fit")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--solvers", nargs="+", default=["native", "mllib"])
    arguments, spark = parser.parse_args(), start_spark()
    for case in arguments.cases:
        compare(spark, case, arguments.solvers)


if __name__ == "__main__":
    main()

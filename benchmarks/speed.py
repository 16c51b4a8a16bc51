"""Untuned fits, and scoring, each as a ratio to MLlib in the same warm session."""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from cases import case_folder, read_case, start_spark, timed
from pyspark.ml.recommendation import ALS, ALSModel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel
from cmc_spark.spark.engine.arrow import Batches

PEER = {"rank": 16, "regParam": 0.05, "maxIter": 10, "seed": 0}
CASES = ("ratings_10m", "long_tail_5m", "factored_5m", "choices_10m")
SCORED_USERS = 5_075  # with 10,000 items, just over 50 million missing cells


def to_noop(frame: DataFrame) -> None:
    frame.write.format("noop").mode("overwrite").save()


def to_parquet(frame: DataFrame) -> None:
    with tempfile.TemporaryDirectory() as folder:
        frame.write.parquet(f"{folder}/out")


def in_turn(title: str, rounds: int, **works: Callable[[], Any]) -> dict[str, Any]:
    """Print each work's median time beside the first one's, and return their last results."""
    seconds, results = {name: [] for name in works}, {}
    for _ in range(rounds):
        for name, work in works.items():
            taken, results[name] = timed(work)
            seconds[name].append(round(taken, 1))
    peer = np.median(next(iter(seconds.values())))
    for name, taken in seconds.items():
        ratio = np.median(taken) / peer
        print(
            f"{title}, {name}: {taken} s; {ratio:.2f} x the time, {1 / ratio:.1f} x the speed",
            flush=True,
        )
    return results


def ready_made(spark: SparkSession, size: int) -> DataFrame:
    """Return rows like the scored ones, that cost Python nothing to make."""

    def emit(batches: Batches) -> Iterator[pa.RecordBatch]:
        rng, ids = np.random.default_rng(0), np.arange(50_000, dtype=np.int32) % 10_000
        columns = [np.sort(ids) // 2_000, ids, *rng.random((3, len(ids))), ids < 0]
        ready = pa.record_batch(columns, names=list("abcdef"))
        for batch in batches:
            yield from [ready] * batch.num_rows

    fields = "a int", "b int", "c double", "d double", "e double", "f boolean"
    schema = ", ".join(f"{field} not null" for field in fields)
    return spark.range(size // 50_000).mapInArrow(emit, schema)


def cmfrec_fit(case: str) -> None:
    """Read the ratings into one process and fit the C library's ALS, on every core."""
    from cmfrec import CMF

    ratings = pd.read_parquet(case_folder(case) / "observed.parquet")
    model = CMF(
        k=PEER["rank"],
        lambda_=PEER["regParam"],
        scale_lam=True,
        niter=PEER["maxIter"],
        nthreads=os.cpu_count(),
        verbose=False,
    )
    model.fit(ratings.set_axis(["UserId", "ItemId", "Rating"], axis=1))


def compare_missing_cells(
    ratings: DataFrame,
    peer: ALSModel,
    model: ConformalMatrixCompletionModel,
    sinks: list,
    rounds: int,
) -> None:
    users = ratings.sparkSession.range(SCORED_USERS).select(F.col("id").cast("int").alias("user"))
    items = peer.itemFactors.select(F.col("id").alias("item"))
    usual = peer.transform(users.crossJoin(items).join(ratings, ["user", "item"], "left_anti"))
    ready = ready_made(ratings.sparkSession, model.predictMissing(users).count())
    for sink in sinks:
        in_turn(
            f"missing cells {sink.__name__}",
            rounds,
            mllib=partial(sink, usual),
            ours=lambda sink=sink: sink(model.predictMissing(users)),
            floor=partial(sink, ready),
        )


def compare_lists(
    peer: ALSModel, model: ConformalMatrixCompletionModel, rank_by: str, rounds: int
) -> None:
    def ours(is_first: bool) -> None:
        if is_first:
            model._state = replace(model._state, fit=replace(model._state.fit))  # without its memo
        to_noop(model.recommendForAllUsers(10, rank_by))

    in_turn(
        f"top 10 by {rank_by}",
        rounds,
        mllib=lambda: to_noop(peer.recommendForAllUsers(10)),
        with_calibration=partial(ours, True),
        once_calibrated=partial(ours, False),
    )


def compare(spark: SparkSession, case: str, rounds: int, more: bool) -> None:
    ratings, truth = read_case(spark, case)
    fits = {
        "mllib": partial(ALS(**PEER).fit, ratings),
        "ours": partial(ConformalMatrixCompletion().fit, ratings),
    }
    if find_spec("cmfrec"):
        fits["cmfrec"] = partial(cmfrec_fit, case)
    fitted = in_turn(f"fit {case}", rounds, **fits)
    peer, model = fitted["mllib"], fitted["ours"]
    figures = model.evaluate(truth.limit(200_000))
    print(
        f"fit {case}, ours: rank {model.rank} beside MLlib's {peer.rank};",
        {name: round(figures[name], 4) for name in ("coverage", "rmse")},
        model.summary["stage_seconds"],
        flush=True,
    )
    if case == "ratings_10m":
        compare_missing_cells(ratings, peer, model, [to_noop, *[to_parquet] * more], rounds)
    if case == "choices_10m":
        compare_lists(peer, model, "liked", rounds)
    if case == "ratings_10m" and more:
        compare_lists(peer, model, "prediction", rounds)
        arrived = ratings.where("user % 100 = 0").withColumn("user", F.col("user") + 10**6)
        in_turn(
            "1% more users",
            rounds,
            fit=fits["ours"],
            added=partial(model.withUsers, arrived.localCheckpoint()),
        )
    if case == "choices_10m" and more:
        mllib, ours = (
            partial(kind(implicitPrefs=True, rank=10).fit, ratings)
            for kind in (ALS, ConformalMatrixCompletion)
        )
        in_turn("implicit feedback at rank 10", rounds, mllib=mllib, ours=ours)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--more", action="store_true", help="Parquet, new users and implicit fits too"
    )
    arguments, spark = parser.parse_args(), start_spark()
    warm_up = read_case(spark, arguments.cases[0])[0].where("user % 4 = 0")
    ConformalMatrixCompletion(maxIter=2).fit(warm_up).recommendForAllUsers(10).count()
    ALS(**PEER | {"maxIter": 2}).fit(warm_up)
    for case in arguments.cases:
        compare(spark, case, arguments.rounds, arguments.more)


if __name__ == "__main__":
    main()

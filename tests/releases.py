"""The shapes of model that each release could save, and the operations that it offered on them.

Run under a release, this saves a model of each shape with its answers, for `test_saved.py`:

    PYTHONPATH=<a checkout of the release> python tests/releases.py <its format version> [shapes]

It therefore uses only public names, and imports nothing from the other tests. Each release's
`demo/summary.json` is from its `cmc-spark demo --output demo`.
"""

import os
import sys
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from pyspark.ml import Pipeline, PipelineModel
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

import cmc_spark

SAVED = Path(__file__).parent / "saved"
SCORED_RUNS = sorted(path.parent for path in SAVED.glob("*/run/intervals"))
FIRST_SECOND, DAY = 1_700_000_000, 86_400
# The sessions that fit and ask have this zone, in which older releases wrote their time ids.
ZONE = "America/New_York"
NEW_USER, UNKNOWN = 900, 999


@dataclass(frozen=True)
class Shape:
    since: int  # the first format version that had it
    params: dict = field(default_factory=dict)
    size: tuple[int, int] = (90, 40)
    lacks: tuple[str, ...] = ()  # the operations that it refuses


RANKED = ("lists", "lists_by_a_bound", "lists_of_users", "liked", "lists_under_rules", "caught")
DECISIONS = ("totals", "picks", "p_values")
SHAPES = {
    "default": Shape(1),
    "long-items": Shape(1, size=(40, 90)),
    "labels": Shape(
        1,
        {"score": "categorical", "rank": 2},
        lacks=(*RANKED, *DECISIONS, "factors", "new_users", "arrivals", "one_bound"),
    ),
    "both-long": Shape(2, {"numBlocks": 2, "rank": 2, "maxIter": 4}),
    "pipeline": Shape(2, {"rank": 3, "regParam": 0.1}),
    "implicit": Shape(
        3,
        {"implicitPrefs": True, "rank": 4},
        size=(400, 120),
        lacks=(*DECISIONS, "lists_by_a_bound", "one_bound", "audit"),
    ),
    "timestamps": Shape(3, {"rank": 2}),
    "horizon": Shape(4, {"horizon": "1d"}, lacks=("totals", "picks", "audit")),
}


class Matrix:
    """A shape's ratings, and the hidden ones that its model is asked about."""

    def __init__(self, spark, name):
        self.spark, self.name, size = spark, name, SHAPES[name].size
        # This generator's numbers are the same in every version of NumPy.
        rng, (user, item) = np.random.RandomState(0), np.indices(size)
        left, right = (rng.normal(size=(length, 2)) for length in size)
        rating = (3 + 0.6 * left @ right.T + 0.4 * rng.normal(size=size)).round().clip(1, 5)
        is_rated = rng.random_sample(size) < np.where(user % 3 == item % 3, 0.8, 0.3)
        if name == "implicit":
            # Whoever has an even item mostly has the next, which only neighbours can learn.
            is_rated = (rng.random_sample(size) < 0.1)[:, ::2].repeat(2, axis=1)
            is_rated &= rng.random_sample(size) < 0.85
        day = np.where(is_rated, 10 * rng.random_sample(size), 10 + (user + item) % 7 / 2)
        columns = {"user": user, "item": item, "rating": rating}
        columns["timestamp"] = (FIRST_SECOND + DAY * day).astype(int)
        cells = pd.DataFrame({column: values.ravel() for column, values in columns.items()})
        self.observed, hidden = cells[is_rated.ravel()], cells[~is_rated.ravel()]
        hidden = hidden[hidden["user"] < 40]
        is_night = hidden["timestamp"] < FIRST_SECOND + 11 * DAY
        self.night, self.hidden = hidden[is_night], hidden[~is_night]
        self.users = [1, 2, UNKNOWN]

    def frame(self, table):
        rows = [(int(u), int(i), float(r), int(t)) for u, i, r, t in table.to_numpy()]
        frame = self.spark.createDataFrame(rows, "user int, item int, rating double, timestamp int")
        if self.name == "timestamps":
            frame = frame.withColumn("item", F.timestamp_seconds(F.col("item") * 3_600 + 19e8))
        return frame.coalesce(1)

    def items(self, *numbers):
        table = pd.DataFrame({"user": 0, "item": numbers, "rating": 0, "timestamp": 0})
        return self.frame(table).select("item")

    @property
    def pairs(self):
        few = self.hidden[self.hidden["user"] < 3]
        unknown = [few[:2].assign(user=UNKNOWN), few[:2].assign(item=UNKNOWN, user=[0, UNKNOWN])]
        return self.frame(pd.concat([few, *unknown]))


def figures(found, *names):
    return pd.DataFrame({"name": names, "value": [found.get(name) for name in names]}, dtype=object)


def new_users(model, matrix):
    given = matrix.observed[matrix.observed["user"] == 1].assign(user=NEW_USER)
    return model.withUsers(matrix.frame(given)).predictMissing([NEW_USER, 2])


def factors(model, matrix):
    users, items = model.userFactors.where("id < 3"), model.itemFactors
    products = "aggregate(zip_with(u, v, (x, y) -> DOUBLE(x * y)), 0D, (x, y) -> x + y) AS product"
    return (
        users.toDF("user", "u")
        .crossJoin(items.toDF("item", "v"))
        .selectExpr("user", "item", products)
    )


# Each has the first format version whose release offered it.
OPERATIONS = {
    "transform": (1, lambda model, matrix: model.transform(matrix.pairs)),
    "missing": (1, lambda model, matrix: model.predictMissing(matrix.users)),
    "level": (1, lambda model, matrix: model.setConfidence(0.7).transform(matrix.pairs)),
    "lists": (1, lambda model, matrix: model.recommendForUserSubset(matrix.users, 3, "prediction")),
    "lists_by_a_bound": (1, lambda model, matrix: model.recommendForUserSubset([1], 3, "lower")),
    "sample": (1, lambda model, matrix: model.sampleMissing(9, seed=1)),
    "evaluate": (
        1,
        lambda model, matrix: figures(
            model.evaluate(matrix.frame(matrix.hidden)), "cells", "coverage", "mean_length", "rmse"
        ),
    ),
    "audit": (
        1,
        lambda model, matrix: model.withAudit(matrix.frame(matrix.night)).transform(matrix.pairs),
    ),
    "summary": (1, lambda model, matrix: figures(model.summary["data"], "users", "ratings")),
    "lists_of_users": (
        2,
        lambda model, matrix: model.recommendForItemSubset(matrix.items(1, 2), 3, "prediction"),
    ),
    "factors": (2, factors),
    "new_users": (2, new_users),
    "liked": (3, lambda model, matrix: model.recommendForUserSubset(matrix.users, 3, "liked")),
    "lists_under_rules": (
        3,
        lambda model, matrix: model.recommendForUserSubset(
            matrix.users, 3, "liked", matrix.items(*range(20)), 2
        ),
    ),
    "caught": (3, lambda model, matrix: figures(model.judgeLists(5, "liked") or {}, "caught")),
    "one_bound": (
        3,
        lambda model, matrix: model.setBounds("lower").setAtLeast(4).transform(matrix.pairs),
    ),
    "similar": (4, lambda model, matrix: model.similarItems(matrix.items(1, 2), 3)),
    "arrivals": (
        4,
        lambda model, matrix: model.withRatings(matrix.frame(matrix.hidden)).predictMissing([50]),
    ),
    "totals": (4, lambda model, matrix: model.totals(["user"])),
    "picks": (4, lambda model, matrix: model.setAtLeast(3).selectCells(0.2).where("user < 3")),
    "p_values": (4, lambda model, matrix: model.pValues(matrix.pairs)),
}


def offered(version, name):
    operations = (one for one, (since, _) in OPERATIONS.items() if since <= version)
    return [one for one in operations if one not in SHAPES[name].lacks]


def answer(model, matrix, operation):
    """Return an operation's result in pandas, with a time id as its text in the session's zone."""
    model = model.copy()
    if model.hasParam("nestedRecommendations"):
        model.setNestedRecommendations(False)
    model.__class__ = cmc_spark.ConformalMatrixCompletionModel  # whose lists are flat
    found = OPERATIONS[operation][1](model, matrix)
    if isinstance(found, pd.DataFrame):
        return found.astype({"name": str, "value": float})
    for column in (
        {"item", "similar_item"} & {*found.columns} if matrix.name == "timestamps" else ()
    ):
        found = found.withColumn(column, F.col(column).cast("timestamp").cast("string"))
    return pd.DataFrame([tuple(row) for row in found.collect()], columns=found.columns)


def opened(folder):
    if folder.name == "pipeline":
        return PipelineModel.load(str(folder / "model")).stages[0]
    return cmc_spark.ConformalMatrixCompletionModel.load(str(folder / "model"))


@contextmanager
def in_zone(spark, zone=ZONE):
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", zone)
    try:
        yield
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)


def fitted(matrix):
    ratings, params = matrix.frame(matrix.observed), SHAPES[matrix.name].params
    if matrix.name == "pipeline":
        return Pipeline(stages=[cmc_spark.ALS(**params)]).fit(ratings)
    estimator = cmc_spark.ConformalMatrixCompletion(**params)
    if matrix.name == "both-long":
        limits = {"WHOLE_COLUMNS": 20, "SHARD_SIZE": 20}
        with patch.multiple("cmc_spark.spark.prepare.layout", **limits):
            return estimator.fit(ratings)
    model = estimator.fit(ratings)
    return model.withRatings(matrix.frame(matrix.night)) if matrix.name == "horizon" else model


def record(spark, version, names):
    for name in names or [name for name, shape in SHAPES.items() if shape.since <= version]:
        folder, matrix = SAVED / f"format-{version}" / name, Matrix(spark, name)
        fitted(matrix).save(str(folder / "model"))
        model = opened(folder)
        (folder / "answers").mkdir()
        for operation in offered(version, name):
            try:
                found = answer(model, matrix, operation)
            except cmc_spark.InputError as refusal:
                print(f"{name} has no {operation}: {refusal}")
                continue
            found.to_parquet(folder / "answers" / f"{operation}.parquet", index=False)
        for file in [*folder.rglob(".*.crc"), *folder.rglob("_SUCCESS")]:
            file.unlink()


if __name__ == "__main__":
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    options = {"spark.master": "local[1]", "spark.ui.enabled": "false"}
    session = SparkSession.builder.config(map=options).getOrCreate()
    session.conf.set("spark.sql.shuffle.partitions", "1")
    with in_zone(session):
        record(session, int(sys.argv[1]), sys.argv[2:])

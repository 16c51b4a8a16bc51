"""Time on 100,000 ratings beside MLlib: in a warm session, and as a whole command."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from cases import read_case, start_spark, timed
from make_case import NoDataError, data_file
from pyspark.ml.recommendation import ALS
from pyspark.sql import DataFrame

import cmc_spark

ROUNDS = 3


def script(path: str, output: str) -> None:
    """Do what a user would write in place of the README's command."""
    ratings = start_spark().read.csv(path, header=True, inferSchema=True)
    ALS(userCol="userId", itemCol="movieId").fit(ratings).recommendForAllUsers(10).write.parquet(
        output
    )


def commands() -> None:
    path, seconds = str(data_file("movielens-small/ratings.csv")), []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            theirs = [sys.executable, __file__, path, f"{folder}/theirs"]
            ours = [Path(sys.executable).with_name("cmc-spark"), "run", "--input", path]
            ours += ["--output", f"{folder}/ours", "--top-k", "10", "--rank-by", "liked"]
            run = partial(subprocess.run, check=True, capture_output=True)
            seconds.append([timed(partial(run, one))[0] for one in (ours, theirs)])
    ours, theirs = np.median(seconds, axis=0)
    print(
        f"the command: {ours:.1f} s, a script of MLlib's {theirs:.1f} s, {ours / theirs:.2f} x",
        flush=True,
    )


def fit_and_transform(kind: type, observed: DataFrame, truth: DataFrame) -> int:
    """Return the number of factors that were fitted."""
    model = kind(rank=10, regParam=0.1).fit(observed)
    model.transform(truth).write.format("noop").mode("overwrite").save()
    return model.summary["fit"]["chosen"]["rank"] if kind is cmc_spark.ALS else model.rank


def warm_session() -> None:
    case = read_case(start_spark(), "movielens")
    found = [
        [timed(partial(fit_and_transform, kind, *case)) for kind in (cmc_spark.ALS, ALS)]
        for _ in range(ROUNDS + 1)
    ]
    (ours, rank), (theirs, _) = np.median(found[1:], axis=0)
    times = f"{ours:.1f} s at rank {rank:.0f}, MLlib {theirs:.1f} s"
    print(f"fit and transform: {times}, {ours / theirs:.2f} x")


if __name__ == "__main__":
    if sys.argv[1:]:
        script(*sys.argv[1:])
    else:
        try:
            commands()
            warm_session()
        except NoDataError as error:
            print(f"Left out: {error}", file=sys.stderr)

"""Bytes per rating that a fit of ratings_10m caches, shuffles and saves, beside a bare ALS.fit."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cases import read_case, start_spark
from pyspark.ml.recommendation import ALS
from speed import FIXED

from cmc_spark import ConformalMatrixCompletion


def main() -> None:
    spark = start_spark()
    ratings = read_case(spark, "ratings_10m")[0]
    size, context = ratings.count(), spark.sparkContext._jsc.sc()

    def cached() -> int:
        return sum(one.memSize() + one.diskSize() for one in context.getRDDStorageInfo())

    def shuffled() -> int:
        return context.statusStore().executorList(True).head().totalShuffleWrite()

    ours = {name: ConformalMatrixCompletion(**FIXED, solver=name) for name in ("native", "mllib")}
    for name, estimator in (ours | {"bare ALS": ALS(**FIXED)}).items():
        before, peak = shuffled(), 0
        with ThreadPoolExecutor(1) as pool:
            fit = pool.submit(estimator.fit, ratings)
            while not fit.done():
                peak = max(peak, cached())
                time.sleep(0.2)
        costs = {"cache": peak, "shuffle": shuffled() - before}
        with tempfile.TemporaryDirectory() as folder:
            fit.result().save(f"{folder}/model")
            costs["saved"] = sum(one.stat().st_size for one in Path(folder).rglob("*.parquet"))
        print(name, {kind: round(total / size, 1) for kind, total in costs.items()}, flush=True)
        spark.catalog.clearCache()


if __name__ == "__main__":
    main()

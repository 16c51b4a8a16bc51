"""The named test cases, written on demand, and a local Spark to run them on."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from pyspark.sql import DataFrame, SparkSession

T = TypeVar("T")
CASES = Path(os.environ.get("CMC_SPARK_CASES", "build/cases"))


def shared() -> Path:
    if "CMC_SPARK_SHARED" not in os.environ:
        print("Skipped: set CMC_SPARK_SHARED to the directory that holds make_case.py.")
        sys.exit(0)
    return Path(os.environ["CMC_SPARK_SHARED"])


def case_folder(name: str, seed: int = 0) -> Path:
    folder = CASES / name / str(seed)
    if not (folder / "truth.parquet").exists():
        command = [sys.executable, shared() / "make_case.py", name, folder, "--seed", str(seed)]
        subprocess.run(command, check=True)
    return folder


def read_case(spark: SparkSession, name: str, seed: int = 0) -> tuple[DataFrame, DataFrame]:
    folder = case_folder(name, seed)
    observed, truth = (str(folder / f"{part}.parquet") for part in ("observed", "truth"))
    return spark.read.parquet(observed), spark.read.parquet(truth)


def start_spark(cores: str = "*") -> SparkSession:
    shared()
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    spark = (
        SparkSession.builder.master(f"local[{cores}]")
        .config("spark.driver.memory", "8g")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", str(4 * (os.cpu_count() or 1)))
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result

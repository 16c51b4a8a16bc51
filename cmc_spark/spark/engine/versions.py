"""Checking the libraries on the driver and on a worker, before they fail in the middle of a job."""

import re
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pyspark
from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas import utils as pandas_support

from cmc_spark.errors import InputError, first_line
from cmc_spark.spark.engine import runtime

FLOORS = {"numpy": (1, 24), "scipy": (1, 10), "pandas": (2, 0), "pyarrow": (17,)}
NEWEST_JAVA_OF_SPARK_3 = 17
_REMEDY = "Install them in the Python that Spark runs there; docs/deployment.md says how."


def shortfalls(found: dict[str, str | None]) -> list[str]:
    """Name each library that is absent or older than its floor."""
    return [
        f"{name} {'.'.join(map(str, floor))} or newer (it has {found[name] or 'none'})"
        for name, floor in FLOORS.items()
        if tuple(map(int, re.findall(r"\d+", found[name] or "")[:2])) < floor
    ]


def is_spark_3() -> bool:
    return pyspark.__version__.startswith("3.")


def check_python() -> None:
    """Refuse what would fail as soon as pyspark.ml is imported."""
    if is_spark_3() and find_spec("distutils") is None:
        raise InputError(
            f"PySpark {pyspark.__version__} needs distutils, which this Python lacks. Install "
            "setuptools on the driver and the workers, or use Spark 4."
        )


def old_connect_client() -> InputError:
    return InputError(
        f"Spark Connect needs a client of PySpark 4; this is {pyspark.__version__}. Upgrade it, or "
        "run without Connect."
    )


def check_spark(spark: SparkSession) -> None:
    if not is_spark_3():
        return
    if (java := runtime.java_version(spark)) is None:
        raise old_connect_client()
    if java > NEWEST_JAVA_OF_SPARK_3:
        raise InputError(
            f"The Arrow library of Spark {pyspark.__version__} fails on Java {java}. Set JAVA_HOME "
            f"to Java {NEWEST_JAVA_OF_SPARK_3}, or use Spark 4."
        )


def check_driver() -> None:
    if lacking := shortfalls({name: import_module(name).__version__ for name in FLOORS}):
        raise InputError(f"The driver needs {', '.join(lacking)}. {_REMEDY}")
    try:
        pandas_support.require_minimum_pandas_version()
        pandas_support.require_minimum_pyarrow_version()
    except ImportError as error:
        raise InputError(
            f"PySpark {pyspark.__version__} refuses the driver's libraries: {first_line(error)} "
            "Upgrade them."
        ) from error


def check_worker(spark: SparkSession) -> None:
    names = [*FLOORS, *["distutils"] * is_spark_3()]

    # It is sent by value and without Arrow, so that it needs none of what it looks for.
    def versions() -> dict[str, str | None]:
        found: dict[str, str | None] = {}
        for name in names:
            try:
                found[name] = __import__(name).__version__
            except Exception:
                found[name] = None
        return found

    asked = F.udf(versions, "map<string, string>", useArrow=False)
    check_workers_versions(spark.range(0, 1, 1, 1).select(asked()).collect()[0][0])


def check_workers_versions(found: dict[str, str | None]) -> None:
    if lacking := shortfalls(found) + ["setuptools"] * (found.get("distutils", "") is None):
        raise InputError(f"The workers need {', '.join(lacking)}. {_REMEDY}")
    # Arrays travel pickled, under module names that NumPy 2 changed.
    if (found["numpy"] or "").split(".")[0] != np.__version__.split(".")[0]:
        raise InputError(
            f"The driver has NumPy {np.__version__} and the workers have {found['numpy']}, which "
            "cannot read each other's arrays. Install the same major version on both."
        )

"""Checking the libraries on the driver and on a worker, before they fail in the middle of a job."""

import re
from importlib import import_module

import pyspark
from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas import utils as pandas_support

from cmc_spark.errors import InputError, first_line

FLOORS = {"numpy": (1, 24), "scipy": (1, 10), "pandas": (2, 0), "pyarrow": (14,)}
_REMEDY = "Install them in the Python that Spark runs there; docs/deployment.md says how."


def shortfalls(found: dict[str, str | None]) -> list[str]:
    """Name each library that is absent or older than its floor."""
    return [
        f"{name} {'.'.join(map(str, floor))} or newer (it has {found[name] or 'none'})"
        for name, floor in FLOORS.items()
        if tuple(map(int, re.findall(r"\d+", found[name] or "")[:2])) < floor
    ]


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
    names = list(FLOORS)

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
    if lacking := shortfalls(spark.range(0, 1, 1, 1).select(asked()).collect()[0][0]):
        raise InputError(f"The workers need {', '.join(lacking)}. {_REMEDY}")

"""Sending this package to workers that may not have it."""

import atexit
import logging
import shutil
import tempfile
import weakref
import zipfile
from functools import cache
from pathlib import Path

from pyspark.sql import SparkSession

from cmc_spark.errors import first_line
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.versions import check_driver, check_spark, check_worker

logger = logging.getLogger("cmc_spark")

_PACKAGE = Path(__file__).parents[2]
_served: weakref.WeakSet[SparkSession] = weakref.WeakSet()


@cache
def _archive() -> str:
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with zipfile.ZipFile(path := f"{folder}/cmc_spark_workers.zip", "w") as archive:
        for file in sorted(_PACKAGE.rglob("*.py")):
            # Without their times, the same sources give the same bytes.
            archive.writestr(
                zipfile.ZipInfo(file.relative_to(_PACKAGE.parent).as_posix()), file.read_bytes()
            )
    return path


def ship_package(spark: SparkSession) -> None:
    """Check the libraries and send the package, once per session. A zip came by --py-files."""
    if spark in _served:
        return
    check_driver()
    check_spark(spark)
    if not runtime.has_own_python(spark):
        check_worker(spark)
    if runtime.has_remote_workers(spark) and _PACKAGE.is_dir():
        _send(spark)
    _served.add(spark)


def _send(spark: SparkSession) -> None:
    try:
        runtime.add_python_file(spark, _archive())
    except Exception as error:
        logger.warning(
            "The workers need cmc-spark installed, as Spark did not take it: %s", first_line(error)
        )

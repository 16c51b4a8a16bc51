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

from cmc_spark.engine import runtime
from cmc_spark.errors import first_line

logger = logging.getLogger("cmc_spark")

_PACKAGE = Path(__file__).parent.parent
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
    """Send the package once per session, unless it runs from a zip that --py-files sent."""
    if spark in _served or not _PACKAGE.is_dir() or not runtime.has_remote_workers(spark):
        return
    _served.add(spark)
    try:
        runtime.add_python_file(spark, _archive())
    except Exception as error:
        logger.warning(
            "The workers need cmc-spark installed, as Spark did not take it: %s", first_line(error)
        )

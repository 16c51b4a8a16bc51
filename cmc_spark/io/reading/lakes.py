"""Delta, Iceberg and Hudi tables, whose folders hold dead Parquet files beside the live ones."""

import re
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession

from cmc_spark.errors import InputError, first_line
from cmc_spark.io.files import FileInfo, Location

_CONNECTORS = {
    "Delta": "delta-spark",
    "Iceberg": "iceberg-spark-runtime",
    "Hudi": "hudi-spark-bundle",
}


def lake_format(folder: Location) -> str | None:
    for marker, name in (("_delta_log", "Delta"), (".hoodie", "Hudi")):
        if (folder / marker).exists():
            return name
    names = (child.location.name for child in (folder / "metadata").children())
    return "Iceberg" if any(".metadata.json" in name for name in names) else None


def refuse_parts_of_lakes(location: Location, files: list[FileInfo]) -> None:
    """Refuse a path above or below a table's own folder, which would bypass its log."""
    if location.is_file():
        return
    seen: set[str] = set()
    for folder in {str(file.location.parent): file.location.parent for file in files}.values():
        while str(folder) not in seen and folder.name:
            seen.add(str(folder))
            name = None
            with suppress(Exception):  # the folders above an input may not be ours to list
                name = None if "=" in folder.name else lake_format(folder)
            if name:
                raise InputError(
                    f"{location.shown} has files of the {name} table {folder.shown}, and only its "
                    "log tells which are live. Give that folder itself."
                )
            folder = folder.parent


def read_lake(spark: SparkSession, folder: Location, name: str) -> DataFrame:
    try:
        frame = spark.read.format(name.lower()).load(str(folder))
        _ = frame.schema  # Connect analyses only when asked
    except Exception as error:
        is_absent = re.search("DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source", str(error))
        cause = (
            f"Spark lacks its connector. Add {_CONNECTORS[name]} by --packages or spark.jars"
            if is_absent
            else f"its connector says: {first_line(error)} Give it as table:catalog.db.name"
        )
        raise InputError(
            f"{folder.shown} is a table in the {name} format, which holds dead files too, and "
            f"{cause}, or export it as plain Parquet."
        ) from error
    return frame

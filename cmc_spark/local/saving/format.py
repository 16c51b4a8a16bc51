"""Reading and laying out a saved model, over any file system."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from cmc_spark import __version__
from cmc_spark.errors import InputError, first_line
from cmc_spark.local.fit import Fit
from cmc_spark.local.saving.migration import FORMAT_VERSION, migrated_metadata, migrated_table
from cmc_spark.matrix.arrow import from_arrow, to_arrow
from cmc_spark.matrix.orientation import other_side
from cmc_spark.options.settings import SETTING_OF, Settings

# pyspark.ml finds a saved stage by these paths.
MODEL_CLASSES = ("cmc_spark.model.ConformalMatrixCompletionModel", "cmc_spark.als.ALSModel")


class Folder(Protocol):
    """A saved stage's directory, as Hadoop or PyArrow reads it."""

    @property
    def shown(self) -> str: ...

    def metadata(self) -> dict | None: ...

    def count(self, name: str) -> int: ...

    def table(self, name: str) -> pa.Table: ...


def incomplete(path: str, cause: object) -> InputError:
    return InputError(f"{path} is incomplete: {cause} Copy it whole, or refit.")


def checked_metadata(folder: Folder, classes: tuple[str, ...]) -> dict:
    saved = folder.metadata() or {}
    if saved.get("formatVersion", 0) > FORMAT_VERSION:
        raise InputError(
            f"{folder.shown} has format version {saved['formatVersion']}, which is newer than the "
            f"{FORMAT_VERSION} that this cmc-spark reads. Upgrade cmc-spark."
        )
    metadata = migrated_metadata(saved) if "formatVersion" in saved else saved
    if metadata.get("class") not in classes:
        found = f"holds a {metadata.get('class')}" if metadata else "has no readable metadata/"
        raise InputError(
            f"{folder.shown} is not a saved {classes[0].rpartition('.')[2]}: it {found}. Give the "
            "directory that `save` or `cmc-spark fit` wrote."
        )
    return metadata


@dataclass(frozen=True)
class SavedStage:
    folder: Folder
    metadata: dict

    def read(self, name: str, reader: Callable[[str], Any]) -> Any:
        try:
            return reader(name)
        except InputError:
            raise
        except Exception as error:  # Arrow, Hadoop and Spark each have their own kinds
            cause = f"Its table {name}/ cannot be read ({first_line(error):.200})."
            raise incomplete(self.folder.shown, cause) from error

    def table(self, name: str) -> pa.Table:
        return self.read(name, self.folder.table)

    def check_whole(self) -> None:
        for name, expected in self.metadata.get("rowCounts", {}).items():
            if (found := self.read(name, self.folder.count)) != expected:
                cause = f"Its table {name}/ has {found:,} rows, not {expected:,}."
                raise incomplete(self.folder.shown, cause)

    @property
    def long_side(self) -> str:
        return self.metadata["longerSide"].removesuffix("s")

    @property
    def short_side(self) -> str:
        return other_side(self.long_side)

    def settings(self) -> Settings:
        params = self.metadata["paramMap"].items()
        return Settings(**{SETTING_OF[name]: value for name, value in params if name in SETTING_OF})

    def fit(self) -> Fit:
        tables = {}
        for name in self.metadata["tables"]:
            columns = from_arrow(self.table(name).sort_by("index"), ("index",))
            tables[name] = migrated_table(self.metadata, name, columns)
        return Fit.restored(self.metadata, tables)


def stamps() -> dict:
    """Return what every stage's metadata says of its writer."""
    now = round(time.time() * 1000)
    return {"timestamp": now, "formatVersion": FORMAT_VERSION, "cmcSparkVersion": __version__}


def save_model(
    fit: Fit, settings: Settings, sides: dict[str, Any], write: Callable[[str, Any], int]
) -> dict:
    """Write the tables, and return what the metadata says of them and of the fit.

    `sides` has the long side's table first. `write` takes a name and a table, and counts its rows.
    """
    metadata, small = fit.under(Settings(audit_correction=settings.audit_correction)).saved()
    tables = {f"{side}s": table for side, table in sides.items()}
    for name, columns in small.items():
        index = np.arange(len(next(iter(columns.values()))))
        tables[name] = pa.table({"index": index} | to_arrow(columns))
    counts = {name: write(name, table) for name, table in tables.items()}
    return metadata | {"rowCounts": counts, "longerSide": next(iter(tables))}

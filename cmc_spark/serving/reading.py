"""Reading a saved model through PyArrow's file systems. docs/format.md describes its files."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import fs

from cmc_spark.core.matrix.arrow import NOT_PARAMETERS, from_arrow
from cmc_spark.core.matrix.cells import select
from cmc_spark.core.memory.tables import MemoryTables
from cmc_spark.core.migration import migrated_rows
from cmc_spark.core.saving import (
    FittedParts,
    check_rows,
    checked_metadata,
    expected_rows,
    incomplete,
    restored_parts,
    unreadable,
)
from cmc_spark.errors import InputError, first_line

MODEL_CLASS = "cmc_spark.model.ConformalMatrixCompletionModel"
# While a table is put in order, each value is held about twice.
BYTES_PER_VALUE = 16


def available_memory() -> float:
    """Return the bytes that this machine, or the process's container, can still give."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


@dataclass(frozen=True)
class SavedModel:
    files: fs.FileSystem
    folder: str
    shown: str

    @classmethod
    def at(cls, path: str, files: fs.FileSystem | None = None) -> "SavedModel":
        """Find the model in a model's directory, in a run's, or in the latest run's."""
        folder = path
        if files is None and ("://" in path or path.startswith("file:")):
            files, folder = fs.FileSystem.from_uri(path.replace("s3a://", "s3://", 1))
        elif files is None:
            files, folder = fs.LocalFileSystem(), str(Path(path).expanduser().absolute())
        folder = folder.rstrip("/")

        def kind(name: str) -> fs.FileType:
            return files.get_file_info(folder + name).type

        if kind("") != fs.FileType.Directory:
            raise InputError(f"No such model: {path}. Give what `cmc-spark fit` wrote.")
        if kind("/LATEST") == fs.FileType.File:
            with files.open_input_stream(f"{folder}/LATEST") as pointer:
                folder += "/" + pointer.read(1_000).decode().strip()
        return cls(
            files, folder + "/model" * (kind("/model/metadata") == fs.FileType.Directory), path
        )

    def _parts(self, name: str) -> list[str]:
        found = self.files.get_file_info(fs.FileSelector(f"{self.folder}/{name}", True))
        return sorted(one.path for one in found if one.is_file and one.base_name[0] not in "._")

    def metadata(self) -> dict:
        found = None
        with (
            suppress(IndexError, ValueError),
            self.files.open_input_stream(self._parts("metadata")[0]) as file,
        ):
            found = json.loads(file.read())
        return checked_metadata(found if isinstance(found, dict) else None, self.shown, MODEL_CLASS)

    def _parquet(self, name: str) -> list[pq.ParquetFile]:
        if not (parts := self._parts(name)):
            raise incomplete(self.shown, f"It has no table {name}/.")
        try:
            return [pq.ParquetFile(self.files.open_input_file(one)) for one in parts]
        except (pa.ArrowException, OSError) as error:
            raise unreadable(self.shown, name, first_line(error)) from error

    def _table(self, name: str, ids: pa.Array | None = None) -> pa.Table:
        if ids is None:
            return pa.concat_tables(one.read() for one in self._parquet(name))
        files = self._parquet(name)
        batches = [
            batch.filter(pc.is_in(batch["id"].cast(pa.string()), ids.cast(pa.string())))
            for one in files[: len(files) if len(ids) else 0]
            for batch in one.iter_batches(4_096)
        ]
        return pa.Table.from_batches(batches) if batches else files[0].schema_arrow.empty_table()

    def fitted_parts(self, metadata: dict) -> FittedParts:
        for name, size in expected_rows(metadata).items():
            found = sum(one.metadata.num_rows for one in self._parquet(name))
            check_rows(self.shown, name, found, size)
        tables = {name: self._table(name).sort_by("index") for name in metadata["tables"]}
        return restored_parts(
            metadata, {name: from_arrow(one, ("index",)) for name, one in tables.items()}
        )

    def _bytes(self, name: str) -> int:
        """Return the memory that reading a side takes."""
        footers = [one.metadata for one in self._parquet(name)]
        groups = [one.row_group(n) for one in footers for n in range(one.num_row_groups)]
        return BYTES_PER_VALUE * sum(
            one.column(n).num_values for one in groups for n in range(one.num_columns)
        )

    def tables(self, parts: FittedParts, users: pa.Array | None, most_bytes: float) -> MemoryTables:
        """Read the items and these users, or all, unless the footers show them to be too large."""
        of_users, of_items = self._bytes("users"), self._bytes("items")
        share = 1 if users is None else min(len(users) / parts.sizes["users"], 1)
        if (size := of_items + share * of_users) > most_bytes:
            raise InputError(
                f"{self.shown} needs about {size / 1e6:,.1f} MB of memory, and there are "
                f"{most_bytes / 1e6:,.1f} MB. Its items alone need {of_items / 1e6:,.1f} MB. Load "
                "them with some users or none, as by users=[], or raise maxBytes."
            )
        rows, columns = parts.orientation.to_matrix(
            self._table("users", users), self._table("items")
        )
        if users is not None and "held" in rows.schema.names:
            rows = rows.drop_columns("held")  # only all users' entries can calibrate a list
        tables = MemoryTables.of(migrated_rows(rows), columns, parts.orientation)
        if len(tables.users):
            return tables
        # An empty table does not show its vectors' lengths, which a visitor needs.
        first = next(batch for one in self._parquet("users") for batch in one.iter_batches(1))
        nobody = select(from_arrow(first, NOT_PARAMETERS), slice(0))
        return replace(tables, users=tables.users.holding(nobody))

"""A saved model through PyArrow's file systems, without Spark."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import fs

from cmc_spark.errors import InputError, first_line
from cmc_spark.local.fit import Fit
from cmc_spark.local.saving.format import SavedStage, save_model, stamps
from cmc_spark.local.saving.migration import migrated_long_side
from cmc_spark.local.saving.tables import ShortSide, id_table, vector_widths
from cmc_spark.local.tables import Tables
from cmc_spark.matrix.orientation import other_side
from cmc_spark.options.settings import Settings

# While a table is converted, each value is held about twice.
BYTES_PER_VALUE = 16
DBFS_MOUNT = Path("/dbfs")
NEEDS = {
    "dbfs": f"It needs the mount {DBFS_MOUNT}. Or save the model under /Volumes.",
    "hdfs": "It needs libhdfs: set HADOOP_HOME, JAVA_HOME and CLASSPATH. Or copy the model.",
    "wasb": "Name the place as abfss://CONTAINER@ACCOUNT.dfs.core.windows.net/PATH.",
}
NEEDS["wasbs"] = NEEDS["wasb"]


@dataclass(frozen=True)
class ArrowFolder:
    files: fs.FileSystem
    path: str
    shown: str

    @classmethod
    def at(cls, path: str, files: fs.FileSystem | None = None) -> "ArrowFolder":
        if files is not None:
            return cls(files, path.rstrip("/"), path)
        if not (uri := re.match(r"([a-z][a-z0-9+.-]+):(/.*)", path)):
            return cls(fs.LocalFileSystem(), str(Path(path).expanduser().absolute()), path)
        scheme, rest = uri.groups()
        if scheme == "dbfs" and DBFS_MOUNT.is_dir():
            return cls(fs.LocalFileSystem(), str(DBFS_MOUNT / rest.strip("/")), path)
        # Hadoop lets a URI without a host have a single slash.
        rest = rest if rest.startswith("//") else f"//{rest}"
        try:
            files, inner = fs.FileSystem.from_uri(f"{scheme.replace('s3a', 's3')}:{rest}")
        except (OSError, pa.ArrowException) as error:
            needs = NEEDS.get(scheme, "Give `filesystem`, or copy the model.")
            raise InputError(
                f"PyArrow cannot open {scheme}: paths here ({first_line(error):.200}). {needs}"
            ) from error
        return cls(files, inner.rstrip("/"), path)

    def __truediv__(self, name: str) -> "ArrowFolder":
        return ArrowFolder(self.files, f"{self.path}/{name}", self.shown)

    @property
    def kind(self) -> fs.FileType:
        return self.files.get_file_info(self.path).type

    def model(self) -> "ArrowFolder":
        """Return the model in a model's directory, in a run's, or in the latest run's."""
        if self.kind != fs.FileType.Directory:
            raise InputError(f"No such model: {self.shown}. Give what `cmc-spark fit` wrote.")
        run = self
        if (self / "LATEST").kind == fs.FileType.File:
            with self.files.open_input_stream(f"{self.path}/LATEST") as pointer:
                run = self / pointer.read(1_000).decode().strip()
        return run / "model" if (run / "model/metadata").kind == fs.FileType.Directory else run

    def _parts(self, name: str) -> list[str]:
        found = self.files.get_file_info(fs.FileSelector(f"{self.path}/{name}", True))
        return sorted(file.path for file in found if file.is_file and file.base_name[0] not in "._")

    def metadata(self) -> dict | None:
        with (
            suppress(IndexError, ValueError),
            self.files.open_input_stream(self._parts("metadata")[0]) as file,
        ):
            return found if isinstance(found := json.loads(file.read()), dict) else None
        return None

    def parquet(self, name: str) -> list[pq.ParquetFile]:
        return [pq.ParquetFile(self.files.open_input_file(part)) for part in self._parts(name)]

    def count(self, name: str) -> int:
        return sum(file.metadata.num_rows for file in self.parquet(name))

    def table(self, name: str, ids: pa.Array | None = None) -> pa.Table:
        files = self.parquet(name)
        if ids is None:
            return pa.concat_tables(file.read() for file in files)
        batches = [
            batch.filter(pc.is_in(batch["id"].cast(pa.string()), ids.cast(pa.string())))
            for file in (files if len(ids) else [])
            for batch in file.iter_batches(4_096)
        ]
        return pa.Table.from_batches(batches) if batches else files[0].schema_arrow.empty_table()

    def n_bytes(self, name: str) -> int:
        """Return the memory that reading a table takes."""
        footers = [file.metadata for file in self.parquet(name)]
        groups = [footer.row_group(n) for footer in footers for n in range(footer.num_row_groups)]
        columns = (group.column(n) for group in groups for n in range(group.num_columns))
        return BYTES_PER_VALUE * sum(column.num_values for column in columns)

    def write(self, name: str, table: pa.Table) -> int:
        self.files.create_dir(f"{self.path}/{name}")
        target = f"{self.path}/{name}/part-00000.parquet"
        pq.write_table(table, target, filesystem=self.files, store_schema=False)
        return table.num_rows


def read_tables(
    folder: ArrowFolder, saved: SavedStage, fit: Fit, users: pa.Array | None, most_bytes: float
) -> Tables:
    """Read the items and these users, or all, unless the footers show them to be too large."""
    of_users, of_items = folder.n_bytes("users"), folder.n_bytes("items")
    share = 1 if users is None else min(len(users) / fit.sizes["users"], 1)
    if (size := of_items + share * of_users) > most_bytes:
        raise InputError(
            f"{folder.shown} needs about {size / 1e6:,.1f} MB of memory, and there are "
            f"{most_bytes / 1e6:,.1f} MB. Its items alone need {of_items / 1e6:,.1f} MB. Load "
            "them with some users or none, as by users=[], or raise maxBytes."
        )
    sides = {
        "user": saved.read("users", lambda name: folder.table(name, users)),
        "item": saved.table("items"),
    }
    widths = vector_widths(id_table(sides["item"][:1]), fit.predictor)
    short = ShortSide.of(saved.short_side, sides[saved.short_side], widths)
    tables = short.beside(migrated_long_side(saved.metadata, sides[saved.long_side]), widths)
    return tables if users is None else tables.with_cells(lambda cells: cells[cells.user >= 0])


def write_model(
    folder: ArrowFolder, fit: Fit, tables: Tables, settings: Settings, metadata: dict
) -> None:
    """Save a model at a path that is free. `metadata` has what the fit and the tables do not."""
    if folder.kind != fs.FileType.NotFound:
        raise InputError(f"{folder.shown} already exists. Save the model to another path.")
    short_side = other_side(metadata["longerSide"].removesuffix("s"))
    index = np.arange(len(tables[short_side]))
    long, short = ShortSide(short_side, tables[short_side], index).split(tables, len(index))
    sides = {other_side(short_side): long, short_side: short.saved()}
    text = json.dumps(
        metadata | stamps() | save_model(fit, settings, sides, folder.write), allow_nan=False
    )
    # Written last: a directory without it is no model.
    folder.files.create_dir(f"{folder.path}/metadata")
    with folder.files.open_output_stream(f"{folder.path}/metadata/part-00000") as file:
        file.write(f"{text}\n".encode())

"""The file operations that the driver needs, on whichever file system Spark gives a path."""

import glob
import os
import re
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pyspark.sql import SparkSession

from cmc_spark.errors import InputError, first_line
from cmc_spark.spark.engine import runtime

_STATUS = re.compile(
    r"\{path=(.*?); isDirectory=(true|false)(?:; length=(\d+); replication=\d+; blocksize=\d+)?"
    r"; modification_time=(\d+)"
)

# These show a file only once it is whole, also in place of an older one.
_OBJECT_STORES = ("s3", "s3a", "gs")
# Ends the name of a file that is being written.
PARTIAL = ".partial"


@dataclass(frozen=True)
class FileInfo:
    location: "Location"
    size: int
    modified: float
    is_folder: bool


class Location(ABC):
    """A qualified path. `str` gives what Spark's writers take."""

    @abstractmethod
    def __truediv__(self, name: str) -> "Location": ...

    @property
    @abstractmethod
    def parent(self) -> "Location": ...

    @abstractmethod
    def info(self) -> FileInfo | None: ...

    @abstractmethod
    def children(self) -> list[FileInfo]: ...

    @abstractmethod
    def matches(self) -> list[FileInfo]:
        """Return what this path matches as a glob."""

    @abstractmethod
    def read(self, limit: int = 2**31 - 1, start: int = 0) -> bytes: ...

    @abstractmethod
    def write(self, content: str | bytes) -> None:
        """Readers never see a part of the content."""

    @abstractmethod
    def make_folder(self) -> None: ...

    @abstractmethod
    def rename(self, target: "Location") -> None:
        """Move to a path that does not exist."""

    @abstractmethod
    def delete(self) -> None: ...

    @property
    def name(self) -> str:
        return str(self).rsplit("/", 1)[-1]

    @property
    def shown(self) -> str:
        return str(self).removeprefix("file:")

    def exists(self) -> bool:
        return self.info() is not None

    def is_file(self) -> bool:
        return (info := self.info()) is not None and not info.is_folder

    def holds(self, other: "Location") -> bool:
        return f"{other}/".startswith(f"{self}/")

    @property
    def literal(self) -> str:
        """Return the path for a Spark reader, which would otherwise take it as a glob."""
        return "".join("\\" + c if c in "[]{}*?\\" else c for c in str(self))


@dataclass(frozen=True)
class LocalLocation(Location):
    path: Path

    def __str__(self) -> str:
        return f"file:{self.path}"

    def __truediv__(self, name: str) -> Location:
        return LocalLocation(self.path / name)

    @property
    def parent(self) -> Location:
        return LocalLocation(self.path.parent)

    def info(self) -> FileInfo | None:
        try:
            status = self.path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return FileInfo(self, status.st_size, status.st_mtime, self.path.is_dir())

    def children(self) -> list[FileInfo]:
        return _infos(self.path.iterdir() if self.path.is_dir() else [])

    def matches(self) -> list[FileInfo]:
        return _infos(
            Path(match) for text in _alternatives(str(self.path)) for match in glob.glob(text)
        )

    def read(self, limit: int = 2**31 - 1, start: int = 0) -> bytes:
        with self.path.open("rb") as file:
            file.seek(start)
            return file.read(min(limit, self.path.stat().st_size))

    def write(self, content: str | bytes) -> None:
        self.parent.make_folder()
        partial = self.path.with_name(f".{self.path.name}.{os.getpid()}{PARTIAL}")
        try:
            with partial.open("wb") as file:
                file.write(_as_bytes(content))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        finally:
            partial.unlink(missing_ok=True)

    def make_folder(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)

    def rename(self, target: Location) -> None:
        assert isinstance(target, LocalLocation)
        self.path.rename(target.path)

    def delete(self) -> None:
        if self.path.is_dir() and not self.path.is_symlink():
            shutil.rmtree(self.path)
        else:
            self.path.unlink(missing_ok=True)


def _as_bytes(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def _infos(paths: Iterable[Path]) -> list[FileInfo]:
    return [info for path in sorted(paths) if (info := LocalLocation(path).info())]


def _alternatives(pattern: str) -> list[str]:
    """Expand {a,b}, which Hadoop's globs take and Python's do not."""
    before, _, rest = pattern.partition("{")
    inside, closed, after = rest.partition("}")
    if not closed:
        return [pattern]
    return [before + choice + tail for choice in inside.split(",") for tail in _alternatives(after)]


@dataclass(frozen=True)
class HadoopLocation(Location):
    spark: SparkSession
    system: Any
    text: str  # every question to a Path of Hadoop's would be a call to the JVM

    def __str__(self) -> str:
        return self.text

    @cached_property
    def path(self) -> Any:
        return runtime.path_object(self.spark, self.text)

    def __truediv__(self, name: str) -> "HadoopLocation":
        return replace(self, text=f"{self.text.removesuffix('/')}/{name}")

    @property
    def parent(self) -> "HadoopLocation":
        root = re.match(r"[^/]*(//[^/]*)?", self.text)[0] + "/"  # type: ignore[index]
        return replace(self, text=max(self.text.rpartition("/")[0], root, key=len))

    def _info(self, status: Any) -> FileInfo:
        location = replace(self, text=status.getPath().toString())
        modified = status.getModificationTime() / 1000
        is_folder = status.isDirectory()
        return FileInfo(location, 0 if is_folder else status.getLen(), modified, is_folder)

    def _infos(self, statuses: Any) -> list[FileInfo]:
        described = _STATUS.findall(runtime.describe_statuses(self.spark, statuses))
        found = [
            FileInfo(
                replace(self, text=text), int(size or 0), int(modified) / 1000, is_folder == "true"
            )
            for text, is_folder, size, modified in described
        ]
        # A file system may describe its statuses in a way of its own, or leave their fields empty.
        is_sound = len(found) == len(statuses) and (
            not found or found[-1] == self._info(statuses[-1])
        )
        return found if is_sound else [self._info(status) for status in statuses]

    def info(self) -> FileInfo | None:
        try:
            exists = self.system.exists(self.path)
        except Exception:
            # HDFS denies a look below a file, as if that were a folder that may not be entered.
            if self.parent != self and not ((above := self.parent.info()) and above.is_folder):
                return None
            raise
        return self._info(self.system.getFileStatus(self.path)) if exists else None

    def children(self) -> list[FileInfo]:
        info = self.info()
        listed = self._infos(self.system.listStatus(self.path)) if info and info.is_folder else []
        return sorted(listed, key=lambda child: str(child.location))

    def matches(self) -> list[FileInfo]:
        return self._infos(found) if (found := self.system.globStatus(self.path)) else []

    def read(self, limit: int = 2**31 - 1, start: int = 0) -> bytes:
        stream = self.system.open(self.path)
        try:
            if start:
                stream.seek(start)
            return bytes(runtime.read_stream(self.spark, stream, limit))
        finally:
            stream.close()

    def create(self, content: str | bytes) -> None:
        stream = self.system.create(self.path, True)
        try:
            stream.write(bytearray(_as_bytes(content)))
        finally:
            stream.close()

    def write(self, content: str | bytes) -> None:
        scheme = urlsplit(self.text).scheme
        if scheme in _OBJECT_STORES:
            self.create(content)
            return
        partial = self.parent / f".{self.name}.{time.time_ns()}{PARTIAL}"
        partial.create(content)
        if scheme == "hdfs":
            runtime.rename_over(self.spark, self.system, partial.path, self.path)
        else:
            # Hadoop's common interface cannot rename onto a file.
            self.delete()
            partial.rename(self)

    def make_folder(self) -> None:
        self.system.mkdirs(self.path)

    def rename(self, target: Location) -> None:
        assert isinstance(target, HadoopLocation)
        if not self.system.rename(self.path, target.path):
            raise OSError(f"Could not move {self} to {target}.")

    def delete(self) -> None:
        self.system.delete(self.path, True)


def locate(spark: SparkSession, path: str) -> Location:
    path = os.path.expanduser(os.fspath(path))
    if not path:
        raise InputError("A path is empty. Give a file or a directory.")
    try:
        found = runtime.hadoop_path(spark, path)
    except Exception as error:
        raise InputError(
            f"Spark cannot open {path}: {first_line(error)}. Check the path, and that Spark has "
            "the connector for its file system."
        ) from error
    if found is None:
        if urlsplit(path).scheme not in ("", "file"):
            raise InputError(
                f"A Spark Connect client cannot reach {path} itself. Use a path that the client "
                "and the server share, the Python API, or spark-submit."
            )
        return LocalLocation(Path(path.removeprefix("file:")).resolve())
    uri = found[1].toUri()
    if uri.getScheme() == "file":
        return LocalLocation(Path(uri.getPath()).resolve())
    return HadoopLocation(spark, found[0], found[1].toString())


def _is_ignored(name: str) -> bool:
    return name[0] == "." or (name[0] == "_" and "=" not in name) or name.endswith("._COPYING_")


def data_files(location: Location, ignored: list[FileInfo] | None = None) -> list[FileInfo]:
    """Return the files that a file, folder or glob stands for.

    What Spark ignores goes to `ignored`.
    """

    def expand(infos: list[FileInfo]) -> list[FileInfo]:
        files = []
        for info in infos:
            if not _is_ignored(info.location.name):
                files += expand(info.location.children()) if info.is_folder else [info]
            elif ignored is not None:
                ignored.append(info)
        return files

    if (exact := location.info()) is None:
        return expand(location.matches())
    return expand(location.children()) if exact.is_folder else [exact]

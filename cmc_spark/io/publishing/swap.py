"""The one way in which a result takes another's place, in a directory or in a catalog.

A result is written whole under a working name, and never changed. The result in force then moves
aside, and the new one moves in. A swap that fails or is killed before the new result has arrived is
undone by whoever comes next, so one whole result always survives.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from cmc_spark.errors import InputError
from cmc_spark.io.files import LocalLocation, Location
from cmc_spark.io.publishing.locks import Confirm, locked

SUMMARY, REPORT = "summary.json", "report.html"
WORK = ".cmc-work"
_MODEL_PARTS = "metadata users items curve sample probe audit audit-curve neighbours"
_GIVEN_PARTS = "probabilities base auditSample"
_RESULT_PARTS = "model intervals lists training calibration cells data totals ratings"
OUR_NAMES = {SUMMARY, REPORT, *f"{_MODEL_PARTS} {_GIVEN_PARTS} {_RESULT_PARTS}".split()}


class Swap(ABC):
    @abstractmethod
    def move_aside(self) -> None: ...

    @abstractmethod
    def move_in(self) -> None: ...

    @abstractmethod
    def has_arrived(self) -> bool:
        """Tell whether a whole result stands in the place that the old one was moved out of."""

    @abstractmethod
    def move_back(self) -> None: ...

    @abstractmethod
    def drop_old(self) -> None: ...

    def settle(self) -> None:
        """End any swap that is under way. This too may be interrupted, and repeated."""
        if not self.has_arrived():
            self.move_back()
        self.drop_old()

    def publish(self) -> None:
        try:
            self.move_aside()
            self.move_in()
        except BaseException:
            with suppress(Exception):  # the first failure is the one to report
                self.settle()
            raise
        self.settle()


def visible_names(folder: Location) -> list[str]:
    """Return the names in a folder, with those that mark it as finished last."""
    names = (child.location.name for child in folder.children())
    shown = [name for name in names if name[0] != "."]
    return sorted(shown, key=lambda name: (name == SUMMARY, name == "metadata"))


def _move(source: Location, target: Location) -> None:
    if not target.exists():
        target.parent.make_folder()
        source.rename(target)
        return
    # An object store renames file by file, so an interrupted move is taken up where it stopped.
    for child in source.children():
        _move(child.location, target / child.location.name)
    source.delete()


@dataclass(frozen=True)
class FolderSwap(Swap):
    """Moves a directory's parts one by one. The marks of a finished result leave first."""

    folder: Location
    confirm: Confirm = lambda: None

    @property
    def staged(self) -> Location:
        return self.folder / WORK / "new"

    @property
    def _old(self) -> Location:
        return self.folder / WORK / "old"

    @property
    def _cleared(self) -> Location:
        """Return the file which says that whatever the directory shows is of the new result."""
        return self.folder / WORK / "cleared"

    @property
    def is_under_way(self) -> bool:
        return self._old.exists() or self._cleared.exists()

    def move_aside(self) -> None:
        self.confirm()
        for name in reversed(visible_names(self.folder)):
            _move(self.folder / name, self._old / name)
        self._cleared.write("")

    def move_in(self) -> None:
        for name in visible_names(self.staged):
            _move(self.staged / name, self.folder / name)

    def has_arrived(self) -> bool:
        # A command's result ends on its summary, and a bare model on its metadata.
        last = SUMMARY if (self.staged / SUMMARY).is_file() else "metadata/part-00000"
        return self._cleared.exists() and any(
            (self.folder / mark).is_file() for mark in (SUMMARY, last)
        )

    def move_back(self) -> None:
        self.confirm()
        if self._cleared.exists():
            for name in OUR_NAMES.intersection(visible_names(self.folder)):
                (self.folder / name).delete()
            self._cleared.delete()
        for name in visible_names(self._old):
            _move(self._old / name, self.folder / name)

    def drop_old(self) -> None:
        self._old.delete()
        self._cleared.delete()

    def discard(self) -> None:
        """Delete what is staged. An old result that still waits to move back is never deleted."""
        self.settle()
        (self.folder / WORK).delete()


@contextmanager
def swapping(folder: Location) -> Iterator[FolderSwap]:
    """Lock a directory, and settle the swap that an earlier writer may have left in it."""
    if folder.is_file():
        raise InputError(f"{folder.shown} already exists and is a file. Give a directory.")
    is_new = not folder.exists()
    try:
        folder.make_folder()
    except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
        raise InputError(
            f"Cannot create {folder.shown}: {error.strerror}. Choose another."
        ) from None
    try:
        with locked(folder) as confirm:
            swap = FolderSwap(folder, confirm)
            swap.settle()
            yield swap
    finally:
        if is_new and isinstance(folder, LocalLocation):
            with suppress(OSError):
                folder.path.rmdir()  # only if nothing was written


def settled(folder: Location) -> Location:
    """Return a directory to read from, made whole if a swap was interrupted."""
    if FolderSwap(folder).is_under_way:
        with swapping(folder):
            pass
    return folder

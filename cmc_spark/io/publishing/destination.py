"""An output directory that never shows summary.json over partial output.

Results are staged in DIR/.cmc-work/new. Publishing moves the old result aside, notes that it has
done so, and moves the new one in. Whoever next opens the directory finishes or undoes a swap that
was interrupted, so one whole result always survives.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from cmc_spark.errors import InputError
from cmc_spark.io.files import LocalLocation, Location
from cmc_spark.io.publishing.locks import Confirm, locked

SUMMARY = "summary.json"
REPORT = "report.html"
# What a failed gate leaves, beside any earlier result.
DIAGNOSTICS, DIAGNOSTICS_PAGE = "diagnostics.json", "diagnostics.html"
WORK = ".cmc-work"
_MODEL_PARTS = (
    "metadata users items curve sample probe audit audit-curve neighbours probabilities base"
)
_RESULT_PARTS = "model intervals lists training calibration cells data totals ratings"
OUR_NAMES = {SUMMARY, REPORT, *_MODEL_PARTS.split(), *_RESULT_PARTS.split()}


def read_json(file: Location) -> dict:
    """Return the object in a file; empty if there is none."""
    with suppress(ValueError):
        if file.is_file() and isinstance(found := json.loads(file.read()), dict):
            return found
    return {}


def read_summary(folder: Location) -> dict | None:
    summary = read_json(folder / SUMMARY)
    return summary if "cmc_spark_version" in summary else None


def _visible(folder: Location) -> list[str]:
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


def is_mid_swap(folder: Location) -> bool:
    return (folder / WORK / "old").exists() or (folder / WORK / "cleared").exists()


def finish_swap(folder: Location) -> None:
    work = folder / WORK
    is_cleared = (work / "cleared").exists()
    source = work / ("new" if is_cleared else "old")
    for name in _visible(source):
        _move(source / name, folder / name)
    (work / "old").delete()
    if is_cleared:
        (work / "fitted").delete()
        (work / "cleared").delete()


@dataclass(frozen=True)
class Destination:
    folder: Location
    confirm: Confirm

    @property
    def staged(self) -> Location:
        return self.folder / WORK / "new"

    def check_writable(self, overwrite: bool) -> None:
        names = set(_visible(self.folder)) - {DIAGNOSTICS, DIAGNOSTICS_PAGE}
        if not names:
            return
        saved_class = read_json(self.folder / "metadata" / "part-00000").get("class", "")
        is_marked = read_summary(self.folder) or saved_class.startswith("cmc_spark.")
        if others := sorted(names - OUR_NAMES if is_marked else names):
            raise InputError(
                f"{self.folder.shown} already exists and holds {others[0]!r}, which is not part of "
                "a cmc-spark result, so even --overwrite leaves it alone. Choose another directory."
            )
        if not overwrite:
            raise InputError(
                f"{self.folder.shown} already exists. Replace it with --overwrite, or keep each "
                "run with --run-id."
            )

    def has_fit(self, fingerprint: str) -> bool:
        """Tell whether an earlier attempt staged the whole model of the same fit."""
        return read_json(self.folder / WORK / "fitted").get("fingerprint") == fingerprint

    def note_fit(self, fingerprint: str) -> None:
        (self.folder / WORK / "fitted").write(json.dumps({"fingerprint": fingerprint}))

    def clear(self, keep_fit: bool) -> None:
        if keep_fit and (self.folder / WORK / "fitted").exists():
            for name in ("intervals", SUMMARY, REPORT):
                (self.staged / name).delete()
        else:
            (self.folder / WORK / "fitted").delete()
            (self.folder / WORK).delete()

    def publish(self, summary: dict) -> None:
        (self.staged / SUMMARY).write(as_json(summary))
        self.confirm()
        work = self.folder / WORK
        # Made first: after this point nothing needs space on the disk.
        (work / "clearing").write("")
        (work / "old").make_folder()
        for name in reversed(_visible(self.folder)):
            _move(self.folder / name, work / "old" / name)
        (work / "clearing").rename(work / "cleared")
        finish_swap(self.folder)
        work.delete()


def as_json(summary: dict) -> str:
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


@contextmanager
def open_destination(folder: Location, inputs: list[Location]) -> Iterator[Destination]:
    if folder.is_file():
        raise InputError(f"{folder.shown} already exists and is a file. Give a directory.")
    for held in filter(folder.holds, inputs):
        raise InputError(
            f"{folder.shown} holds the input {held.shown}, so it is not written to, even with "
            "--overwrite. Choose another directory."
        )
    is_new = not folder.exists()
    try:
        folder.make_folder()
    except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
        raise InputError(
            f"Cannot create {folder.shown}: {error.strerror}. Choose another."
        ) from None
    try:
        with locked(folder) as confirm:
            finish_swap(folder)
            destination = Destination(folder, confirm)
            try:
                yield destination
            except BaseException:
                with suppress(Exception):  # the first failure is the one to report
                    confirm()
                    finish_swap(folder)
                    destination.clear(keep_fit=True)
                raise
    finally:
        if is_new and isinstance(folder, LocalLocation):
            with suppress(OSError):
                folder.path.rmdir()  # only if nothing was written

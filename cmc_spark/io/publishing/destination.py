"""A command's output directory: what may be replaced there, and what a retry can reuse."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from cmc_spark.errors import InputError
from cmc_spark.io.files import Location
from cmc_spark.io.publishing.swap import (
    OUR_NAMES,
    REPORT,
    SUMMARY,
    WORK,
    FolderSwap,
    swapping,
    visible_names,
)
from cmc_spark.local.saving.migration import migrated_summary

# What a failed gate leaves, beside any earlier result.
DIAGNOSTICS, DIAGNOSTICS_PAGE = "diagnostics.json", "diagnostics.html"


def read_json(file: Location) -> dict:
    """Return the object in a file; empty if there is none."""
    with suppress(ValueError):
        if file.is_file() and isinstance(found := json.loads(file.read()), dict):
            return found
    return {}


def read_summary(folder: Location, name: str = SUMMARY) -> dict | None:
    """Return a run's summary with today's keys, whichever release wrote it."""
    summary = read_json(folder / name)
    return migrated_summary(summary) if "cmc_spark_version" in summary else None


def as_json(summary: dict) -> str:
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


@dataclass(frozen=True)
class Destination:
    swap: FolderSwap

    @property
    def folder(self) -> Location:
        return self.swap.folder

    @property
    def staged(self) -> Location:
        return self.swap.staged

    @property
    def _fitted(self) -> Location:
        """Return the file which says that a whole model is staged, and of which fit."""
        return self.folder / WORK / "fitted"

    def check_writable(self, overwrite: bool) -> None:
        names = set(visible_names(self.folder)) - {DIAGNOSTICS, DIAGNOSTICS_PAGE}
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
        return read_json(self._fitted).get("fingerprint") == fingerprint

    def note_fit(self, fingerprint: str) -> None:
        self._fitted.write(json.dumps({"fingerprint": fingerprint}))

    def clear(self, keep_fit: bool) -> None:
        if keep_fit and self._fitted.exists():
            for name in ("intervals", SUMMARY, REPORT):
                (self.staged / name).delete()
        else:
            self._fitted.delete()
            self.swap.discard()

    def publish(self, summary: dict) -> None:
        (self.staged / SUMMARY).write(as_json(summary))
        self.swap.confirm()
        self._fitted.delete()  # the staged model is about to be taken apart
        self.swap.publish()
        self.swap.discard()


@contextmanager
def open_destination(folder: Location, inputs: list[Location]) -> Iterator[Destination]:
    for held in filter(folder.holds, inputs):
        raise InputError(
            f"{folder.shown} holds the input {held.shown}, so it is not written to, even with "
            "--overwrite. Choose another directory."
        )
    with swapping(folder) as swap:
        destination = Destination(swap)
        try:
            yield destination
        except BaseException:
            with suppress(Exception):  # the first failure is the one to report
                swap.confirm()
                destination.clear(keep_fit=True)
            raise

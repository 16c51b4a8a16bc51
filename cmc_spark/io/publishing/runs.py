"""Runs kept side by side as DIR/ID, and the pointer DIR/LATEST."""

import re
from collections.abc import Iterator

from cmc_spark.errors import InputError
from cmc_spark.io.files import PARTIAL, LocalLocation, Location
from cmc_spark.io.publishing.destination import finish_swap, is_mid_swap, read_summary
from cmc_spark.io.publishing.locks import locked

LATEST = "LATEST"


def is_run_id(text: str) -> bool:
    return bool(re.fullmatch(r"[^\W_][\w.:+=@~-]{0,199}", text)) and text.upper() != LATEST


def run_folder(root: Location, run_id: str) -> Location:
    if root.is_file() or read_summary(root):
        raise InputError(
            f"{root.shown} holds a result that was written without --run-id. Choose another."
        )
    # Airflow's run ids hold colons, which Hadoop's file systems refuse.
    return root / (run_id if isinstance(root, LocalLocation) else run_id.replace(":", "-"))


def _finished_at(folder: Location) -> str:
    return (read_summary(folder) or {}).get("finished_at", "")


def _pointers(root: Location) -> Iterator[Location]:
    """Yield LATEST, or else what is about to replace it, where a store must delete it first."""
    yield root / LATEST
    for child in reversed(root.children()):
        name = child.location.name
        if name == LATEST or (name.startswith(f".{LATEST}.") and name.endswith(PARTIAL)):
            yield child.location
            yield root / LATEST


def _pointed_at(root: Location) -> Location | None:
    failure = None
    for pointer in _pointers(root):
        try:
            if pointer.is_file() and is_run_id(name := pointer.read(1_000).decode().strip()):
                return root / name
        except Exception as error:  # it may be replaced while it is read
            failure = error
    if failure:
        raise failure
    return None


def point_latest(folder: Location) -> None:
    """Repeating an old run must not turn the pointer back."""
    current = _pointed_at(folder.parent)
    if current is None or _finished_at(current) < _finished_at(folder):
        (folder.parent / LATEST).write(folder.name + "\n")


def follow(location: Location) -> Location:
    """Return the run that a directory stands for, made whole if a swap was interrupted."""
    folder = _pointed_at(location) or location
    if is_mid_swap(folder):
        with locked(folder):
            finish_swap(folder)
    return folder


def model_folder(location: Location) -> Location:
    """Return the model in a model's directory, in a run's, or in the latest run's."""
    if not location.exists():
        raise InputError(f"No such model: {location.shown}. Give what `cmc-spark fit` wrote.")
    folder = follow(location)
    return folder / "model" if (folder / "model" / "metadata").exists() else folder

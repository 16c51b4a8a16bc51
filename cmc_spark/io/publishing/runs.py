"""Runs kept side by side as DIR/ID, and the pointer DIR/LATEST.

A model's run records its *parent*: the run that LATEST named when it began.
"""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from operator import itemgetter

from cmc_spark.errors import InputError
from cmc_spark.io.files import PARTIAL, LocalLocation, Location
from cmc_spark.io.publishing.destination import read_summary
from cmc_spark.io.publishing.locks import locked
from cmc_spark.io.publishing.swap import SUMMARY, settled

LATEST = "LATEST"
# Ends the name of a copy that readers use while a directory's only run is replaced.
STAND_IN = "~old"
LOCK_PAUSES = (0.1, 0.5, 2.0, 10.0, 30.0)


def is_run_id(text: str) -> bool:
    return bool(re.fullmatch(r"[^\W_][\w.:+=@~-]{0,199}", text)) and text.upper() != LATEST


def run_folder(root: Location, run_id: str) -> Location:
    if root.is_file() or read_summary(root):
        raise InputError(
            f"{root.shown} holds a result that was written without --run-id. Choose another."
        )
    # Airflow's run ids hold colons, which Hadoop's file systems refuse. So does its
    # glob, which reads every path that needs escaping.
    takes_colons = isinstance(root, LocalLocation) and root.literal == str(root)
    return root / (run_id if takes_colons else run_id.replace(":", "-"))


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


def latest_run(root: Location) -> str | None:
    return run.name.removesuffix(STAND_IN) if (run := _pointed_at(root)) else None


def point_at(folder: Location) -> None:
    (folder.parent / LATEST).write(folder.name + "\n")


def finished_runs(root: Location) -> list[Location]:
    """Return a directory's runs, the oldest first."""
    folders = (child.location for child in root.children() if child.is_folder)
    times = ((_finished_at(folder), folder) for folder in folders if is_run_id(folder.name))
    return [folder for finished, folder in sorted(times, key=itemgetter(0)) if finished]


def lineage(root: Location) -> list[str | None]:
    """Return the latest run and its ancestors, as far as they are known. None ends a whole line."""
    names = [latest_run(root)]
    while (name := names[-1]) and name not in names[:-1]:
        if "parent" not in (summary := read_summary(root / name) or {}):
            break
        names.append(summary["parent"])
    return names


@contextmanager
def moving_pointer(root: Location) -> Iterator[None]:
    """Let one run at a time look at LATEST and move it. That is brief, so the others wait."""
    with ExitStack() as held:
        for pause in LOCK_PAUSES:
            with suppress(InputError):
                held.enter_context(locked(root))
                break
            time.sleep(pause)
        else:
            held.enter_context(locked(root))
        yield


def _copy(source: Location, target: Location) -> None:
    for child in source.children():
        if child.is_folder and child.location.name[0] != ".":
            _copy(child.location, target / child.location.name)
        elif child.location.name[0] != ".":
            (target / child.location.name).write(child.location.read())


def publish_run(folder: Location, parent: str | None, publish: Callable[[], None]) -> None:
    """Publish a run and point at it. While it replaces the latest, readers get another."""
    root = folder.parent
    stand_in = root / (folder.name + STAND_IN)
    if _pointed_at(root) == folder:
        others = [run for run in finished_runs(root) if run not in (folder, stand_in)]
        if not others:
            _copy(folder, stand_in)
        point_at(next((run for run in others if run.name == parent), [stand_in, *others][-1]))
    publish()
    point_at(folder)
    stand_in.delete()


def is_in_force(folder: Location) -> bool:
    """Point at a finished run if that is all it lacks. False means that LATEST has passed it by."""
    root, summary = folder.parent, read_summary(folder) or {}
    with moving_pointer(root):
        line = lineage(root)
        if "parent" not in summary:
            is_next = line[0] is None or _finished_at(root / line[0]) < _finished_at(folder)
        elif not (is_next := line[0] == summary["parent"]):
            return folder.name in line or summary["parent"] not in line
        if is_next:
            point_at(folder)
    return True


def parent_of(folder: Location, builds_on_it: bool) -> str | None:
    """Return the parent of a run that is about to begin, perhaps in place of a finished one."""
    root, line = folder.parent, lineage(folder.parent)
    if builds_on_it and folder.name in line[1:]:
        raise InputError(
            f"Run {line[0]} builds on run {folder.name}, so that is not replaced. Give the "
            f"corrected ratings a new --run-id, or first go back by writing {folder.name} into "
            f"{(root / LATEST).shown}."
        )
    if line[0] != folder.name:
        return line[0]
    # A run without a recorded parent began from the one that finished before it.
    earlier = [run.name for run in finished_runs(root) if _finished_at(run) < _finished_at(folder)]
    parent = line[1] if len(line) > 1 else [None, *earlier][-1]
    if builds_on_it and parent and not (root / parent).exists():
        raise InputError(
            f"Run {folder.name} began from run {parent}, which is gone. Fit anew under another "
            "--run-id."
        )
    return parent


def prune(root: Location, n_kept: int) -> None:
    """Delete all but the last runs, and never the latest."""
    with moving_pointer(root):
        for run in finished_runs(root)[:-n_kept]:
            if run.name != latest_run(root):
                (run / SUMMARY).delete()  # first, so that no part of it passes for a run
                run.delete()


def follow(location: Location) -> Location:
    """Return the run that a directory stands for, made whole if a swap was interrupted."""
    return settled(_pointed_at(location) or location)


def model_folder(location: Location) -> Location:
    """Return the model in a model's directory, in a run's, or in the latest run's."""
    if not location.exists():
        raise InputError(f"No such model: {location.shown}. Give what `cmc-spark fit` wrote.")
    folder = follow(location)
    return folder / "model" if (folder / "model" / "metadata").exists() else folder

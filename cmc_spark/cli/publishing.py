"""A command's output directory, from the first check to summary.json and LATEST."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

from cmc_spark import __version__
from cmc_spark.cli import gates
from cmc_spark.cli.arguments import GATES
from cmc_spark.cli.context import Context
from cmc_spark.errors import EmptyInputError, GateError, InputError
from cmc_spark.io.catalog import is_table_path
from cmc_spark.io.files import Location, data_files
from cmc_spark.io.publishing import runs
from cmc_spark.io.publishing.destination import (
    DIAGNOSTICS,
    DIAGNOSTICS_PAGE,
    Destination,
    as_json,
    open_destination,
    read_summary,
)
from cmc_spark.io.publishing.fingerprint import content_digest, digest
from cmc_spark.io.publishing.runs import follow, is_in_force, model_folder, parent_of, run_folder
from cmc_spark.io.publishing.swap import REPORT, WORK
from cmc_spark.io.publishing.writers import check_shared
from cmc_spark.io.saving.folder import SparkFolder
from cmc_spark.options.settings import Settings
from cmc_spark.report.page import can_render, render

logger = logging.getLogger("cmc_spark")

_FIT_TABLES = ("input", "users", "items", "probabilities", "audit_sample", "predictions")
_OUTPUT_TABLES = ("pairs", "candidates", "exclude")
_OUTPUT_CHOICES = (
    "output_format",
    "top_k",
    "rank_by",
    "min_ratings",
    "explain",
    "repeats",
    "min_coverage",
    "size",
    "grid",
    "by",
    "false_share",
    *GATES,
)


MODEL_COMMANDS = ("fit", "update", "calibrate", "forget")


class OvertakenError(InputError):
    """LATEST has moved since the run began."""


def input_paths(context: Context) -> dict[str, str]:
    reads_model = context.config.command not in ("run", "fit", "calibrate")
    options = (*_FIT_TABLES, *_OUTPUT_TABLES, "split", *["model"] * reads_model)
    return {name: path for name in options if (path := getattr(context.job, name))}


def _fingerprints(context: Context, chained: list[str]) -> tuple[str, str]:
    """Return digests of the fit and of the command. An explicit default changes neither.

    The `chained` options name the directory that the run itself joins.
    """
    config, job, marks = context.config, context.job, {}
    for name, path in (
        input_paths(context) | ({"previous": job.previous} if job.previous else {})
    ).items():
        if name in chained:
            marks[name] = "its parent"
        elif name in ("model", "previous"):
            saved = (
                model_folder(root)
                if (root := context.locate(path)).exists() or name == "model"
                else root
            )
            marks[name] = digest(SparkFolder(context.spark, str(saved)).metadata())
        elif name == "split":
            marks[name] = digest(read_summary(follow(context.locate(path))))
        else:
            with suppress(*[EmptyInputError] * job.append):  # a night may bring nothing
                marks[name] = content_digest(context.spark, path)
    defaults = {} if "model" in marks else asdict(Settings())
    settings = {
        name: value for name, value in config.settings.items() if value != defaults.get(name)
    }
    of_output = [marks.pop(name, None) for name in _OUTPUT_TABLES]
    fit = digest(
        [config.command, job.append, marks, settings, asdict(config.reading), job.probability_expr]
    )
    return fit, digest([fit, of_output, [getattr(job, name) for name in _OUTPUT_CHOICES]])


def complete_summary(context: Context, summary: dict, status: str) -> dict:
    return {
        "status": status,
        "command": context.config.command,
        "run_id": context.job.run_id,
        "finished_at": datetime.now(UTC).isoformat(timespec="microseconds"),
        "cmc_spark_version": __version__,
        "spark_version": context.spark.version,
        "inputs": context.console.redactor.value(input_paths(context)),
        **summary,
        "stage_seconds": _in_order(context.stopwatch.seconds, summary.get("stage_seconds", {})),
    }


def _in_order(own: dict[str, float], of_fit: dict[str, float]) -> dict[str, float]:
    if "load" in own:
        return dict(own)
    return {name: own[name] for name in own if name == "read"} | of_fit | own


@dataclass(frozen=True)
class Output:
    context: Context
    destination: Destination
    fit_fingerprint: str
    fingerprint: str
    latest: str | None  # the run that LATEST named at the start
    parent: str | None  # the same, unless that is the run which this one replaces

    @property
    def staged(self) -> Location:
        return self.destination.staged

    def publish(self, summary: dict, with_report: bool = False) -> dict:
        summary = complete_summary(self.context, summary, "succeeded")
        summary["fingerprint"] = self.fingerprint
        if with_report and can_render():
            (self.staged / REPORT).write(render(summary))
        folder = self.destination.folder
        if not self.context.job.run_id:
            self.destination.publish(summary)
            return summary
        with runs.moving_pointer(folder.parent):
            if self.context.config.command in MODEL_COMMANDS:
                summary["parent"] = self.parent
                if (latest := runs.latest_run(folder.parent)) != self.latest:
                    raise OvertakenError(
                        f"Run {latest} finished while this one worked, so nothing was published. "
                        "Run it again."
                    )
            runs.publish_run(folder, self.parent, lambda: self.destination.publish(summary))
        return summary


def enforce_gates(context: Context, output: Output | None, summary: dict) -> None:
    if not (failed := gates.failures(summary["gates"])):
        return
    summary, kept = complete_summary(context, summary, "failed"), ""
    if output is None:
        context.console.show(as_json(summary))
    else:
        folder = output.destination.folder
        (folder / DIAGNOSTICS).write(as_json(summary))
        if can_render():
            (folder / DIAGNOSTICS_PAGE).write(render(summary))
        kept = f" See {(folder / DIAGNOSTICS).shown}."
    raise GateError(f"A gate failed: {'; '.join(failed)}. Nothing was published.{kept}")


def _input_locations(context: Context) -> list[Location]:
    paths = [path for path in input_paths(context).values() if not is_table_path(path)]
    roots = [context.locate(path) for path in paths]
    matched = [file.location for root in roots if not root.exists() for file in data_files(root)]
    return roots + matched


def chained_options(context: Context, root: Location) -> list[str]:
    """Return the options by which a run starts from the directory that it joins."""
    paths = {"model": input_paths(context).get("model"), "previous": context.job.previous}
    is_run = context.job.run_id is not None
    return [
        name for name, path in paths.items() if is_run and path and context.locate(path) == root
    ]


@contextmanager
def open_output(context: Context, path: str | None) -> Iterator[Output | None]:
    """Lock the output directory and yield it, or yield None if this very run has finished."""
    job = context.job
    if is_table_path(path):
        raise InputError(f"`{context.config.command}` writes a directory; {path} is a table.")
    root, inputs = context.locate(path), _input_locations(context)
    folder = run_folder(root, job.run_id) if job.run_id else root
    is_beside_models = "model" in input_paths(context) and root == context.locate(job.model)
    if job.run_id and is_beside_models and context.config.command not in MODEL_COMMANDS:
        raise InputError("LATEST would then point at a run without a model. Give another --output.")
    for name, given in input_paths(context).items():
        is_folder_of_files = name not in ("model", "split") and not is_table_path(given)
        if is_folder_of_files and context.locate(given).holds(folder.parent):
            raise InputError(
                f"{folder.shown} lies inside the input {given}, where the next run would read it. "
                "Choose a directory outside."
            )
    chained = chained_options(context, root)
    fit_fingerprint, fingerprint = _fingerprints(context, chained)
    with open_destination(folder, inputs) as destination:
        finished = read_summary(folder) if job.run_id else None
        is_same = bool(finished and finished.get("fingerprint") == fingerprint)
        if is_same and is_in_force(folder):
            context.console.show(f"Run {job.run_id} has already finished: {folder.shown}")
            yield None
            return
        if finished and not (job.overwrite or is_same):
            raise InputError(
                f"Run {job.run_id} has already finished, with different input or settings. Choose "
                "another --run-id, or replace it with --overwrite."
            )
        destination.check_writable(job.overwrite or is_same)
        latest = runs.latest_run(root) if job.run_id else None
        parent = parent_of(folder, bool(chained)) if job.run_id else None
        fit_fingerprint = digest([fit_fingerprint, parent if chained else None])
        destination.clear(keep_fit=destination.has_fit(fit_fingerprint))
        check_shared(context.spark, folder / WORK / "trial")
        yield Output(context, destination, fit_fingerprint, fingerprint, latest, parent)

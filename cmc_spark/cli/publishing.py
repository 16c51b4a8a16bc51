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
from cmc_spark.io.publishing import destination as names
from cmc_spark.io.publishing.destination import Destination, as_json, open_destination, read_summary
from cmc_spark.io.publishing.fingerprint import content_digest, digest
from cmc_spark.io.publishing.runs import follow, model_folder, point_latest, run_folder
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
    "size",
    "grid",
    "by",
    "false_share",
    *GATES,
)


def input_paths(context: Context) -> dict[str, str]:
    reads_model = context.config.command not in ("run", "fit", "calibrate")
    options = (*_FIT_TABLES, *_OUTPUT_TABLES, "split", *["model"] * reads_model)
    return {name: path for name in options if (path := getattr(context.job, name))}


def _fingerprints(context: Context) -> tuple[str, str]:
    """Return digests of the fit and of the command. An explicit default changes neither."""
    config, job, marks = context.config, context.job, {}
    for name, path in input_paths(context).items():
        if name == "model":
            saved = SparkFolder(context.spark, str(model_folder(context.locate(path)))).metadata()
            marks[name] = digest(saved)
        elif name == "split":
            marks[name] = digest(read_summary(follow(context.locate(path))))
        else:
            with suppress(*[EmptyInputError] * job.append):  # a night may bring nothing
                marks[name] = content_digest(context.spark, path)
    defaults = {} if "model" in marks else asdict(Settings())
    settings = {k: value for k, value in config.settings.items() if value != defaults.get(k)}
    of_output = [marks.pop(name, None) for name in _OUTPUT_TABLES]
    if job.append and job.run_id and context.locate(job.model) == context.locate(job.output):
        marks["model"] = "latest"  # which is this very run, once it has finished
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

    @property
    def staged(self) -> Location:
        return self.destination.staged

    def publish(self, summary: dict, with_report: bool = False) -> dict:
        summary = complete_summary(self.context, summary, "succeeded")
        summary["fingerprint"] = self.fingerprint
        if with_report and can_render():
            (self.staged / names.REPORT).write(render(summary))
        self.destination.publish(summary)
        if self.context.job.run_id:
            point_latest(self.destination.folder)
        return summary


def enforce_gates(context: Context, output: Output | None, summary: dict) -> None:
    if not (failed := gates.failures(summary["gates"])):
        return
    summary, kept = complete_summary(context, summary, "failed"), ""
    if output is None:
        context.console.show(as_json(summary))
    else:
        folder = output.destination.folder
        (folder / names.DIAGNOSTICS).write(as_json(summary))
        if can_render():
            (folder / names.DIAGNOSTICS_PAGE).write(render(summary))
        kept = f" See {(folder / names.DIAGNOSTICS).shown}."
    raise GateError(f"A gate failed: {'; '.join(failed)}. Nothing was published.{kept}")


def _input_locations(context: Context) -> list[Location]:
    paths = [path for path in input_paths(context).values() if not is_table_path(path)]
    roots = [context.locate(path) for path in paths]
    matched = [file.location for root in roots if not root.exists() for file in data_files(root)]
    return roots + matched


@contextmanager
def open_output(context: Context, path: str | None) -> Iterator[Output | None]:
    """Lock the output directory and yield it, or yield None if this very run has finished."""
    job = context.job
    if is_table_path(path):
        raise InputError(f"`{context.config.command}` writes a directory; {path} is a table.")
    root, inputs = context.locate(path), _input_locations(context)
    folder = run_folder(root, job.run_id) if job.run_id else root
    is_beside_models = "model" in input_paths(context) and root == context.locate(job.model)
    if job.run_id and is_beside_models and context.config.command != "update":
        raise InputError("LATEST would then point at a run without a model. Give another --output.")
    for name, given in input_paths(context).items():
        is_folder_of_files = name not in ("model", "split") and not is_table_path(given)
        if is_folder_of_files and context.locate(given).holds(folder.parent):
            raise InputError(
                f"{folder.shown} lies inside the input {given}, where the next run would read it. "
                "Choose a directory outside."
            )
    fit_fingerprint, fingerprint = _fingerprints(context)
    with open_destination(folder, inputs) as destination:
        finished = read_summary(folder) if job.run_id else None
        if finished and finished.get("fingerprint") == fingerprint:
            point_latest(folder)
            context.console.show(f"Run {job.run_id} has already finished: {folder.shown}")
            yield None
            return
        if finished and not job.overwrite:
            raise InputError(
                f"Run {job.run_id} has already finished, with different input or settings. Choose "
                "another --run-id, or replace it with --overwrite."
            )
        destination.check_writable(job.overwrite)
        destination.clear(keep_fit=destination.has_fit(fit_fingerprint))
        check_shared(context.spark, folder / names.WORK / "trial")
        yield Output(context, destination, fit_fingerprint, fingerprint)

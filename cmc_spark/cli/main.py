"""The entry point: runs a command, and turns its outcome into an exit status."""

import errno
import logging
import re
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import astuple
from functools import partial
from importlib import import_module

from cmc_spark.cli.arguments import COMMANDS, EVALUATING
from cmc_spark.cli.config import load_config
from cmc_spark.cli.console import Console
from cmc_spark.cli.context import Context
from cmc_spark.cli.session import is_submitted, spark_session
from cmc_spark.errors import IS_COMMAND_LINE, GateError, InputError
from cmc_spark.io.faults import naming_storage_faults
from cmc_spark.spark.engine import checkpoints, runtime
from cmc_spark.spark.engine.shipping import ship_package
from cmc_spark.spark.engine.versions import check_python
from cmc_spark.stopwatch import Stopwatch

logger = logging.getLogger("cmc_spark")

DONE, FAILED, BAD_INPUT, GATE_FAILED = 0, 1, 2, 3
# Faults of the input that only Spark's readers can find.
_UNREADABLE = re.compile(
    r"^.*(FAILED_READ_FILE|CANNOT_READ_FILE_FOOTER|Could not read footer|not a Parquet file|"
    r"Malformed ORC|Unexpected end of input stream|UNABLE_TO_INFER_SCHEMA|"
    r"PARQUET_TYPE_ILLEGAL|COLUMN_ALREADY_EXISTS).*$",
    re.M,
)


def _explain(error: Exception) -> tuple[int, str]:
    text = str(error).strip()
    if isinstance(error, InputError | GateError):
        return BAD_INPUT if isinstance(error, InputError) else GATE_FAILED, text
    if isinstance(error, OSError) and error.errno == errno.EDQUOT and error.__cause__:
        return FAILED, f"{error.strerror} Earlier results are whole."
    if found := re.search("No space left on device|Disk quota exceeded|File too large", text):
        return FAILED, f"The disk is full ({found[0]}). Earlier results are whole; free some space."
    if "OutOfMemoryError" in text:
        return (
            FAILED,
            "Spark ran out of memory. Raise spark.driver.memory or spark.executor.memory.",
        )
    if found := _UNREADABLE.search(text):
        return BAD_INPUT, f"An input cannot be read: {found[0].strip(': '):.400} Check its files."
    lines = [line for line in text.splitlines() if not line.startswith(("\t", "  "))]
    return FAILED, f"{type(error).__name__}: {' '.join(lines):.800} (--verbose shows more)"


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """A scheduler's SIGTERM frees the output directory as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def _speaking_in_flags() -> Iterator[None]:
    token = IS_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        IS_COMMAND_LINE.reset(token)


def _run(arguments: list[str], console: Console) -> None:
    config = load_config(arguments)
    console.is_verbose = config.job.verbose
    for value in (*astuple(config.job), *config.job.spark_conf):
        console.redactor.learn_text(value if isinstance(value, str) else "")
    if config.command in EVALUATING and is_submitted():
        # spark-submit merges the log into standard output, which must hold only the JSON.
        console.setLevel(logging.ERROR)
    if not config.job.verbose:
        # Spark 4 logs each failed query as JSON, though the error is raised as well.
        for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger", "py4j"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
    check_python()
    module, function = COMMANDS[config.command].function.split(":")
    command = getattr(import_module(f"cmc_spark.cli.commands.{module}"), function)
    with (
        spark_session(config.job, console.redactor) as spark,
        naming_storage_faults(),
        ExitStack() as cached,
    ):
        ship_package(spark)
        if config.job.checkpoint_dir:
            cached.enter_context(checkpoints.directory(spark, config.job.checkpoint_dir))
        console.tasks = partial(runtime.task_progress, spark)
        command(Context(spark, config, console, Stopwatch(), cached))


def main(arguments: Sequence[str] | None = None) -> int:
    listed, console = list(sys.argv[1:] if arguments is None else arguments), Console()
    for argument in listed:
        console.redactor.learn_text(argument)
    with console.attached(), _stopping_cleanly(), _speaking_in_flags(), warnings.catch_warnings():
        if "--verbose" not in listed:
            warnings.filterwarnings("ignore", module="pyspark")
        try:
            _run(listed, console)
        except KeyboardInterrupt:
            logger.error("Stopped. Earlier results are untouched.")
            return FAILED
        except Exception as error:
            status, message = _explain(error)
            logger.error(traceback.format_exc() + message if "--verbose" in listed else message)
            return status
    return DONE

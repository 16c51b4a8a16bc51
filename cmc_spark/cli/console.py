"""The log on standard error, with a progress line where that is a terminal."""

import logging
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cmc_spark.cli.redaction import Redactor
from cmc_spark.stopwatch import STAGE_NAMES

# A log file gets a line of progress this often.
HEARTBEAT_SECONDS = 15.0
_CLEAR_LINE = "\r\x1b[K"
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class Console(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.redactor, self.is_verbose = Redactor(), False
        self.tasks: Callable[[], tuple[int, int]] = lambda: (0, 0)
        self.is_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._stage: tuple[str, float] | None = None

    def safe(self, text: str) -> str:
        """Return the text without secrets, and without control codes that came in with the data."""
        return _CONTROL.sub(lambda found: repr(found[0])[1:-1], self.redactor.text(text))

    def _write(self, text: str) -> None:
        print(_CLEAR_LINE * self.is_terminal + text, end="", file=sys.stderr, flush=True)

    def emit(self, record: logging.LogRecord) -> None:
        if stage := getattr(record, "stage", None):
            self._stage = STAGE_NAMES.get(stage, stage), time.monotonic()
            return
        if record.levelno <= logging.DEBUG and not self.is_verbose:
            return
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        clock = time.strftime("%H:%M:%S ") if record.levelno < logging.ERROR else ""
        self._write(self.safe(f"{clock}{level}{record.getMessage()}") + "\n")

    def show(self, text: str) -> None:
        """Print a command's result on standard output."""
        self._stage = None
        with self.lock or threading.Lock():
            self._write("")
            # A scheduler's locale may not have the letters of a path or a label.
            encoding = sys.stdout.encoding or "utf-8"
            print(self.safe(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)

    def _tick(self, done: threading.Event) -> None:
        while not done.wait(0.5 if self.is_terminal else HEARTBEAT_SECONDS):
            try:
                finished, total = self.tasks()
            except Exception:  # Spark may be starting or stopping
                finished, total = 0, 0
            with self.lock or threading.Lock():
                if (stage := self._stage) and self.level <= logging.INFO:
                    tasks = f", {finished}/{total} tasks" if total else ""
                    self._write(
                        f"{stage[0]} ... {time.monotonic() - stage[1]:.0f} s{tasks}"
                        + "\n" * (not self.is_terminal)
                    )

    @contextmanager
    def attached(self) -> Iterator[None]:
        logger, done = logging.getLogger("cmc_spark"), threading.Event()
        level, ticker = logger.level, threading.Thread(target=self._tick, args=[done], daemon=True)
        logger.addHandler(self)
        logger.setLevel(logging.DEBUG)
        # Another handler would repeat each record, secrets included.
        propagates, logger.propagate = logger.propagate, False
        # Py4J logs an interruption's traceback at the root.
        logging.root.addHandler(silence := logging.NullHandler())
        ticker.start()
        try:
            yield
        finally:
            done.set()
            self._stage = None
            self._write("")
            logger.removeHandler(self)
            logger.setLevel(level)
            logger.propagate = propagates
            logging.root.removeHandler(silence)

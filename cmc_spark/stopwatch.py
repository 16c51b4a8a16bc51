"""Stage times, logged as they end."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

logger = logging.getLogger("cmc_spark")

NOTABLE_SECONDS = 1.0
# What the log calls the stages. The summary keeps their keys.
STAGE_NAMES = {
    "read": "reading",
    "validate": "checking the ratings",
    "split and pack": "splitting and packing",
    "interest": "learning who rates what",
    "tune": "trying units and losses",
    "complete": "fitting the model",
    "neighbours": "finding the items' neighbours",
    "calibrate": "calibrating",
    "periods": "finding the latest periods",
    "arrivals": "learning from the latest periods",
    "tables": "building the model's tables",
    "save": "saving the model",
    "load": "loading the model",
    "score": "scoring",
    "verify": "checking the output",
}


@dataclass
class Stopwatch:
    seconds: dict[str, float] = field(default_factory=dict)
    quiet: bool = False

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        # The command line turns this record into its progress line.
        if not self.quiet:
            logger.debug("%s ...", name, extra={"stage": name})
        start = time.perf_counter()
        yield
        elapsed = time.perf_counter() - start
        self.seconds[name] = round(self.seconds.get(name, 0) + elapsed, 2)
        if not self.quiet:
            level = logging.INFO if elapsed >= NOTABLE_SECONDS else logging.DEBUG
            logger.log(level, "%s: %.1f s", STAGE_NAMES.get(name, name), elapsed)

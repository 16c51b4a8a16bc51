"""Stage times, logged as they end."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

logger = logging.getLogger("cmc_spark")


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
            logger.info("%s: %.1f s", name, elapsed)

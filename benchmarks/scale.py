"""Time and peak memory on ratings_100m, as a ratio to ratings_10m in the same session."""

import argparse
import threading
from contextlib import suppress
from functools import partial

import psutil
from cases import read_case, start_spark, timed
from speed import FIXED

from cmc_spark import ConformalMatrixCompletion


class PeakMemory(threading.Thread):
    """Samples the resident memory of this process, and of it with its JVM and workers."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.driver = self.total = 0.0
        self.done = threading.Event()

    def run(self) -> None:
        own = psutil.Process()
        while not self.done.wait(0.25):
            with suppress(psutil.NoSuchProcess):
                sizes = [
                    one.memory_info().rss / 1e9 for one in (own, *own.children(recursive=True))
                ]
                self.driver, self.total = max(self.driver, sizes[0]), max(self.total, sum(sizes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=["native", "mllib"])
    solvers, spark = parser.parse_args().solvers, start_spark()
    small, large = (read_case(spark, name)[0] for name in ("ratings_10m", "ratings_100m"))
    for solver in solvers:
        estimator = ConformalMatrixCompletion(**FIXED, solver=solver)
        estimator.fit(small.where("user < 8000")).unpersist()
        base, model = timed(partial(estimator.fit, small))
        model.unpersist()
        memory = PeakMemory()
        memory.start()
        seconds, model = timed(partial(estimator.fit, large))
        memory.done.set()
        model.unpersist()
        print(
            f"{solver}: {seconds:.0f} s, {seconds / base:.1f} x its {base:.0f} s on ratings_10m; "
            f"Python driver {memory.driver:.2f} GB, all processes {memory.total:.1f} GB; "
            f"{model.summary['stage_seconds']}",
            flush=True,
        )


if __name__ == "__main__":
    main()

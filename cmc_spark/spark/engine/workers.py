"""Sparing Spark's Python workers a search of all imported modules for garbage after each task."""

import gc
import sys

from pyspark import TaskContext

_OLDEST_GENERATION = 2


def freeze_imports_between_tasks() -> None:
    """In a worker, let the collector skip what imports have left, which is never garbage.

    A worker collects after every task. With pandas and SciPy loaded, that takes longer than a small
    block's work. Freezing waits for the task's end, so that it keeps none of the task's data.
    """
    if TaskContext.get() is None:
        return
    n_frozen_modules = 0

    def freeze(phase: str, info: dict[str, int]) -> None:
        nonlocal n_frozen_modules
        is_swept = phase == "stop" and info["generation"] == _OLDEST_GENERATION
        if is_swept and TaskContext.get() is None and len(sys.modules) > n_frozen_modules:
            n_frozen_modules = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze)

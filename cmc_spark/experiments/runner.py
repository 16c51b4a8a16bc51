"""Running trials as Spark tasks. Each result is kept in a file, so a rerun resumes."""

import hashlib
import json
import logging
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial

import pyarrow as pa
from pyspark.sql import SparkSession

from cmc_spark.experiments.trials import Trial, run_trial
from cmc_spark.experiments.worlds import SalesMatrix
from cmc_spark.io.files import Location
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.engine.arrow import Batches
from cmc_spark.stopwatch import Stopwatch

logger = logging.getLogger("cmc_spark")

# An interruption loses at most this many trials per core.
TRIALS_PER_CORE = 8


def _run(trials: list[Trial], sales: SalesMatrix | None, ids: Batches) -> Iterator[pa.RecordBatch]:
    for batch in ids:
        for position in batch.column(0).to_pylist():
            text = json.dumps(run_trial(trials[position], sales))
            yield pa.RecordBatch.from_pydict({"position": [position], "text": [text]})


def run_trials(
    spark: SparkSession, trials: list[Trial], sales: SalesMatrix | None, folder: Location
) -> list[dict]:
    """Return one row for each trial and method."""
    matrix = hashlib.sha256(sales.values.tobytes()).hexdigest()[:12] if sales else ""

    def file_of(trial: Trial) -> Location:
        parts = [*asdict(trial).values(), *[matrix] * (trial.study == "sales")]
        return folder / f"{'-'.join(map(str, parts))}.json"

    pending = [trial for trial in trials if not file_of(trial).exists()]
    logger.info("%d trials to run; %d are already done", len(pending), len(trials) - len(pending))
    step = TRIALS_PER_CORE * runtime.parallelism(spark)
    for start in range(0, len(pending), step):
        wave = pending[start : start + step]
        needed = sales if any(trial.study == "sales" for trial in wave) else None
        tasks = spark.range(0, len(wave), 1, len(wave))
        results = tasks.mapInArrow(partial(_run, wave, needed), "position long, text string")
        with Stopwatch().stage(f"trials {start + 1} to {start + len(wave)} of {len(pending)}"):
            for position, text in results.collect():  # one short text for each trial of the wave
                file_of(wave[position]).write(text)
    return [asdict(trial) | row for trial in trials for row in json.loads(file_of(trial).read())]

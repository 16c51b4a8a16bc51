"""Counting what was written, so that no partial table passes for whole."""

import threading
from collections.abc import Callable
from contextlib import suppress

from pyspark.sql import DataFrame, Observation
from pyspark.sql import functions as F

from cmc_spark.errors import InputError, first_line

# Spark reports the count through a queue of events, which drops some when it is full.
REPORT_SECONDS = 60.0


def _rows_sent(frame: DataFrame, write: Callable[[DataFrame], None]) -> int:
    """Write the frame, and return the number of rows that its tasks produced."""
    observation, reported = Observation(), {}
    write(frame.observe(observation, F.count(F.lit(1)).alias("rows")))

    def listen() -> None:
        with suppress(Exception):  # an attempt that failed reports that
            reported.update(observation.get)

    waiting = threading.Thread(target=listen, daemon=True)
    waiting.start()
    waiting.join(REPORT_SECONDS)
    return reported["rows"] if "rows" in reported else frame.count()


def write_whole(
    frame: DataFrame, write: Callable[[DataFrame], None], count: Callable[[], int], place: str
) -> int:
    """Write the frame and return its number of rows, if `count` then finds as many."""
    sent = _rows_sent(frame, write)
    try:
        # Where `write` took two attempts, the report is of the first.
        if (found := count()) == sent or (not sent and found == frame.count()):
            return found
        outcome = f"{found:,} arrived"
    except Exception as error:
        outcome = f"they cannot be read back ({first_line(error):.200})"
    raise InputError(
        f"The workers wrote {sent:,} rows to {place}, but {outcome}, so nothing was published. "
        "Give a place that the driver and every worker share, such as HDFS, S3 or a network disk."
    )

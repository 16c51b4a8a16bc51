"""Counting several kinds of bad rows in one pass, and refusing the first kind found."""

from collections.abc import Sequence
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.local.checks import Check
from cmc_spark.spark.engine.columns import named


def run_checks(
    frame: DataFrame, what: str, checks: Sequence[Check], shown: Sequence[str], **figures: Column
) -> dict[str, Any]:
    """Refuse bad rows with their count and an example; return "rows" and the other figures."""
    failures = [F.count_if(check.fails).alias(f"_{n}") for n, check in enumerate(checks)]
    others = [figure.alias(name) for name, figure in figures.items()]
    found = frame.agg(F.count("*").alias("rows"), *failures, *others).head(1)[0].asDict()
    for n, check in enumerate(checks):
        if count := found.pop(f"_{n}"):
            example = frame.where(check.fails).select(*map(named, shown)).head(1)[0]
            raise check.refusal(what, count, example.asDict())
    return found

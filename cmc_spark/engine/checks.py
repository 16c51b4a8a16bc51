"""Counting several kinds of bad rows in one pass, and refusing the first kind found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.columns import BAD_ID, BAD_ID_REMEDY
from cmc_spark.engine.columns import id_value, named
from cmc_spark.errors import InputError, counted


@dataclass(frozen=True)
class Check:
    fails: Column
    problem: str  # follows "3 rows with"
    remedy: str


def id_checks(frame: DataFrame, *names: str, of_ratings: bool = False) -> list[Check]:
    skipping = " --missing-ids skip leaves out the rows without an id, and counts them."
    return [
        Check(
            id_value(frame, name).isNull(),
            f"an id in {name!r} that is {BAD_ID}",
            BAD_ID_REMEDY + skipping * of_ratings,
        )
        for name in names
    ]


def run_checks(
    frame: DataFrame, what: str, checks: Sequence[Check], shown: Sequence[str], **figures: Column
) -> dict[str, Any]:
    """Refuse bad rows with their count and an example; return "rows" and the other figures."""
    failures = [F.count_if(check.fails).alias(f"_{n}") for n, check in enumerate(checks)]
    others = [figure.alias(name) for name, figure in figures.items()]
    found = frame.agg(F.count("*").alias("rows"), *failures, *others).head(1)[0].asDict()
    for n, check in enumerate(checks):
        if count := found.pop(f"_{n}"):
            row = frame.where(check.fails).select(*map(named, shown)).head(1)[0]
            example = ", ".join(f"{name}={value!r:.80}" for name, value in row.asDict().items())
            raise InputError(
                f"{what} has {counted(count, 'row')} with {check.problem}, for example "
                f"({example}). {check.remedy}"
            )
    return found

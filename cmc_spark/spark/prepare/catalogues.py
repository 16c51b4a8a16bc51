"""Catalogues: ids that may have no rating yet, and the column that groups them."""

from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.conformal.groups import COUNT_GROUPS
from cmc_spark.errors import InputError, suggestion
from cmc_spark.local.ids import Spellings
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.columns import find, named, position_among
from cmc_spark.spark.prepare.ids import checked_ids

MAX_GROUPS = 1_000


@dataclass(frozen=True)
class Catalogues:
    frames: dict[str, DataFrame] = field(default_factory=dict)  # by side; columns id, group
    grouped_side: str | None = None
    group_values: list[str] = field(default_factory=list)


def _grouped_side(given: dict[str, DataFrame], group_by: str | None) -> str | None:
    if group_by is None or group_by in COUNT_GROUPS:
        return None
    sides = [s for s, frame in given.items() if group_by.lower() in map(str.lower, frame.columns)]
    if len(sides) == 2:
        raise InputError(f"Both catalogues have a column {group_by!r}. Rename it in one of them.")
    if not sides:
        known = [*COUNT_GROUPS, *(name for frame in given.values() for name in frame.columns)]
        raise InputError(
            f"--group-by {group_by!r} is not user-activity, item-popularity or a column of the "
            f"catalogues given by --users and --items.{suggestion(group_by, known)}"
        )
    return sides[0]


def _group_values(frame: DataFrame, ids: Column, group_by: str) -> list[str]:
    value = named(group_by).cast("string")
    found = frame.where(value != "").select(value).distinct().head(MAX_GROUPS + 1)
    if len(found) > MAX_GROUPS:
        raise InputError(
            f"Column {group_by!r} has more than {MAX_GROUPS:,} values. Group by a coarser one."
        )
    by_id = frame.groupBy(ids.cast("string")).agg(F.count_distinct(value).alias("values"))
    if torn := by_id.where(F.col("values") > 1).head(1):
        raise InputError(
            f"Id {torn[0][0]!r} has {torn[0][1]} values of {group_by!r} in its catalogue. "
            "List each id in one group."
        )
    return sorted(row[0] for row in found)


def read_catalogues(
    given: dict[str, DataFrame], settings: Settings, spellings: Spellings
) -> Catalogues:
    grouped_side, frames = _grouped_side(given, settings.group_by), {}
    values: list[str] = []
    for side, frame in given.items():
        ids = checked_ids(frame, side, settings, spellings[side], f"The catalogue of {side}s")
        group = F.lit(0)
        if side == grouped_side:
            group_by = find(frame, settings.group_by or "")
            if values := _group_values(frame, ids, group_by):
                group = position_among(values, named(group_by).cast("string"))
        frames[side] = frame.select(ids, group.cast("int")).toDF("id", "group")
    return Catalogues(frames, grouped_side, values)


def with_common_id_type(
    entries: DataFrame, side: str, catalogue: DataFrame
) -> tuple[DataFrame, DataFrame]:
    """Give both tables the ratings' id type if that changes no id, and otherwise text."""
    kind, text = entries.schema[side].dataType, F.col("id").cast("string")
    if catalogue.schema["id"].dataType == kind:
        return entries, catalogue
    converted = F.expr(f"try_cast(CAST(id AS STRING) AS {kind.simpleString()})")
    if catalogue.where(~converted.cast("string").eqNullSafe(text)).isEmpty():
        return entries, catalogue.withColumn("id", converted)
    return entries.withColumn(side, F.col(side).cast("string")), catalogue.withColumn("id", text)

"""Noticing that cells name ids which the model does not have."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.settings import Settings
from cmc_spark.engine.columns import find, id_text
from cmc_spark.errors import either
from cmc_spark.stages.state import State

# Small whole numbers are often ids on both sides, so only so many matches suggest a swap.
NEARLY_ALL = 0.9


def _loose(ids: Column) -> Column:
    """Return an id without the padding, case, leading zeros or ".0" that exports change."""
    return F.regexp_replace(F.lower(F.trim(ids)), r"^0+(?=\d)|\.0$", "")


def _marked(asked: DataFrame, name: str, key: Column, known: DataFrame) -> DataFrame:
    listed = known.distinct().toDF("known")
    joined = asked.join(listed, key == F.col("known"), "left")
    return joined.withColumn(name, F.col("known").isNotNull()).drop("known")


def unknown_id_advice(
    state: State, cells: DataFrame, settings: Settings, cold_share: float | None
) -> str | None:
    """Return a warning if most cells have one, with its likeliest cause.

    Such cells are cold, which spares most calls the joins.
    """
    if (cold_share or 0) <= 0.5:
        return None
    names, sides = (settings.user_col, settings.item_col), ("user", "item")
    asked = cells.select(*(id_text(cells, find(cells, name)) for name in names)).toDF(*sides)
    known = dict(zip(sides, state.tables.known_ids(), strict=True))
    for side, other in (sides, sides[::-1]):
        asked = _marked(asked, f"{side}_exact", F.col(side), known[side])
        asked = _marked(asked, f"{side}_swapped", F.col(side), known[other])
        loose = known[side].select(_loose(F.col("id")))
        asked = _marked(asked, f"{side}_loose", _loose(F.col(side)), loose)
    shares = {
        way: F.col(f"user_{way}") & F.col(f"item_{way}") for way in ("exact", "swapped", "loose")
    }
    shares |= {f"{side}s": F.col(f"{side}_exact") for side in sides}
    found = asked.agg(
        *(F.avg(one.cast("double")).alias(name) for name, one in shares.items()),
        *(F.min(F.when(~F.col(f"{side}_exact"), F.col(side))).alias(side) for side in sides),
    ).head(1)[0]
    if found["exact"] >= 0.5:
        return None
    side = "user" if found["users"] <= found["items"] else "item"
    if found["loose"] > 0.5:
        remedy = "They differ from its own in padding, case or zeros. Write them alike."
    elif found["swapped"] > NEARLY_ALL:
        remedy = "It knows them the other way round. Check that the columns are not swapped."
    else:
        how = either("`update`", "withUsers") if side == "user" else "a refit"
        remedy = f"If these {side}s are new, {how} adds them. If not, check how ids are written."
    return (
        f"{1 - found['exact']:.0%} of the cells have an id that is unknown to the model, such as "
        f"the {side} {found[side]!r:.60}; its own look like {known[side].head(1)[0][0]!r:.60}. "
        f"Their predictions rest on averages. {remedy}"
    )

"""Noticing that cells name ids which the model does not have."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.settings import Settings
from cmc_spark.engine.columns import find, id_text
from cmc_spark.stages.state import State


def unknown_id_advice(
    state: State, cells: DataFrame, settings: Settings, cold_share: float | None
) -> str | None:
    """Return a warning if most cells have one.

    Such cells are cold, which spares most calls the joins.
    """
    if (cold_share or 0) <= 0.5:
        return None
    names = settings.user_col, settings.item_col
    asked = cells.select(*(id_text(cells, find(cells, name)) for name in names)).toDF(
        "user", "item"
    )
    known = dict(zip(("user", "item"), state.tables.known_ids(), strict=True))
    for side, ids in known.items():
        asked = asked.join(
            ids.select(F.col("id").alias(side), F.lit(1).alias(f"{side}_known")), side, "left"
        )
    is_new = {side: F.col(f"{side}_known").isNull() for side in known}
    examples = (F.min(F.when(is_new[side], F.col(side))).alias(side) for side in known)
    shares = (
        F.avg(one.cast("double")) for one in (is_new["user"] | is_new["item"], *is_new.values())
    )
    found = asked.agg(*shares, *examples).head(1)[0]
    if found[0] <= 0.5:
        return None
    side = "user" if found[1] >= found[2] else "item"
    return (
        f"{found[0]:.0%} of the cells have an id that is unknown to the model, such as the {side} "
        f"{found[side]!r:.60}; its own look like {known[side].head(1)[0][0]!r:.60}. Their "
        "intervals rest on averages. Check how the ids are written, and that the columns are not "
        "swapped."
    )

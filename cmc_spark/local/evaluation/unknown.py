"""Noticing that cells name ids which the model does not have."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.errors import either
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.records import SIDES

# Takes from an id the padding, leading zeros or ".0" that exports change. Case is ignored too.
LOOSE_ID = r"^\s*(?:0*(\d.*?)|(.*?))(?:\.0)?\s*$"
# Small whole numbers are often ids on both sides, so only so many matches suggest a swap.
NEARLY_ALL = 0.9


def _loose(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.utf8_lower(ids), LOOSE_ID, r"\1\2")


def unknown_id_advice(known: dict[str, pa.Array], cells: pa.Table) -> str | None:
    """Return a warning with its likeliest cause, if most cells have an id that is not `known`."""
    known = {side: ids.cast(pa.string()) for side, ids in known.items()}
    asked = {side: cells[side].cast(pa.string()) for side in SIDES}
    exact = {side: to_numpy(pc.is_in(asked[side], known[side])) for side in SIDES}
    if (known_share := np.mean(exact["user"] & exact["item"])) >= 0.5:
        return None
    loose = [to_numpy(pc.is_in(_loose(asked[side]), _loose(known[side]))) for side in SIDES]
    swapped = [to_numpy(pc.is_in(asked[side], known[other_side(side)])) for side in SIDES]
    side = min(SIDES, key=lambda side: exact[side].mean())
    if np.all(loose, axis=0).mean() > 0.5:
        remedy = "They differ from its own in padding, case or zeros. Write them alike."
    elif np.all(swapped, axis=0).mean() > NEARLY_ALL:
        remedy = "It knows them the other way round. Check that the columns are not swapped."
    else:
        how = either("`update`", "withUsers") if side == "user" else "a refit"
        remedy = f"If these {side}s are new, {how} adds them. If not, check how ids are written."
    unknown, own = pc.min(asked[side].filter(~exact[side])).as_py(), pc.min(known[side]).as_py()
    return (
        f"{1 - known_share:.0%} of the cells have an id that is unknown to the model, such as "
        f"the {side} {unknown!r:.60}; its own look like {own!r:.60}. "
        f"Their predictions rest on averages. {remedy}"
    )

"""Noticing that cells name ids which the model does not have."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.errors import either
from cmc_spark.local.tables import Tables
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.records import SIDES

# Takes from an id the padding, leading zeros or ".0" that exports change. Case is ignored too.
LOOSE_ID = r"^\s*(?:0*(\d.*?)|(.*?))(?:\.0)?\s*$"
# Small whole numbers are often ids on both sides, so only so many matches suggest a swap.
NEARLY_ALL = 0.9


def _loose(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.utf8_lower(ids), LOOSE_ID, r"\1\2")


def advice_in_memory(tables: Tables, cells: pa.Table) -> str | None:
    known = {side: tables[side].ids.cast(pa.string()) for side in SIDES}
    matches, examples = {}, {}
    for side in SIDES:
        asked = cells[side].cast(pa.string())
        matches[side] = {
            "exact": to_numpy(pc.is_in(asked, known[side])),
            "swapped": to_numpy(pc.is_in(asked, known[other_side(side)])),
            "loose": to_numpy(pc.is_in(_loose(asked), _loose(known[side]))),
        }
        unknown = asked.filter(~matches[side]["exact"])
        examples[side] = pc.min(unknown).as_py(), pc.min(known[side]).as_py()
    shares = {way: np.mean(is_so & matches["item"][way]) for way, is_so in matches["user"].items()}
    return unknown_id_advice(
        shares | {side: matches[side]["exact"].mean() for side in SIDES}, examples
    )


def unknown_id_advice(shares: dict[str, float], examples: dict[str, tuple]) -> str | None:
    """Return a warning with its likeliest cause, if most cells have an id that the model lacks.

    `shares` are of the cells whose `user` or `item` is known, or both: `exact`, `swapped`, or
    `loose`. `examples` has an unknown and a known id of each side.
    """
    if shares["exact"] >= 0.5:
        return None
    side = "user" if shares["user"] <= shares["item"] else "item"
    if shares["loose"] > 0.5:
        remedy = "They differ from its own in padding, case or zeros. Write them alike."
    elif shares["swapped"] > NEARLY_ALL:
        remedy = "It knows them the other way round. Check that the columns are not swapped."
    else:
        how = either("`update`", "withUsers") if side == "user" else "a refit"
        remedy = f"If these {side}s are new, {how} adds them. If not, check how ids are written."
    unknown, known = examples[side]
    return (
        f"{1 - shares['exact']:.0%} of the cells have an id that is unknown to the model, such as "
        f"the {side} {unknown!r:.60}; its own look like {known!r:.60}. "
        f"Their predictions rest on averages. {remedy}"
    )

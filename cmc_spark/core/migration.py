"""Bringing what an earlier release saved into today's format. docs/format.md lists the versions.

An earlier release could save a still older model under its own version number, so each step looks
at what the model holds.
"""

import math
from copy import deepcopy

import numpy as np
import pyarrow as pa

from cmc_spark.core.matrix.arrow import HELD, lists, to_numpy, whole


def _solver(solver: str | None, reg_param: float | None, is_implicit: bool) -> str | None:
    """Name the solver that ran. Up to version 4, the default was called mllib whatever it ran."""
    if solver != "mllib" or (reg_param is not None and not is_implicit):
        return solver
    return "native" if is_implicit else "bayes"


def migrated_metadata(saved: dict) -> dict:
    """Return a model's metadata as today's release would have written it."""
    if saved["formatVersion"] > 4 or "facts" not in saved:
        return saved
    metadata = deepcopy(saved)
    params, facts = metadata["paramMap"], metadata["facts"]
    params["solver"] = _solver(
        params["solver"], params.get("regParam"), params.get("implicitPrefs")
    )
    facts["fit"]["rank_by"] = "prediction"
    if runs := facts["data"].get("runs"):
        runs["side"] = "user" if runs["along"] == params["userCol"] else "item"
    units = (facts.get("newcomers") or {}).get("units", {})
    if population := units.get("population"):
        variance = population["centre_variance"] + math.exp(population["log_variance"])
        population["spread"] = variance**0.5
    return metadata


def migrated_summary(saved: dict) -> dict:
    """Return a run's summary.json with today's names for its settings."""
    settings, chosen = saved.get("settings", {}), saved.get("fit", {}).get("chosen") or {}
    if settings.get("solver") != "mllib" or "rank_by" in saved.get("fit", {}):
        return saved
    is_implicit = chosen.get("model") == "implicit"
    solver = _solver("mllib", settings.get("reg_param"), is_implicit)
    return saved | {"settings": settings | {"solver": solver}}


def migrated_rows(rows: pa.Table) -> pa.Table:
    """Give the calibration entries of version 2 the fields that they lack, as zeros."""
    if "held" not in rows.schema.names:
        return rows
    held = whole(rows["held"])
    entries, names = held.flatten(), [one.name for one in held.type.value_type]
    fields = [
        entries.field(one.name) if one.name in names else pa.array(np.zeros(len(entries)), one.type)
        for one in HELD
    ]
    filled = pa.StructArray.from_arrays(fields, fields=list(HELD))
    position = rows.schema.get_field_index("held")
    return rows.set_column(position, "held", lists(to_numpy(held.value_lengths()), filled))

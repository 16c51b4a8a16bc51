"""Bringing what an earlier release saved into today's format. docs/internals.md lists the versions.

A release could save a still older model under its own version number, so each step looks at what
the model holds. Nothing outside this module and `version_1.py` knows of earlier formats.
"""

import math
from copy import deepcopy
from dataclasses import fields

import numpy as np
import pyarrow as pa

from cmc_spark.diagnostics.metrics import binomial_interval
from cmc_spark.local.saving import version_1
from cmc_spark.local.saving.tables import HELD
from cmc_spark.matrix.arrow import lists, to_numpy, whole
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.plan import Kind
from cmc_spark.options.settings import Settings

FORMAT_VERSION = 5
_SIZES: dict = {
    "suspected_unrated": None,
    "empty_ratings": 0,
    "skipped_without_id": 0,
    "duplicates_merged": 0,
    "future_times": 0,
    "runs": None,
    "calendar": None,
    "suspected_ids": [],
}
_FACTS: dict = {"classes": None, "held_out_rmse": None, "left_out_quantile": None, "updates": []}
_PARTS = dict.fromkeys(("trainingRange", "correction", "interest", "ratingScale", "timeline"))


def is_outdated(metadata: dict) -> bool:
    return metadata["formatVersion"] < FORMAT_VERSION


def _sides(metadata: dict) -> dict[str, str]:
    """Return the sides that were called the rows and the columns."""
    order = SIDES if metadata["longerSide"] == "users" else SIDES[::-1]
    return dict(zip(("row", "column"), order, strict=True))


def _renamed(named: dict, sides: dict[str, str]) -> dict:
    names = {
        f"{old}_{noun}": f"{new}_{noun}" for old, new in sides.items() for noun in ("count", "bin")
    }
    return {names.get(name, name): value for name, value in named.items()}


def _solver(solver: str, reg_param: float | None, is_implicit: bool) -> str:
    """Name the solver that ran. The default was called mllib whatever it ran."""
    if solver != "mllib" or (reg_param is not None and not is_implicit):
        return solver
    return "native" if is_implicit else "bayes"


def _with_summary_keys(holder: dict) -> None:
    """Fill in the `data` and the `fit` that a model's facts and a run's summary both have."""
    holder["data"] = _SIZES | holder["data"]
    holder["updates"] = [{"ratings_changed": 0} | update for update in holder["updates"]]
    holder["fit"] = {"interest": None, "rank_by": "prediction"} | holder["fit"]
    if interest := holder["fit"]["interest"]:
        interest.setdefault("neighbours", None)
    if chosen := holder["fit"]["chosen"]:
        holder["fit"]["chosen"] = {"model": "als", "units": "shared", "log_values": False} | chosen


def _migrate_predictor(metadata: dict) -> None:
    parts, sides = metadata["predictor"], _sides(metadata)
    parts.setdefault("units", {"kind": "shared"})
    if skew := parts["score"].pop("skew", None):
        parts["score"] = version_1.SkewedAbsolute(skew).saved()
    if "on_rows" in parts["groups"]:
        parts["groups"]["side"] = sides["row" if parts["groups"].pop("on_rows") else "column"]
    metadata["trackers"] = {
        bounds: {
            "stated": levels["stated"],
            "excess": [0.0] * len(levels["stated"]),
            "read_at": levels["working"],
        }
        for bounds, levels in metadata.pop("workingLevels").items()
    }
    if metadata["correction"]:
        metadata["correction"] = _renamed(metadata["correction"], sides)
    if metadata["interest"]:
        metadata["interest"].pop("items_are_rows")


def _migrate_facts(metadata: dict) -> None:
    facts = metadata["facts"] = {"newcomers": None} | _FACTS | metadata["facts"]
    _with_summary_keys(facts)
    for sums in facts["bins"].values():
        sums.pop("side")
    if runs := facts["data"]["runs"]:
        runs["side"] = "user" if runs["along"] == metadata["paramMap"]["userCol"] else "item"
    if fold_in := facts["newcomers"]:
        fold_in.setdefault("places", 0)
        if population := fold_in["units"]["population"]:
            variance = population["centre_variance"] + math.exp(population["log_variance"])
            population["spread"] = variance**0.5


def _kinds(saved: dict) -> list[str]:
    kinds = {
        Kind.WITHOUT_HELD: "newcomers" not in saved["facts"],
        Kind.WITHOUT_INTEREST: not saved.get("interest"),
        Kind.BASE: "base" in saved["inputs"],
        Kind.GIVEN: bool(saved["givenColumns"]),
    }
    return [kind.name for kind, applies in kinds.items() if applies]


def migrated_metadata(saved: dict) -> dict:
    """Return a stage's metadata as today's release would have written it, but for its version."""
    if not is_outdated(saved):
        return saved
    if "facts" not in saved:
        is_drop_in = saved["class"] == "cmc_spark.estimator.ALS"
        return saved | ({"class": "cmc_spark.als.ALS"} if is_drop_in else {})
    sizes, params = saved["facts"]["data"], saved["paramMap"]
    metadata: dict = (
        _PARTS
        | {
            "workingLevels": {},
            "datedSide": None,
            "hasClosedCells": False,
            "pull": 0.0,
            "bothSidesLong": False,
        }
        | deepcopy(saved)
    )
    metadata.setdefault("rowCounts", {name: sizes[name] for name in ("users", "items")})
    metadata |= {"kinds": _kinds(saved), "spellings": {side: {} for side in SIDES}}
    is_implicit = params.get("implicitPrefs", False)
    metadata["paramMap"]["solver"] = _solver(params["solver"], params.get("regParam"), is_implicit)
    if params.get("nestedRecommendations"):
        metadata["class"] = "cmc_spark.als.ALSModel"
    _migrate_predictor(metadata)
    _migrate_facts(metadata)
    return metadata


def migrated_table(metadata: dict, name: str, table: Parameters) -> Parameters:
    """Return one of a model's small tables."""
    if not is_outdated(metadata):
        return table
    if name.endswith("curve"):
        return {"inside": table["cumulative"]} | table
    if name == "audit":
        table = {"draw": np.ones(len(table["value"]))} | table
    return _renamed(table, _sides(metadata))


def migrated_long_side(metadata: dict, table: pa.Table) -> pa.Table:
    """Return a batch of the long side. Unknown values are NaN, and unknown counts zero."""
    if not is_outdated(metadata):
        return table
    n_rated = to_numpy(whole(table["rated"]).value_lengths())
    n_held, saved = np.zeros(table.num_rows, int), {}
    if "held" in table.column_names:
        held, table = whole(table["held"]), table.drop_columns("held")
        entries = pa.RecordBatch.from_struct_array(held.flatten())
        n_held = to_numpy(held.value_lengths())
        saved = _renamed(
            dict(zip(entries.schema.names, entries.columns, strict=True)), _sides(metadata)
        )
    zeros = pa.array(np.zeros(n_held.sum()))
    arrays = [saved.get(field.name, zeros).cast(field.type) for field in HELD]
    table = table.append_column(
        "values", lists(n_rated, np.full(n_rated.sum(), np.nan, np.float32))
    )
    return table.append_column(
        "held", lists(n_held, pa.StructArray.from_arrays(arrays, fields=list(HELD)))
    )


def _with_evaluation_keys(evaluation: dict) -> None:
    if "coverage" in evaluation and "curve" not in evaluation:
        # Version 1 kept no sums by user, so its cells count as independent.
        cells = evaluation["cells"]
        for level in (evaluation, *evaluation["levels"]):
            level["coverage_interval"] = binomial_interval(level["coverage"] * cells, cells)
        evaluation |= {"curve": evaluation["levels"], "by": {"user": [], "period": []}}
    if lists := evaluation.get("top_k"):
        lists.setdefault("ndcg_lead_interval", None)


def migrated_summary(saved: dict) -> dict:
    """Return a run's summary.json with every key that today's has."""
    if "fit" not in saved or "pull" in saved:
        return saved
    summary: dict = {"updates": [], "training_range": None, "top_k": None, "pull": None}
    summary |= deepcopy(saved)
    _with_summary_keys(summary)
    _with_evaluation_keys(summary.get("evaluation", {}))
    if audit := summary["audit"]:
        unsplit = {"calibration_cells": audit["cells"], "correction": None}
        summary["audit"] = unsplit | {"coverage_with_pull": None} | audit
    settings: dict = {option.name: option.default for option in fields(Settings)}
    settings |= summary["settings"]
    settings["solver"] = _solver(
        settings["solver"], settings["reg_param"], settings["implicit_prefs"]
    )
    if (lists := summary["top_k"]) and "calibrated_for" not in lists:
        lists["calibrated_for"] = lists["k"]
    return summary | {"settings": settings}

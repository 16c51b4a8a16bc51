"""A model's state as Parquet tables and JSON. docs/format.md describes them."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession

from cmc_spark.core.completion import models as completions
from cmc_spark.core.completion import units
from cmc_spark.core.conformal import groups, scales, scores
from cmc_spark.core.conformal.calibration import Evidence
from cmc_spark.core.conformal.correction import Correction
from cmc_spark.core.conformal.curve import EMPTY_CURVE, Curve
from cmc_spark.core.conformal.first_adaptive import FirstAdaptive
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.matrix.cells import Terms, concatenate, members, select
from cmc_spark.core.propensity import models as propensities
from cmc_spark.core.settings import SETTING_OF, Settings
from cmc_spark.io.saving.inputs import expression_text, load_inputs, save_inputs
from cmc_spark.io.saving.persistence import literal
from cmc_spark.stages.arrow import terms_from_arrow, terms_to_arrow, to_frame, to_table, whole
from cmc_spark.stages.columns import is_table
from cmc_spark.stages.prepare.given import Sources
from cmc_spark.stages.score.missing import list_missing
from cmc_spark.stages.state import State
from cmc_spark.stages.tables import Tables

# These names and the classes' fields are part of the format.
KINDS: dict[str, dict[str, Any]] = {
    "completion": {
        "low-rank": completions.LowRank,
        "given": completions.GivenPrediction,
        "labels": completions.LabelProbabilities,
    },
    "scale": {
        "constant": scales.Constant,
        "given": scales.GivenScale,
        "leverage": scales.Leverage,
        "adaptive": FirstAdaptive,
        "predictive": scales.Predictive,
    },
    "propensity": {
        "uniform": propensities.Uniform,
        "logistic": propensities.Logistic,
        "one-bit": propensities.OneBit,
        "known": propensities.Known,
    },
    "score": {
        "absolute": scores.Absolute,
        "logarithmic": scores.Logarithmic,
        "categorical": scores.Categorical,
        "poisson": scores.Poisson,
    },
    "units": {"shared": units.SharedUnits, "own": units.OwnUnits},
    "groups": {
        "none": groups.Ungrouped,
        "counts": groups.CountGroups,
        "catalogue": groups.CatalogueGroups,
    },
}


def _describe(predictor: Predictor) -> dict:
    """Each part's kind and numbers. JSON has no infinity, so null stands for it."""
    described = {}
    for role, kinds in KINDS.items():
        part = getattr(predictor, role)
        kind = next(name for name, one in kinds.items() if type(part) is one)
        numbers = {name: None if one == math.inf else one for name, one in asdict(part).items()}
        described[role] = {"kind": kind} | numbers
    return described


def _rebuild(role: str, kind: str, **numbers: Any) -> Any:
    return KINDS[role][kind](**{k: math.inf if one is None else one for k, one in numbers.items()})


def _knots(curves: dict[int, Curve] | None) -> Terms:
    parts = [
        {
            "group": np.full(len(one.scores), k),
            "score": one.scores,
            "cumulative": one.cumulative,
            "inside": one.cumulative if one.inside is None else one.inside,
        }
        for k, one in (curves or {0: EMPTY_CURVE}).items()
    ]
    return concatenate(parts)


def _curves(knots: Terms) -> dict[int, Curve]:
    inside = knots.get("inside", knots["cumulative"])
    return {
        label: Curve(knots["score"][positions], knots["cumulative"][positions], inside[positions])
        for label, positions in members(knots["group"]).items()
    }


def save_state(state: State, settings: Settings, spark: SparkSession, path: str) -> dict:
    tables, evidence, sources = state.tables, state.evidence, state.sources
    probabilities = sources.probabilities
    if not (probabilities is None or is_table(probabilities) or isinstance(probabilities, str)):
        probabilities = expression_text(list_missing(state, settings), probabilities)
    given = {"probabilities": probabilities, "base": sources.base}
    inputs = save_inputs({k: one for k, one in given.items() if one is not None}, spark, path)

    long_side, short_side = tables.sides("users", "items")
    tables.rows.write.parquet(f"{path}/{long_side}")
    tables.column_frame().write.parquet(f"{path}/{short_side}")
    small = {
        "curve": _knots(state.predictor.curves),
        "sample": evidence.sample,
        "probe": evidence.probe,
    }
    if evidence.audit is not None:
        small |= {"audit": evidence.audit, "audit-curve": _knots(state.predictor.audit_curves)}
    small = {name: terms for name, terms in small.items() if terms}
    for name, terms in small.items():
        index = np.arange(len(next(iter(terms.values()))))
        table = pa.table({"index": index} | terms_to_arrow(terms))
        to_frame(spark, table).write.parquet(f"{path}/{name}")
    return inputs | {
        "longerSide": long_side,
        "bothSidesLong": tables.long_columns is not None,
        "predictor": _describe(state.predictor),
        "trainingRange": state.predictor.training_range,
        "correction": state.predictor.correction and asdict(state.predictor.correction),
        "tables": list(small),
        "facts": evidence.facts,
        "baseColumn": sources.base_column,
        "givenColumns": list(sources.from_cells),
    }


def load_state(spark: SparkSession, path: str, metadata: dict) -> tuple[State, Settings]:
    folder = literal(spark, path)

    def in_order(name: str) -> pa.Table:
        return to_table(spark.read.parquet(f"{folder}/{name}")).sort_by("index")

    small = {name: terms_from_arrow(in_order(name), skip=("index",)) for name in metadata["tables"]}
    users_are_rows = metadata["longerSide"] == "users"
    long_columns = None
    if metadata.get("bothSidesLong"):
        long_columns = spark.read.parquet(f"{folder}/items")
        columns, size = to_table(long_columns.limit(1)), 0
    else:
        columns = in_order("items" if users_are_rows else "users")
        size = columns.num_rows
    tables = Tables(
        rows=spark.read.parquet(f"{folder}/{metadata['longerSide']}"),
        column_ids=whole(columns["id"])[:size],
        columns=select(terms_from_arrow(columns, skip=("id", "index")), slice(size)),
        users_are_rows=users_are_rows,
        folder=folder,
        long_columns=long_columns,
    )
    predictor = Predictor(
        **{role: _rebuild(role, **part) for role, part in metadata["predictor"].items()},
        training_range=(ends[0], ends[1]) if (ends := metadata.get("trainingRange")) else None,
        curves=_curves(small["curve"]),
        audit_curves=_curves(small["audit-curve"]) if "audit-curve" in small else None,
        correction=Correction(**saved) if (saved := metadata.get("correction")) else None,
    )
    evidence = Evidence(
        small["sample"], small.get("probe", {}), metadata["facts"], small.get("audit")
    )
    sources = Sources(
        **load_inputs(spark, path, metadata),
        base_column=metadata["baseColumn"],
        from_cells=tuple(metadata["givenColumns"]),
    )
    settings = Settings(
        **{
            SETTING_OF[name]: one
            for name, one in metadata["paramMap"].items()
            if name in SETTING_OF
        }
    )
    return State(predictor, tables, evidence, sources), settings

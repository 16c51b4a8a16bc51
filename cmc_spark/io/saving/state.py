"""A model's state as Parquet tables and JSON. docs/format.md describes them."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession

from cmc_spark.core.completion import models as completions
from cmc_spark.core.completion import units
from cmc_spark.core.conformal import groups, scales, scores
from cmc_spark.core.conformal.audit import AuditCells
from cmc_spark.core.conformal.chance import RatingScale
from cmc_spark.core.conformal.correction import Correction
from cmc_spark.core.conformal.curve import EMPTY_CURVE, Curve
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.interest.models import Interest
from cmc_spark.core.matrix.cells import members, select
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array, Record
from cmc_spark.core.propensity import models as propensities
from cmc_spark.core.settings import SETTING_OF, Settings
from cmc_spark.core.training.calibration import Evidence, Probe, Sample
from cmc_spark.engine.arrow import from_arrow, to_arrow, to_table, whole
from cmc_spark.engine.columns import is_table
from cmc_spark.io.saving import version_1
from cmc_spark.io.saving.inputs import expression_text, load_inputs, save_inputs
from cmc_spark.io.saving.persistence import literal
from cmc_spark.io.saving.small_tables import read_small, write_small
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
        "adaptive": version_1.FirstAdaptive,
        "predictive": scales.Predictive,
    },
    "propensity": {
        "uniform": propensities.Uniform,
        "logistic": propensities.Logistic,
        "interacting": propensities.Interacting,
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
    """Describe each part's kind and numbers. JSON has no infinity, so null stands for it."""
    described = {}
    for role, kinds in KINDS.items():
        part = getattr(predictor, role)
        kind = next(k for base in type(part).__mro__ for k, one in kinds.items() if one is base)
        numbers = {name: None if one == math.inf else one for name, one in asdict(part).items()}
        described[role] = {"kind": kind} | numbers
    return described


def _rebuild(role: str, kind: str, **numbers: Any) -> Any:
    build: Any = version_1.absolute_score if kind == "absolute" else KINDS[role][kind]
    return build(**{k: math.inf if one is None else one for k, one in numbers.items()})


@dataclass(frozen=True)
class _Knots(Record):
    group: Array
    score: Array
    cumulative: Array
    inside: Array


def _knots(curves: dict[int, Curve] | None) -> _Knots:
    parts = []
    for label, one in (curves or {0: EMPTY_CURVE}).items():
        inside = one.cumulative if one.inside is None else one.inside
        parts.append(_Knots(np.full(len(inside), label), one.scores, one.cumulative, inside))
    return _Knots.joined(parts)


def _curves(knots: _Knots) -> dict[int, Curve]:
    by_group = {label: knots[positions] for label, positions in members(knots.group).items()}
    return {label: Curve(one.score, one.cumulative, one.inside) for label, one in by_group.items()}


def save_state(state: State, settings: Settings, spark: SparkSession, path: str) -> dict:
    tables, evidence, sources = state.tables, state.evidence, state.sources
    probabilities = sources.probabilities
    if not (probabilities is None or is_table(probabilities) or isinstance(probabilities, str)):
        probabilities = expression_text(list_missing(state, settings), probabilities)
    given = {"probabilities": probabilities, "base": sources.base}
    inputs = save_inputs({k: one for k, one in given.items() if one is not None}, spark, path)

    long_side, short_side = tables.orientation.to_matrix("users", "items")
    tables.rows.write.parquet(f"{path}/{long_side}")
    if tables.long_columns is None:
        write_small(spark, tables.column_table(), f"{path}/{short_side}")
    else:
        tables.long_columns.write.parquet(f"{path}/{short_side}")
    small = {
        "curve": _knots(state.predictor.curves).arrays(),
        "sample": evidence.sample.arrays(),
        "probe": evidence.probe.arrays() if evidence.probe else {},
    }
    if evidence.audit is not None:
        small |= {
            "audit": evidence.audit.arrays(),
            "audit-curve": _knots(state.predictor.audit_curves).arrays(),
        }
    small = {name: parameters for name, parameters in small.items() if parameters}
    for name, parameters in small.items():
        index = np.arange(len(next(iter(parameters.values()))))
        table = pa.table({"index": index} | to_arrow(parameters))
        write_small(spark, table, f"{path}/{name}")
    return inputs | {
        "longerSide": long_side,
        "bothSidesLong": tables.long_columns is not None,
        "predictor": _describe(state.predictor),
        "trainingRange": state.predictor.training_range,
        "correction": state.predictor.correction and asdict(state.predictor.correction),
        "interest": state.predictor.interest and asdict(state.predictor.interest),
        "ratingScale": state.predictor.rating_scale and asdict(state.predictor.rating_scale),
        "tables": list(small),
        "facts": evidence.facts,
        "baseColumn": sources.base_column,
        "givenColumns": list(sources.from_cells),
    }


def load_state(spark: SparkSession, path: str, metadata: dict) -> tuple[State, Settings]:
    folder = literal(spark, path)

    def in_order(name: str) -> pa.Table:
        return read_small(spark, f"{path}/{name}").sort_by("index")

    small = {name: from_arrow(in_order(name), skip=("index",)) for name in metadata["tables"]}
    small = {name: version_1.upgraded(name, table) for name, table in small.items()}
    orientation = Orientation(metadata["longerSide"] == "users")
    long_columns = None
    if metadata.get("bothSidesLong"):
        long_columns = spark.read.parquet(f"{folder}/items")
        columns, size = to_table(long_columns.limit(1)), 0
    else:
        columns = in_order(orientation.to_matrix("users", "items")[1])
        size = columns.num_rows
    tables = Tables(
        rows=spark.read.parquet(f"{folder}/{metadata['longerSide']}"),
        column_ids=whole(columns["id"])[:size],
        columns=select(from_arrow(columns, skip=("id", "index")), slice(size)),
        orientation=orientation,
        folder=folder,
        long_columns=long_columns,
    )
    predictor = Predictor(
        **{role: _rebuild(role, **part) for role, part in metadata["predictor"].items()},
        training_range=(ends[0], ends[1]) if (ends := metadata.get("trainingRange")) else None,
        curves=_curves(_Knots.of(small["curve"])),
        audit_curves=_curves(_Knots.of(small["audit-curve"])) if "audit-curve" in small else None,
        interest=Interest(**saved) if (saved := metadata.get("interest")) else None,
        rating_scale=RatingScale(**saved) if (saved := metadata.get("ratingScale")) else None,
        correction=Correction(**saved) if (saved := metadata.get("correction")) else None,
    )
    evidence = Evidence(
        Sample.of(small["sample"]),
        Probe.of(small["probe"]) if "probe" in small else None,
        metadata["facts"],
        AuditCells.of(small["audit"]) if "audit" in small else None,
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

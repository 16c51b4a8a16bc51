"""Scoring an audit sample, and calibrating a model on it."""

from dataclasses import replace

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.conformal.audit import AuditCells, audited
from cmc_spark.core.matrix.arrow import from_arrow, to_arrow
from cmc_spark.core.plan import Operation
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import to_table
from cmc_spark.engine.checks import Check, run_checks
from cmc_spark.engine.columns import id_text
from cmc_spark.errors import InputError
from cmc_spark.stages.judge.truth import left_out, unobserved
from cmc_spark.stages.prepare.entries import hashed_draw, value_of
from cmc_spark.stages.score.pairs import PairForecast, map_forecasts
from cmc_spark.stages.state import State

MAX_AUDIT = 1_000_000
KEPT = ("estimate", "scale", "odds", "group", "value", "row_count", "column_count")


def with_audit(state: State, sample: DataFrame, settings: Settings) -> State:
    what = "The audit sample"
    settings.plan.require(Operation.AUDIT)
    state = replace(state, predictor=replace(state.predictor, correction=None))
    cells, settings, counts = unobserved(state, sample, settings, what)
    if counts["rows"] > MAX_AUDIT:
        raise InputError(f"{what} has {counts['rows']:,} rows. Draw at most {MAX_AUDIT:,} of them.")
    ids = id_text(cells, settings.user_col), id_text(cells, settings.item_col)
    copies = cells.groupBy(*ids).count().toDF("user", "item", "count")
    repeated = Check(F.col("count") > 1, "a cell that is listed twice", "Keep one rating of each.")
    run_checks(copies, what, [repeated], ["user", "item"])

    def record(forecast: PairForecast) -> list[pa.Array]:
        return list(
            to_arrow({name: getattr(forecast, name).astype(float) for name in KEPT}).values()
        )

    estimate = pa.list_(pa.float64()) if state.labels else pa.float64()
    fields = [pa.field(name, estimate if name == "estimate" else pa.float64()) for name in KEPT]
    value = value_of(cells, settings.rating_col, state.labels)
    joined, recorded = map_forecasts(state, cells, settings, record, fields, value)
    scored = joined.select(recorded.alias("one"), hashed_draw(cells, settings), *ids)
    scored = scored.toDF("one", "draw", "user", "item")
    audit = AuditCells.of(
        from_arrow(to_table(scored.select("one.*", "draw", "user", "item")).sort_by("draw"))
    )
    facts = state.evidence.facts | {"audit": left_out(counts, len(audit.draw), what)}
    evidence = replace(state.evidence, facts=facts, audit=audit)
    return replace(state, evidence=evidence, predictor=audited(state.predictor, audit, settings))

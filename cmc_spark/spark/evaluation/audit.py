"""Scoring an audit sample, and calibrating a model on it."""

from dataclasses import replace

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.conformal.audit import AuditCells, audited
from cmc_spark.errors import InputError
from cmc_spark.local.checks import Check
from cmc_spark.local.evaluation.figures import cell_counts
from cmc_spark.local.scoring import PairForecast
from cmc_spark.matrix.arrow import from_arrow, to_arrow
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import to_table
from cmc_spark.spark.engine.checks import run_checks
from cmc_spark.spark.evaluation.truth import unobserved
from cmc_spark.spark.prepare.entries import hashed_draw, value_of
from cmc_spark.spark.prepare.ids import id_text
from cmc_spark.spark.score.pairs import RESULT, map_forecasts
from cmc_spark.spark.state import State

MAX_AUDIT = 1_000_000
KEPT = ("estimate", "scale", "odds", "group", "value", "user_count", "item_count")


def with_audit(state: State, sample: DataFrame, settings: Settings) -> State:
    what = "The audit sample"
    state.fit.plan(settings).require(Operation.AUDIT)
    fit = replace(state.fit, predictor=replace(state.fit.predictor, correction=None))
    state = replace(state, fit=fit)
    cells, settings, counts = unobserved(state, sample, settings, what)
    if counts[0] > MAX_AUDIT:
        raise InputError(f"{what} has {counts[0]:,} rows. Draw at most {MAX_AUDIT:,} of them.")
    ids = [*map(id_text, SIDES)]
    copies = cells.groupBy(*ids).count().toDF("user", "item", "count")
    repeated = Check(F.col("count") > 1, "a cell that is listed twice", "Keep one rating of each.")
    run_checks(copies, what, [repeated], ["user", "item"])

    def record(forecast: PairForecast) -> list[pa.Array]:
        return list(
            to_arrow({name: getattr(forecast, name).astype(float) for name in KEPT}).values()
        )

    estimate = pa.list_(pa.float64()) if fit.labels else pa.float64()
    fields = [pa.field(name, estimate if name == "estimate" else pa.float64()) for name in KEPT]
    value = value_of(cells, settings.rating_col, fit.labels)
    scored = map_forecasts(state, cells, settings, record, fields, inputs=[value])
    scored = scored.select(RESULT, hashed_draw(cells, settings), *ids).toDF(
        "forecast", "draw", *SIDES
    )
    audit = AuditCells.of(
        from_arrow(to_table(scored.select("forecast.*", "draw", *SIDES)).sort_by("draw"))
    )
    used = cell_counts(*counts, len(audit.draw), what)
    evidence = replace(fit.evidence, audit=audit).noting(audit=used)
    return replace(
        state,
        fit=replace(fit, evidence=evidence, predictor=audited(fit.predictor, audit, settings)),
    )

"""The missing cells that reach a bar: one pass counts their p-values, and another picks."""

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.conformal.curve import guarded_level
from cmc_spark.core.conformal.forecast import Forecast
from cmc_spark.core.conformal.outputs import output_arrays, output_fields
from cmc_spark.core.decisions.picks import Shortfalls
from cmc_spark.core.decisions.reference import like_missing, odds_of
from cmc_spark.core.discoveries import discovery_limit
from cmc_spark.core.matrix.arrow import to_numpy
from cmc_spark.core.plan import Operation
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import to_table
from cmc_spark.engine.columns import hidden
from cmc_spark.errors import InputError
from cmc_spark.stages.score.missing import map_missing
from cmc_spark.stages.state import State


def select_cells(state: State, settings: Settings, false_share: float) -> DataFrame:
    state.plan(settings).require(Operation.SELECTION)
    if (bar := settings.at_least) is None:
        raise InputError("Cells are picked for reaching a good rating. Name it with --at-least.")
    predictor, name = state.predictor, hidden("p_value")
    entries = like_missing(predictor, state.evidence)
    shortfalls = Shortfalls.of(predictor.lead(entries, bar), entries.value < bar, entries.odds)

    def p_values(forecast: Forecast) -> pa.Array:
        return pa.array(
            shortfalls.p_values(predictor.lead(forecast, bar), odds_of(predictor, forecast))
        )

    def outputs(forecast: Forecast) -> list[pa.Array]:
        return [*output_arrays(predictor.outputs(forecast, settings), []), p_values(forecast)]

    field = pa.field(name, pa.float64())
    counted_cells = (
        map_missing(state, settings, lambda one: [p_values(one)], [field]).groupBy(name).count()
    )
    rate = 1 - guarded_level(1 - false_share, settings.sensitivity)
    values, counts = map(to_numpy, to_table(counted_cells).columns)
    cells = map_missing(state, settings, outputs, [*output_fields(settings, []), field])
    return cells.where(F.col(name) <= discovery_limit(values, counts, rate)).drop(name)

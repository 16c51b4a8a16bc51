"""The missing cells that reach a bar: one pass counts them by their lead, and another picks."""

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from cmc_spark.core.conformal.forecast import Forecast
from cmc_spark.core.conformal.outputs import output_arrays, output_fields
from cmc_spark.core.decisions.picks import Ladder
from cmc_spark.core.decisions.reference import like_missing, odds_of
from cmc_spark.core.matrix.arrow import to_numpy
from cmc_spark.core.matrix.records import Array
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
    predictor, name = state.predictor, hidden("pick")
    entries = like_missing(predictor, state.evidence)
    ladder = Ladder.of(predictor.lead(entries, bar), entries.value < bar, entries.odds)

    def step(forecast: Forecast) -> Array:
        return ladder.step(predictor.lead(forecast, bar))

    steps = map_missing(
        state, settings, lambda one: [pa.array(step(one))], [pa.field(name, pa.int64())]
    )
    found, counts = map(to_numpy, to_table(steps.groupBy(name).count()).columns)
    cells = np.bincount(found, counts, len(ladder.bad_above))
    largest = ladder.largest_odds(cells, false_share, settings.sensitivity)

    def outputs(forecast: Forecast) -> list[pa.Array]:
        is_picked = odds_of(predictor, forecast) <= largest[step(forecast)]
        return [*output_arrays(predictor.outputs(forecast, settings), []), pa.array(is_picked)]

    fields = [*output_fields(settings, []), pa.field(name, pa.bool_())]
    return map_missing(state, settings, outputs, fields).where(name).drop(name)

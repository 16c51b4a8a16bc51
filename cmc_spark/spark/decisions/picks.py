"""The missing cells that reach a bar: one pass counts their p-values, and another picks."""

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.conformal.forecast import Forecast
from cmc_spark.conformal.outputs import output_arrays, output_fields
from cmc_spark.local.decisions import Picker
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import to_table
from cmc_spark.spark.engine.columns import hidden
from cmc_spark.spark.lists.rules import not_excluded
from cmc_spark.spark.score.grid import Ids
from cmc_spark.spark.score.missing import map_missing
from cmc_spark.spark.state import State


def select_cells(state: State, settings: Settings, false_share: float, exclude: Ids) -> DataFrame:
    kept = not_excluded(state, settings, exclude)
    picker, field = Picker.of(state.fit, settings), pa.field(hidden("p_value"), pa.float64())

    def p_values(cells: Forecast) -> list[pa.Array]:
        return [pa.array(picker.p_values(cells))]

    def outputs(cells: Forecast) -> list[pa.Array]:
        return output_arrays(picker.predictor.outputs(cells, settings), []) + p_values(cells)

    by_value = kept(map_missing(state, settings, p_values, [field])).groupBy(field.name).count()
    values, counts = map(to_numpy, to_table(by_value).columns)
    cells = kept(map_missing(state, settings, outputs, [*output_fields(settings, []), field]))
    limit = picker.limit(values, counts, false_share)
    return cells.where(F.col(field.name) <= limit).drop(field.name)

"""Vectors whose dot product is the estimate, as ALS's `userFactors` and `itemFactors`."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import from_arrow_schema

from cmc_spark.core.matrix.arrow import NOT_PARAMETERS, from_arrow, to_arrow
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.plan import Operation
from cmc_spark.core.ranking.linear import Linear
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import Batches
from cmc_spark.stages.score.grid import id_type
from cmc_spark.stages.state import State


def factor_table(state: State, settings: Settings, side: str) -> DataFrame:
    tables, predictor = state.tables, state.predictor
    state.plan(settings).require(Operation.FACTORS)
    is_rows = tables.orientation.is_rows(side)
    table = tables.side_frame(side)
    schema = pa.schema({"id": id_type(table), "features": pa.list_(pa.float32())})

    nonnegative = state.newcomers and state.newcomers.nonnegative
    origin = nonnegative.origins[side] if nonnegative and not predictor.correction else None
    dead = max((settings.max_rank or 0) - tables.columns["factors"].shape[1], 0)

    def convert(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in (batch for batch in batches if batch.num_rows):
            part = Linear.of(predictor, from_arrow(batch, NOT_PARAMETERS), is_rows)
            vectors = _features(part, origin, dead)
            features = to_arrow({"features": vectors.astype(np.float32)})["features"]
            yield pa.record_batch([batch.column("id"), features], schema=schema)

    return table.mapInArrow(convert, from_arrow_schema(schema))


def _features(side: Linear, origin: Array | None, dead: int) -> Array:
    """Return the vectors with zeros for the `dead` factors, or the non-negative ones."""
    if origin is not None:
        return np.maximum(side.factors + origin, 0)
    return np.insert(side.vectors, [-2] * dead, 0, axis=1)

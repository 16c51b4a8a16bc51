"""The most promising part of a long catalogue, and a ceiling on what the rest can offer."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.matrix.arrow import NOT_PARAMETERS, from_arrow
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.collection import add_up
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.ranking.linear import Linear
from cmc_spark.core.ranking.ranking import Ceiling, typical_norm
from cmc_spark.core.ranking.relevance import Criterion
from cmc_spark.engine.arrow import Batches, to_table
from cmc_spark.engine.transport import CHUNKS, encode, fetch
from cmc_spark.stages.prepare import layout
from cmc_spark.stages.score.grid import ColumnSlice
from cmc_spark.stages.state import State

SAMPLE_SIZE = 20_000


@dataclass(frozen=True)
class Head:
    columns: ColumnSlice
    rest: Ceiling

    def settles(self, rows: Linear, floor: Array) -> Array:
        """Tell whether each row's list from the head is its list from all columns."""
        return self.rest.over(rows.bias, rows.norms) < floor


def _sampled(table: DataFrame, size: int) -> Parameters:
    drawn = table.where(F.pmod(F.xxhash64("id"), F.lit(size // SAMPLE_SIZE + 1)) == 0)
    return from_arrow(to_table(drawn.drop(*NOT_PARAMETERS)))


def head_of(state: State, criterion: Criterion) -> Head:
    """Return the head of all columns, for a criterion that has a ceiling or not."""
    if (key := ("head", criterion.is_by_interest, bool(criterion.neighbours))) not in state.found:
        state.found[key] = _find_head(state, criterion)
    return state.found[key]


def _find_head(state: State, criterion: Criterion) -> Head:
    rows, columns = state.tables.rows, state.tables.long_columns
    assert columns is not None
    typical = typical_norm(criterion.linear(_sampled(rows, state.sizes["users"]), True))
    sample = criterion.linear(_sampled(columns, state.sizes["items"]), False)
    share = min(layout.WHOLE_COLUMNS / state.sizes["items"], 1) / 2
    least = np.quantile(sample.bias + typical * sample.norms, 1 - share)

    def divide(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in (batch for batch in batches if batch.num_rows):
            side = criterion.linear(parameters := from_arrow(batch, NOT_PARAMETERS), False)
            is_head = side.bias + typical * (norms := side.norms) > least
            # No ceiling holds for what the neighbours lend.
            is_head |= parameters["place"] > 0 if criterion.neighbours else False
            rest = Ceiling.of(side.bias[~is_head], norms[~is_head], typical)
            yield from encode(batch["index"][0].as_py(), ([batch.filter(is_head)], rest))

    head, rest = add_up(fetch(columns.mapInArrow(divide, CHUNKS)))
    return Head(ColumnSlice.of(pa.Table.from_batches(head)), rest)

"""The most promising part of a long catalogue, and a ceiling on what the rest can offer.

Without it, every user would be sent to every tile of the items.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.local.lists.linear import Linear
from cmc_spark.local.lists.ranker import Ranker
from cmc_spark.local.lists.ranking import Ceiling, positions, typical_norm
from cmc_spark.local.lists.relevance import Criterion
from cmc_spark.local.lists.screening import Ranked
from cmc_spark.local.saving.tables import ShortSide, id_table
from cmc_spark.local.tables import IdTable
from cmc_spark.matrix.records import Array
from cmc_spark.spark.engine.arrow import to_table
from cmc_spark.spark.engine.transport import total
from cmc_spark.spark.prepare import layout
from cmc_spark.spark.state import State

SAMPLE_SIZE = 20_000


@dataclass(frozen=True)
class Head:
    items: ShortSide
    rest: Ceiling

    def settles(self, ranker: Ranker, users: IdTable, lists: Ranked) -> Array:
        """Tell whether each user's list from the head is its list from all items."""
        floor, last = np.full(len(users), -np.inf), lists[positions(lists) == ranker.k]
        floor[last.query] = last.relevance
        linear = ranker.criterion.linear(users.parameters, True)
        return self.rest.over(linear.bias, linear.norms) < floor


def _sampled(state: State, criterion: Criterion, side: str) -> Linear:
    is_drawn = F.pmod(F.xxhash64("id"), F.lit(state.fit.n_ids(side) // SAMPLE_SIZE + 1)) == 0
    table = id_table(to_table(state.tables.side_frame(side).where(is_drawn)))
    return criterion.linear(table.parameters, side == "user")


def _find_head(state: State, criterion: Criterion) -> Head:
    typical = typical_norm(_sampled(state, criterion, "user"))
    sample = _sampled(state, criterion, "item")
    share = min(layout.WHOLE_COLUMNS / state.fit.sizes["items"], 1) / 2
    least = np.quantile(sample.bias + typical * sample.norms, 1 - share)

    def divide(items: pa.Table) -> tuple[list[pa.Table], Ceiling]:
        linear = criterion.linear(parameters := id_table(items).parameters, False)
        is_head = linear.bias + typical * linear.norms > least
        # No ceiling holds for the item-item scores.
        is_head |= parameters["place"] > 0 if criterion.neighbours else False
        return [items.filter(is_head)], Ceiling.of(
            linear.bias[~is_head], linear.norms[~is_head], typical
        )

    head, rest = cast(tuple, total(cast(DataFrame, state.tables.spread), divide))
    return Head(ShortSide.of("item", pa.concat_tables(head), state.tables.widths), rest)


def head_of(state: State, criterion: Criterion) -> Head:
    key = "head", criterion.is_by_interest, bool(criterion.neighbours)
    return state.fit.memo.get(key, lambda: _find_head(state, criterion))

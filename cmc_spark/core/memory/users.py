"""Giving users all their ratings anew, with the items frozen."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cmc_spark.core.conformal.predictor import forecast_pairs
from cmc_spark.core.matrix.arrow import to_numpy, whole
from cmc_spark.core.matrix.block import Block, pack
from cmc_spark.core.matrix.cells import Parameters, concatenate, select
from cmc_spark.core.matrix.records import Entries, Pairs
from cmc_spark.core.memory.excerpt import Excerpt, cell_keys
from cmc_spark.core.memory.given import placed
from cmc_spark.core.saving import FittedParts


def _held_again(excerpt: Excerpt, entries: Entries) -> Entries:
    """Let a calibration rating that is given again calibrate again, and all others train."""
    held, is_known = excerpt.held, entries.column >= 0
    at = np.full(len(is_known), -1)
    asked = cell_keys(excerpt.cells(entries.row[is_known], entries.column[is_known]))
    at[is_known] = pd.Index(cell_keys(Pairs(held["row"], held["column"]))).get_indexer(asked)
    value, odds = (np.append(held[name], np.nan)[at] for name in ("value", "odds"))
    return replace(entries, draw=1.0 * (value == entries.value), probability=1 / (1 + odds))


def _calibration_of(
    parts: FittedParts, block: Block, users: Parameters, items: Parameters
) -> Parameters:
    held, turn = block.calibration, parts.orientation.to_matrix
    pairs = Pairs(*turn(held.row, held.column), probability=held.probability)
    forecast = forecast_pairs(replace(parts.predictor, correction=None), *turn(users, items), pairs)
    return vars(forecast) | {"value": held.value}


def with_users(
    parts: FittedParts, excerpt: Excerpt, table: pa.Table, n_known: int
) -> tuple[Excerpt, Counter]:
    """Return the excerpt with these users inferred afresh, and what that changed.

    The excerpt has all the users. The model had its first `n_known` ones.
    """
    assert parts.newcomers is not None
    entries = _held_again(excerpt, placed(excerpt, table))
    users, user = np.unique(entries.row, return_inverse=True)
    ids = whole(table["item"]).dictionary_encode()
    items = excerpt.sides["item"].positions(ids.dictionary)
    rows = {"position": users, "listed": np.zeros(len(users), bool)}
    block = pack(replace(entries, row=user, column=to_numpy(ids.indices)), rows, len(items), 0.5)
    at, of_items = block.rows["position"], excerpt.sides["item"].at(items)
    inferred = excerpt.sides["user"].at(at) | parts.newcomers.parameters(
        block, of_items, at < n_known
    )
    cells = excerpt.cells(at[block.calibration.row], items[block.calibration.column])
    again = _calibration_of(parts, block, inferred, of_items) | {
        "row": cells.row,
        "column": cells.column,
    }
    held = excerpt.held
    held = select(held, ~np.isin(excerpt.user_of(Pairs(held["row"], held["column"])), users))
    raters, known = excerpt.user_of(excerpt.rated), entries[entries.column >= 0]
    is_replaced, size = np.isin(raters, users), len(excerpt.sides["user"])
    before, after = (np.bincount(one, minlength=size) for one in (raters[is_replaced], entries.row))
    changes = Counter(
        users_added=int((users >= n_known).sum()),
        users_replaced=int((users < n_known).sum()),
        users_shortened=int((after < before).sum()),
        ratings=len(entries.row),
        ratings_replaced=int(before.sum()),
        ratings_of_unknown_items=len(entries.row) - len(known.row),
    )
    excerpt = replace(excerpt, rated=excerpt.rated[~is_replaced], held=concatenate([held, again]))
    return excerpt.with_parameters("user", at, inferred).with_rated(
        known.row, known.column
    ), changes

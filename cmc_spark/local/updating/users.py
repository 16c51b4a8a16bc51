"""Giving users all their ratings anew, with the items frozen."""

from collections import Counter
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.conformal.predictor import forecast_pairs
from cmc_spark.errors import InputError
from cmc_spark.fitting.fold_in import FoldIn
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import Held, Tables
from cmc_spark.local.updating.notes import range_figures, warn_of_users
from cmc_spark.local.updating.store import AnyStore, GivenRatings, Store
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.duplicates import one_per_cell
from cmc_spark.matrix.records import SIDES, Array, Ratings
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings


def _held_again(held: Held, ratings: Ratings) -> tuple[Array, Array]:
    """Tell which ratings are calibration ratings given again, and their odds as they were."""
    held = held[np.isin(held.user, ratings.user) & (held.item >= 0)]
    at = np.where(ratings.item < 0, -1, pd.Index(held.keys).get_indexer(ratings.keys))
    value, odds = (np.append(array, np.nan)[at] for array in (held.value, held.odds))
    return value == ratings.value, odds


def folded_in(fit: Fit, tables: Tables, table: pa.Table) -> tuple[Tables, Counter]:
    """Return the tables with these ratings' users inferred afresh, and what that changed."""
    n_known = len(tables.users)
    tables = tables.with_table("user", tables.users.including(pc.unique(table["user"])))
    ratings, rated_items = tables.located(table), whole(table["item"]).dictionary_encode()
    is_held, odds = _held_again(tables.held, ratings)
    users, row = np.unique(ratings.user, return_inverse=True)
    own = replace(ratings, user=row, item=to_numpy(rated_items.indices), probability=1 / (1 + odds))

    items = tables.items.at(tables.items.positions(rated_items.dictionary))
    is_split = np.bincount(row[is_held], minlength=len(users)) > 0
    fold_in = cast(FoldIn, fit.fold_in)
    inferred = fold_in.users(
        (tables.users.at(users), items), own[~is_held], users < n_known, is_split
    )

    forecast = forecast_pairs(
        replace(fit.predictor, correction=None), inferred, items, own[is_held]
    )
    held = Held.of(ratings[is_held].arrays() | vars(forecast))
    others = tables.with_cells(lambda cells: cells[~np.isin(cells.user, users)])
    owners = tables.rated.user[tables.rated.user >= 0]
    before = np.bincount(owners, minlength=len(tables.users))[users]
    of_known_items = ratings[ratings.item >= 0]
    changes = Counter(
        users_added=int((users >= n_known).sum()),
        users_replaced=int((users < n_known).sum()),
        users_shortened=int((np.bincount(row) < before).sum()),
        ratings=len(row),
        ratings_replaced=int(before.sum()),
        ratings_of_unknown_items=len(row) - len(of_known_items.user),
    )
    changed = Tables(
        tables.users.updated(users, inferred),
        tables.items,
        others.with_rated(of_known_items),
        Held.joined([others.held, held]),
    )
    return changed, changes


def with_history(store: Store, table: pa.Table, settings: Settings) -> pa.Table:
    """Return some ratings with those that their users gave before. A new rating of a cell wins."""
    known, _ = store.checked_out(
        pc.unique(table["user"]), pc.unique(table["item"]), with_rated_items=True
    )
    if np.isnan(known.rated.value).any():
        raise InputError(
            "This model was saved without its ratings' values, so nothing can be added to a known "
            "user's. Fit it again, or give all of the user's ratings without `append`."
        )
    history = known.rated_cells()
    if settings.duplicate_rule != "sum":
        history = history.filter(~known.holds(known.located(table), known.rated))
    if "weight" in table.column_names:
        history = history.append_column("weight", pa.array(np.ones(history.num_rows)))
    ids = {side: pa.string() for side in SIDES}
    schema = pa.schema({field.name: field.type for field in table.schema} | ids)
    return pa.concat_tables([history.select(schema.names).cast(schema), table.cast(schema)])


def with_users(
    fit: Fit, store: AnyStore, given: GivenRatings, settings: Settings
) -> tuple[AnyStore, dict]:
    """Return the tables with further users, or with known ones replaced, and the update's note."""
    fit.plan(settings).require(Operation.NEW_USERS)
    changes, values = Counter[str](), []
    for part in given.parts:
        table, n_merged = one_per_cell(part, settings)
        users, items = pc.unique(table["user"]), pc.unique(table["item"])
        tables, put_back = store.checked_out(users, items, with_rated_items=True)
        tables, of_part = folded_in(fit, tables, table)
        store = put_back(tables)
        changes.update(of_part, duplicates_merged=n_merged)
        values.append(to_numpy(part["value"]))
    update = {**changes, "empty_ratings": given.n_empty}
    update |= range_figures(values, fit.predictor.training_range)
    warn_of_users(update, fit, settings)
    return store, update

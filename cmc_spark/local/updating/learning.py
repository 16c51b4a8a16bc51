"""Learning from a period's ratings, at a cost that follows their number."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.fitting.fold_in import FoldIn, Sides
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import Tables
from cmc_spark.local.updating.batch import Batch
from cmc_spark.matrix.records import Array, Ratings
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.interest.trend import with_arrivals


@dataclass(frozen=True)
class _Touched:
    """The users and items of some ratings, among which the ratings are numbered anew."""

    tables: Tables
    at_users: Array
    at_items: Array
    ratings: Ratings

    @classmethod
    def of(cls, tables: Tables, ratings: Ratings) -> "_Touched":
        at_users, user = np.unique(ratings.user, return_inverse=True)
        at_items, item = np.unique(ratings.item, return_inverse=True)
        return cls(tables, at_users, at_items, replace(ratings, user=user, item=item))

    @property
    def sides(self) -> Sides:
        return self.tables.users.at(self.at_users), self.tables.items.at(self.at_items)

    def updated(self, sides: Sides) -> Tables:
        users = self.tables.users.updated(self.at_users, sides[0])
        items = self.tables.items.updated(self.at_items, sides[1])
        return replace(self.tables, users=users, items=items)


def _with_trend(tables: Tables, events: Ratings, horizon: float) -> Tables:
    touched = _Touched.of(tables, events)
    time = cast(Array, events.time)
    return touched.updated(
        ({}, with_arrivals(touched.sides[1], touched.ratings.item, time, horizon))
    )


def _with_range(fit: Fit, values: Array) -> Fit:
    if fit.predictor.training_range is None:
        return fit
    ends = np.append(values, fit.predictor.training_range)
    predictor = replace(fit.predictor, training_range=(float(ends.min()), float(ends.max())))
    return replace(fit, predictor=predictor)


def _with_values(tables: Tables, batch: Batch, held_at: Array) -> Tables:
    """Store a batch's values. A calibration rating that has changed is one no longer."""
    ratings, is_changed = batch.ratings, ~batch.is_new
    value = tables.rated.value.copy()
    value[batch.stored_at[is_changed]] = ratings.value[is_changed]
    tables = replace(tables, rated=replace(tables.rated, value=value))
    if (held_at >= 0).any():
        is_kept = ~np.isin(np.arange(len(tables.held.user)), held_at)
        tables = replace(tables, held=tables.held[is_kept])
    return replace(tables, rated=tables.with_rated(ratings[batch.is_new]))


def learned(fit: Fit, tables: Tables, batch: Batch, settings: Settings) -> tuple[Fit, Tables]:
    """Learn from a batch, and store its values. The tables have its ids."""
    fold_in, timeline = cast(FoldIn, fit.fold_in), cast(Timeline, fit.timeline)
    ratings, is_sound, least = batch.ratings, ~batch.is_wild, settings.plan.least_sign
    former = np.append(tables.rated.value, np.nan)[batch.stored_at]
    held_at = tables.find(tables.held, ratings)
    low, high = np.array(fit.predictor.training_range or (-np.inf, np.inf), np.float32)
    # The model never learned a value that was held out, wild, or no sign of interest.
    was_learned = (held_at < 0) & (low <= former) & (former <= high) & (former > least)

    if (is_first := is_sound & ~was_learned).any():
        touched = _Touched.of(tables, ratings[is_first])
        fold_in, sides = fold_in.learned(touched.sides, touched.ratings)
        tables = touched.updated(sides)
    if (is_revision := is_sound & was_learned).any():
        touched = _Touched.of(tables, ratings[is_revision])
        sides = fold_in.revised(touched.sides, touched.ratings, former[is_revision])
        tables = touched.updated(sides)
    if timeline.horizon and ratings.time is not None:
        is_sign = is_sound & (ratings.value > least)
        is_event = is_sign & (batch.is_new | (settings.duplicate_rule == "sum"))
        tables = _with_trend(tables, ratings[is_event], timeline.horizon)
        timeline = timeline.with_events(ratings.time, is_event, int(np.sum(is_sign & is_first)))

    fit = _with_range(replace(fit, fold_in=fold_in, timeline=timeline), ratings.value[is_sound])
    return fit, _with_values(tables, batch, held_at)

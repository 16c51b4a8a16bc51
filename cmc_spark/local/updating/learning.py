"""Learning from a period's ratings, at a cost that follows their number."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from cmc_spark.conformal.scores import Logarithmic
from cmc_spark.conformal.timeline import Timeline
from cmc_spark.fitting.fold_in import FoldIn
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import Tables
from cmc_spark.local.updating.batch import Batch
from cmc_spark.matrix.cells import Cells, Parameters
from cmc_spark.matrix.records import Array, Pairs, Ratings
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.interest.factors import CONFIDENCE, with_further_cells
from cmc_spark.solvers.interest.neighbours import history_of
from cmc_spark.solvers.interest.trend import with_arrivals
from cmc_spark.solvers.units import safe_log


def _with_interest(
    fit: Fit, users: Parameters, items: Parameters, entries: Ratings
) -> tuple[Fit, Parameters, Parameters]:
    """Move the users' and then the items' interest factors, and keep both sides' Gram matrices."""
    fold_in, timeline = cast(FoldIn, fit.fold_in), cast(Timeline, fit.timeline)
    if (solver := fold_in.implicit or fold_in.interest) is None:
        return fit, users, items
    name, confidence, is_liked = "interest", np.full(len(entries.value), CONFIDENCE), np.array(True)
    if fold_in.implicit:
        name, is_liked = "factors", entries.value > 0
        confidence = 1 + fold_in.implicit.alpha * np.abs(entries.value)
    # The fit left both sides with one Gram matrix.
    grams = [
        solver.gram if timeline.user_gram is None else np.array(timeline.user_gram),
        solver.gram,
    ]
    factors, ids = [users[name], items[name]], (entries.user, entries.item)
    for own in (0, 1):
        cells, before = Pairs(ids[own], ids[1 - own]), factors[own]
        factors[own] = with_further_cells(
            before, factors[1 - own], grams[1 - own], solver.ridge, cells, confidence, is_liked
        )
        grams[own] = grams[own] + factors[own].T @ factors[own] - before.T @ before
    role: dict[str, Any] = {
        "implicit" if fold_in.implicit else "interest": replace(solver, gram=grams[1])
    }
    fit = replace(
        fit,
        fold_in=replace(fold_in, **role),
        timeline=replace(timeline, user_gram=grams[0].tolist()),
    )
    return fit, users | {name: factors[0]}, items | {name: factors[1]}


def _with_signs(
    fit: Fit, users: Parameters, items: Parameters, signs: Ratings
) -> tuple[Parameters, Parameters]:
    """Count the entries that show interest, and enter them in histories and propensities."""
    is_new, fold_in = users["count"] == 0, cast(FoldIn, fit.fold_in)
    users, items = (
        table | {"count": table["count"] + np.bincount(ids, minlength=len(table["count"]))}
        for table, ids in ((users, signs.user), (items, signs.item))
    )
    if fold_in.n_places:
        place, size = items["place"][signs.item], len(users["count"])
        users["history"] = users["history"] | history_of(signs.user, place, size, fold_in.n_places)
    if fold_in.logits:
        found = {"logit": fold_in.logits.of(users["count"], np.zeros(len(is_new), bool))}
        found |= fold_in.interaction.of(users, found["logit"]) if fold_in.interaction else {}
        users |= {name: np.where(is_new, own.T, users[name].T).T for name, own in found.items()}
    return users, items


def _in_fitted_units(fit: Fit, cells: Cells, value: Array) -> Array:
    score, units = fit.predictor.score, fit.predictor.units
    value = safe_log(value, score.knee) if isinstance(score, Logarithmic) else value
    return (value - units.restore(cells, np.array(0.0))) / units.stretch(cells, np.array(1.0))


def _updated(
    tables: Tables,
    entries: Ratings,
    change: Callable[[Parameters, Parameters, Ratings], tuple[Parameters, Parameters]],
) -> Tables:
    """Change the parameters of some entries' ids, among which the entries are numbered anew."""
    if not len(entries.value):
        return tables
    (at_users, user), (at_items, item) = (
        np.unique(ids, return_inverse=True) for ids in (entries.user, entries.item)
    )
    users, items = change(
        tables.users.at(at_users), tables.items.at(at_items), replace(entries, user=user, item=item)
    )
    return replace(
        tables,
        users=tables.users.updated(at_users, users),
        items=tables.items.updated(at_items, items),
    )


def _with_first_ratings(
    fit: Fit, tables: Tables, entries: Ratings, settings: Settings
) -> tuple[Fit, Tables]:
    def learn(
        old_users: Parameters, old_items: Parameters, own: Ratings
    ) -> tuple[Parameters, Parameters]:
        nonlocal fit
        fit, users, items = _with_interest(fit, old_users, old_items, own)
        users, items = _with_signs(fit, users, items, own[own.value > settings.plan.least_sign])
        if not (fold_in := cast(FoldIn, fit.fold_in)).bayes:
            return users, items
        fitted = replace(
            own, value=_in_fitted_units(fit, Cells.at(old_users, old_items, own), own.value)
        )
        of_users, of_items = fold_in.posteriors((old_users, old_items), (users, items), fitted)
        return users | of_users, items | of_items

    tables = _updated(tables, entries, learn)
    return fit, tables


def _with_changes(fit: Fit, tables: Tables, entries: Ratings, old: Array) -> Tables:
    def revise(users: Parameters, items: Parameters, own: Ratings) -> tuple[Parameters, Parameters]:
        new, former = (
            _in_fitted_units(fit, Cells.at(users, items, own), value) for value in (own.value, old)
        )
        return cast(FoldIn, fit.fold_in).revised(users, items, replace(own, value=new - former))

    return _updated(tables, entries, revise) if cast(FoldIn, fit.fold_in).bayes else tables


def learned(fit: Fit, tables: Tables, batch: Batch, settings: Settings) -> tuple[Fit, Tables]:
    """Learn from a batch, and store its values. The tables have its ids."""
    ratings, timeline, predictor = batch.ratings, cast(Timeline, fit.timeline), fit.predictor
    stored, is_sound = np.append(tables.rated.value, np.float32("nan")), ~batch.is_wild
    old, held_at = stored[batch.stored_at].astype(float), tables.find(tables.held, ratings)
    low, high = np.array(predictor.training_range or (-np.inf, np.inf), np.float32)
    # The model never learned a value that was held out, wild, or no sign of interest.
    was_learned = (held_at < 0) & (low <= old) & (old <= high) & (old > settings.plan.least_sign)
    is_sign = is_sound & (ratings.value > settings.plan.least_sign)
    fit, tables = _with_first_ratings(fit, tables, ratings[is_sound & ~was_learned], settings)
    tables = _with_changes(
        fit, tables, ratings[is_sound & was_learned], old[is_sound & was_learned]
    )
    if (horizon := timeline.horizon) and ratings.time is not None:
        is_event = is_sign & (batch.is_new | (settings.duplicate_rule == "sum"))
        tables = _updated(
            tables,
            ratings[is_event],
            lambda users, items, own: (
                {},
                with_arrivals(items, own.item, cast(Array, own.time), horizon),
            ),
        )
        n_new_signs = int(np.sum(is_sign & ~was_learned))
        fit = replace(
            fit,
            timeline=cast(Timeline, fit.timeline).with_events(ratings.time, is_event, n_new_signs),
        )
    if predictor.training_range:
        ends = np.append(ratings.value[is_sound], predictor.training_range)
        fit = replace(
            fit, predictor=replace(predictor, training_range=(float(ends.min()), float(ends.max())))
        )
    stored[batch.stored_at] = ratings.value
    tables = replace(tables, rated=replace(tables.rated, value=stored[:-1]))
    held = (
        tables.held[~np.isin(np.arange(len(tables.held.user)), held_at)]
        if (held_at >= 0).any()
        else tables.held
    )
    return fit, replace(tables, rated=tables.with_rated(ratings[batch.is_new]), held=held)

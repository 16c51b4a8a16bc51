"""Learning from a period's ratings, at a cost that follows their number."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from cmc_spark.conformal.scores import Logarithmic
from cmc_spark.conformal.timeline import Timeline
from cmc_spark.fitting.fold_in import FoldIn
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import Tables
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
    """Count the entries that show interest, and enter them in the histories and the trend."""
    users, items = (
        table | {"count": table["count"] + np.bincount(ids, minlength=len(table["count"]))}
        for table, ids in ((users, signs.user), (items, signs.item))
    )
    fold_in, horizon = cast(FoldIn, fit.fold_in), cast(Timeline, fit.timeline).horizon
    if fold_in.n_places:
        place, size = items["place"][signs.item], len(users["count"])
        users["history"] = users["history"] | history_of(signs.user, place, size, fold_in.n_places)
    if horizon and signs.time is not None:
        items |= with_arrivals(items, signs.item, signs.time, horizon)
    return users, items


def _in_fitted_units(fit: Fit, cells: Cells, value: Array) -> Array:
    score, units = fit.predictor.score, fit.predictor.units
    value = safe_log(value, score.knee) if isinstance(score, Logarithmic) else value
    return (value - units.restore(cells, np.array(0.0))) / units.stretch(cells, np.array(1.0))


def learned(fit: Fit, tables: Tables, entries: Ratings, settings: Settings) -> tuple[Fit, Tables]:
    """Learn from entries that the model has not seen. The tables have their ids."""
    (at_users, user), (at_items, item) = (
        np.unique(ids, return_inverse=True) for ids in (entries.user, entries.item)
    )
    before = tables.users.at(at_users), tables.items.at(at_items)
    own = replace(entries, user=user, item=item)
    signs = own[own.value > settings.plan.least_sign]
    fit, users, items = _with_interest(fit, *before, own)
    users, items = _with_signs(fit, users, items, signs)
    if (fold_in := cast(FoldIn, fit.fold_in)).bayes:
        fitted = replace(own, value=_in_fitted_units(fit, Cells.at(*before, own), own.value))
        of_users, of_items = fold_in.posteriors(before, (users, items), fitted)
        users, items = users | of_users, items | of_items
    if signs.time is not None:
        fit = replace(fit, timeline=cast(Timeline, fit.timeline).with_arrivals(signs.time))
    return fit, Tables(
        tables.users.updated(at_users, users),
        tables.items.updated(at_items, items),
        tables.with_rated(entries),
        tables.held,
    )

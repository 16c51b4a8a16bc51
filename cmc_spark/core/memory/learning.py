"""Learning from a period's ratings, at a cost that follows their number."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from cmc_spark.core.completion.bayes.model import Bayes
from cmc_spark.core.completion.bayes.online import learn, with_moved_prior
from cmc_spark.core.completion.parameters import BayesParameters
from cmc_spark.core.completion.units import safe_log
from cmc_spark.core.conformal.scores import Logarithmic
from cmc_spark.core.interest.factors import CONFIDENCE, with_further_cells
from cmc_spark.core.interest.neighbours import history_of
from cmc_spark.core.interest.trend import with_arrivals
from cmc_spark.core.matrix.cells import Cells, Gathered, Parameters
from cmc_spark.core.matrix.records import Array, Entries, Pairs
from cmc_spark.core.memory.excerpt import Excerpt
from cmc_spark.core.saving import FittedParts, Parts
from cmc_spark.core.settings import Settings
from cmc_spark.core.timeline import Timeline
from cmc_spark.core.training.newcomers import Newcomers


def _with_interest(
    parts: Parts, users: Parameters, items: Parameters, entries: Entries
) -> tuple[Parts, Parameters, Parameters]:
    """Move the users' and then the items' interest factors, and keep both sides' Gram matrices."""
    newcomers, timeline = cast(Newcomers, parts.newcomers), cast(Timeline, parts.timeline)
    if (fit := newcomers.implicit or newcomers.interest) is None:
        return parts, users, items
    name, confidence, is_liked = "interest", np.full(len(entries.value), CONFIDENCE), np.array(True)
    if newcomers.implicit:
        name, is_liked = "factors", entries.value > 0
        confidence = 1 + newcomers.implicit.alpha * np.abs(entries.value)
    # The fit left both sides with one Gram matrix.
    grams = [fit.gram if timeline.user_gram is None else np.array(timeline.user_gram), fit.gram]
    factors, ids = [users[name], items[name]], (entries.row, entries.column)
    for own in (0, 1):
        cells, before = Pairs(ids[own], ids[1 - own]), factors[own]
        factors[own] = with_further_cells(
            before, factors[1 - own], grams[1 - own], fit.ridge, cells, confidence, is_liked
        )
        grams[own] = grams[own] + factors[own].T @ factors[own] - before.T @ before
    role: dict[str, Any] = {
        "implicit" if newcomers.implicit else "interest": replace(fit, gram=grams[1])
    }
    parts = replace(
        parts,
        newcomers=replace(newcomers, **role),
        timeline=replace(timeline, user_gram=grams[0].tolist()),
    )
    return parts, users | {name: factors[0]}, items | {name: factors[1]}


def _with_signs(
    parts: FittedParts, users: Parameters, items: Parameters, signs: Entries
) -> tuple[Parameters, Parameters]:
    """Count the entries that show interest, and enter them in the histories and the trend."""
    users, items = (
        one | {"count": one["count"] + np.bincount(ids, minlength=len(one["count"]))}
        for one, ids in ((users, signs.row), (items, signs.column))
    )
    newcomers, horizon = cast(Newcomers, parts.newcomers), cast(Timeline, parts.timeline).horizon
    if newcomers.n_places:
        place, size = items["place"][signs.column], len(users["count"])
        users["history"] = users["history"] | history_of(signs.row, place, size, newcomers.n_places)
    if horizon and signs.time is not None:
        items |= with_arrivals(items, signs.column, signs.time, horizon)
    return users, items


def _in_fitted_units(
    parts: FittedParts, sides: tuple[Parameters, Parameters], entries: Entries
) -> Array:
    score, units = parts.predictor.score, parts.predictor.units
    value = safe_log(entries.value, score.knee) if isinstance(score, Logarithmic) else entries.value
    cells = Cells(Gathered(sides[0], entries.row), Gathered(sides[1], entries.column))
    return (value - units.restore(cells, np.array(0.0))) / units.stretch(cells, np.array(1.0))


def _posteriors(
    parts: FittedParts,
    fit: Bayes,
    before: tuple[Parameters, Parameters],
    after: tuple[Parameters, Parameters],
    entries: Entries,
) -> tuple[Parameters, Parameters]:
    """Return the users' and the items' parameters of the Bayesian model."""
    turn, parameters = parts.orientation.to_matrix, BayesParameters(fit)
    before, after, (row, column) = turn(*before), turn(*after), turn(entries.row, entries.column)
    entries = replace(entries, row=row, column=column)
    entries = replace(entries, value=_in_fitted_units(parts, before, entries))
    sides = [
        with_moved_prior(parameters.posterior(old, is_rows), prior, old, new)
        for old, new, prior, is_rows in zip(
            before, after, (fit.row_prior, fit.column_prior), (True, False), strict=True
        )
    ]
    rows, columns = learn(fit, sides, [one["count"] for one in before], entries)
    return turn(parameters.of(rows, True), parameters.of(columns, False))


def learned(
    parts: Parts, excerpt: Excerpt, entries: Entries, settings: Settings
) -> tuple[Parts, Excerpt]:
    """Learn from entries that are `placed` in the excerpt, and that the model has not seen."""
    (at_users, user), (at_items, item) = (
        np.unique(ids, return_inverse=True) for ids in (entries.row, entries.column)
    )
    before = excerpt.sides["user"].at(at_users), excerpt.sides["item"].at(at_items)
    own = replace(entries, row=user, column=item)
    signs = own[own.value > settings.plan.least_sign]
    parts, users, items = _with_interest(parts, *before, own)
    users, items = _with_signs(parts, users, items, signs)
    if fit := cast(Newcomers, parts.newcomers).bayes:
        of_users, of_items = _posteriors(parts, fit, before, (users, items), own)
        users, items = users | of_users, items | of_items
    if signs.time is not None:
        parts = replace(parts, timeline=cast(Timeline, parts.timeline).with_arrivals(signs.time))
    excerpt = excerpt.with_parameters("user", at_users, users).with_parameters(
        "item", at_items, items
    )
    return parts, excerpt.with_rated(entries.row, entries.column)

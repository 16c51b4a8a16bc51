"""A model that follows its arrivals: each batch is a period, which evaluates and teaches it."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.diagnostics.record import pooled
from cmc_spark.diagnostics.warnings import other_scale_advice
from cmc_spark.errors import InputError, counted
from cmc_spark.local.fit import Fit
from cmc_spark.local.ids import in_type
from cmc_spark.local.tables import Tables, as_text
from cmc_spark.local.updating.notes import range_figures, with_update
from cmc_spark.local.updating.periods import after_period, carried_on, tracking
from cmc_spark.local.updating.store import AnyWholeStore, GivenRatings
from cmc_spark.matrix.cells import members
from cmc_spark.matrix.duplicates import one_per_cell
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings

logger = logging.getLogger("cmc_spark")


def following(fit: Fit, store: AnyWholeStore, timeline: Timeline) -> tuple[Fit, AnyWholeStore]:
    """Return a model ready for its first period. Arrivals are not weighted, so the odds go."""
    if fit.evidence.audit is not None:
        logger.warning("The arrivals take the audit sample's place, in calibration and correction.")
    return tracking(fit, timeline), store.without("logit", "logit_factors")


def _including(tables: Tables, ids: dict[str, pa.Array], changes: Counter) -> Tables:
    for side in SIDES:
        known, grown = tables[side], tables[side].including(ids[side])
        if grown.ids.type != (kind := known.ids.type):
            odd = next(
                text for text in as_text(ids[side]) if in_type(pa.array([text]), kind).type != kind
            )
            raise InputError(
                f"The model's {side}s are of type {kind}, but the ratings have {odd!r:.60}. Write "
                "the ids as the fit's were, or fit again."
            )
        changes[f"{side}s_added"] += len(grown) - len(known)
        tables = tables.with_table(side, grown)
    return tables


def after_periods(
    fit: Fit,
    store: AnyWholeStore,
    given: GivenRatings,
    settings: Settings,
    ends: Sequence[float] = (),
) -> tuple[Fit, AnyWholeStore, dict]:
    """Take ratings as one period, or as one up to each of these times and one after.

    Those that the model has seen are skipped.
    """
    changes = Counter(users_added=0, items_added=0, ratings=0, duplicates_merged=0)
    earlier, values = cast(Timeline, fit.timeline).record, []
    training_range = fit.predictor.training_range
    for part in given.parts:
        ids = {side: pc.unique(part[side]) for side in SIDES}
        tables, put_back = store.checked_out(ids["user"], ids["item"], trending=fit.timeline)
        tables = _including(tables, ids, changes)
        table, n_merged = one_per_cell(
            part.filter(~tables.holds(tables.rated, tables.located(part))), settings
        )
        if not table.num_rows:
            continue
        changes.update(ratings=table.num_rows, duplicates_merged=n_merged)
        arrived = tables.located(table)
        arrived = arrived[np.argsort(arrived.keys)]
        values.append(arrived.value)
        period = (
            np.zeros(len(table), int)
            if arrived.time is None
            else np.searchsorted(ends, arrived.time)
        )
        for positions in members(period).values():
            fit, tables = after_period(fit, tables, arrived[positions], settings)
        store = put_back(tables)
    if len(values) > 1:
        timeline = cast(Timeline, fit.timeline)
        line = pooled(timeline.record[len(earlier) :])
        fit = replace(fit, timeline=replace(timeline, record=[*earlier, line]))
    has_widened = fit.predictor.training_range != training_range
    return fit, store, {**changes} | (range_figures(values, training_range) if has_widened else {})


def with_ratings(
    fit: Fit, store: AnyWholeStore, given: GivenRatings, settings: Settings
) -> tuple[Fit, AnyWholeStore]:
    started = (
        (fit, store) if fit.timeline or not given.n_ratings else following(fit, store, Timeline())
    )
    update: dict = dict.fromkeys(("users_added", "items_added", "ratings", "duplicates_merged"), 0)
    if given.n_ratings:
        after, changed, update = after_periods(*started, given, settings)
    n_seen = given.n_ratings - update["ratings"] - update["duplicates_merged"]
    update |= {"seen_ratings": n_seen, "empty_ratings": given.n_empty}
    if not update["ratings"]:
        logger.info("No rating has arrived, so the model stays as it is.")
        return with_update(fit, update, 0), store
    halved = replace(settings, confidence=(0.5,))
    if advice := other_scale_advice(update, fit.predictor.training_range, halved):
        raise InputError(advice)
    logger.info(
        "%s arrived; %s were seen before", counted(update["ratings"], "rating"), f"{n_seen:,}"
    )
    return with_update(after, update, update["ratings"]), changed


def with_record_of(
    fit: Fit, store: AnyWholeStore, previous: Fit, settings: Settings
) -> tuple[Fit, AnyWholeStore]:
    if previous.timeline is None:
        logger.info("The previous model has followed no period, so there is no record to carry on.")
        return fit, store
    fit.plan(settings).require(Operation.ARRIVALS)
    if fit.timeline is None:
        fit, store = following(fit, store, Timeline())
    return carried_on(fit, previous), store

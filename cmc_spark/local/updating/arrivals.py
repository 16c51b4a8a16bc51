"""A model that follows its arrivals: each update is a period, which evaluates and teaches it."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import cast

import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.diagnostics.warnings import night_warnings
from cmc_spark.errors import InputError, counted, in_callers_words
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import Tables
from cmc_spark.local.updating.batch import Batch, including
from cmc_spark.local.updating.learning import learned
from cmc_spark.local.updating.notes import with_update
from cmc_spark.local.updating.periods import Outcome, closed, recording
from cmc_spark.local.updating.store import AnyStore, GivenRatings, Store
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings

logger = logging.getLogger("cmc_spark")

COUNTS = (
    "users_added",
    "items_added",
    "ratings",
    "ratings_changed",
    "wild_ratings",
    "duplicates_merged",
)


def _checked_out(
    store: AnyStore, part: pa.Table, trending: Timeline | None = None
) -> tuple[Tables, Callable[[Tables], AnyStore]]:
    return store.checked_out(pc.unique(part["user"]), pc.unique(part["item"]), trending=trending)


def _outcome(
    fit: Fit, tables: Tables, batch: Batch, settings: Settings, is_first: bool
) -> list[Outcome]:
    """Evaluate a part's new ratings. A part is a large random sample, so one serves the lists."""
    if not (is_new := batch.is_new).any():
        return []
    return [
        Outcome.of(fit, tables, batch.ratings[is_new], batch.is_wild[is_new], settings, is_first)
    ]


def after_period(
    served: Fit, store: AnyStore, parts: Iterable[pa.Table], settings: Settings
) -> tuple[Fit, AnyStore, dict]:
    """Evaluate the model as it stands on every part of a period, and learn from them all."""
    fit, changed, outcomes = served, store, list[Outcome]()
    counts, examples = Counter(dict.fromkeys(COUNTS, 0)), list[list]()
    for part in parts:
        known, put_back = _checked_out(store, part, None if outcomes else served.timeline)
        batch = Batch.of(served, tables := including(known, part), part, settings)
        counts.update(batch.counts)
        if not len(batch.stored_at):
            continue
        outcomes += _outcome(served, tables, batch, settings, not outcomes)
        examples += batch.wild_examples(tables)
        if changed is not store:
            known, put_back = _checked_out(changed, part)
            batch = Batch.of(served, tables := including(known, part), part, settings)
        counts.update(
            users_added=len(tables.users) - len(known.users),
            items_added=len(tables.items) - len(known.items),
        )
        fit, tables = learned(fit, tables, batch, settings)
        changed = put_back(tables)
    fit = closed(fit, outcomes, settings) if outcomes else fit
    return fit, changed, {**counts, "wild_examples": examples}


def with_ratings(
    fit: Fit, store: AnyStore, given: GivenRatings, settings: Settings
) -> tuple[Fit, AnyStore]:
    served = fit if fit.timeline else recording(fit, Timeline())
    after, store, update = after_period(served, store, given.parts, settings)
    n_news = update["ratings"] + update["ratings_changed"]
    n_seen = given.n_ratings - n_news - update["duplicates_merged"]
    update |= {
        "seen_ratings": n_seen,
        "empty_ratings": given.n_empty,
        "future_times": given.n_future,
    }
    if not n_news:
        logger.info("No rating has arrived, so the model stays as it is.")
        return with_update(fit, update, 0), store
    arrived = counted(update["ratings"], "rating")
    logger.info(
        "%s arrived, %s changed, and %s were seen before",
        arrived,
        f"{update['ratings_changed']:,}",
        f"{n_seen:,}",
    )
    after = with_update(after, update, update["ratings"])
    for _, message in night_warnings(update, cast(Timeline, after.timeline).record):
        logger.warning(in_callers_words(message))
    return after, store


def _after_last_night(previous: Fit, store: Store, given: GivenRatings, settings: Settings) -> Fit:
    """Return the replaced model once it has been evaluated on what only its successor has seen."""
    outcomes: list[Outcome] = []
    try:
        for part in given.parts:
            tables = including(_checked_out(store, part, previous.timeline)[0], part)
            part = part.filter(~tables.holds(tables.rated, tables.located(part)))
            outcomes += _outcome(
                previous, tables, Batch.of(previous, tables, part, settings), settings, not outcomes
            )
    except InputError as error:
        logger.warning("The previous model is not evaluated on the latest ratings. %s", error)
        return previous
    return closed(previous, outcomes, settings) if outcomes else previous


def with_record_of(
    fit: Fit, previous: Fit, store: Store, rated: Callable[[], GivenRatings], settings: Settings
) -> Fit:
    """Return a refit with the record and the trackers of the model that it replaces.

    `store` has that model's tables, and `rated` gives at least the ratings that it lacks.
    """
    if previous.timeline is None:
        logger.info("The previous model has followed no period, so there is no record to carry on.")
        return fit
    fit.plan(settings).require(Operation.ARRIVALS)
    if bool(previous.fold_in and previous.fold_in.implicit) == settings.plan.has_ratings:
        raise InputError(
            "Only one of the two models is of implicit feedback. Leave out --previous."
        )
    fit = fit if fit.timeline else recording(fit, Timeline())
    timeline, earlier = cast(Timeline, fit.timeline), previous.timeline.record
    previous = _after_last_night(previous, store, rated(), settings)
    end = timeline.record[-1]["end"] if timeline.record else None
    latest = [
        line | {"end": end} for line in cast(Timeline, previous.timeline).record[len(earlier) :]
    ]
    trackers = fit.predictor.trackers and (previous.predictor.trackers or fit.predictor.trackers)
    predictor = replace(fit.predictor, trackers=trackers)
    return replace(fit, predictor=predictor, timeline=replace(timeline, record=[*earlier, *latest]))

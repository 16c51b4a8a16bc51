"""Sorting given ratings into the new, the changed, the wild and the seen."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.diagnostics.warnings import unrated_advice
from cmc_spark.errors import InputError
from cmc_spark.local.checks import FEW, FEW_SHARE
from cmc_spark.local.fit import Fit
from cmc_spark.local.ids import in_type
from cmc_spark.local.tables import Tables, as_text
from cmc_spark.matrix.duplicates import one_per_cell
from cmc_spark.matrix.records import SIDES, Array, Ratings
from cmc_spark.matrix.unrated import MIN_REPEATS, suspected_unrated
from cmc_spark.options.settings import Settings

# Values are stored in single precision.
SAME_VALUE = 1e-6


def including(tables: Tables, part: pa.Table) -> Tables:
    """Return the tables with a row for each id of some ratings."""
    for side in SIDES:
        ids = pc.unique(part[side])
        grown = tables[side].including(ids)
        if grown.ids.type != (kind := tables[side].ids.type):
            odd = next(
                text for text in as_text(ids) if in_type(pa.array([text]), kind).type != kind
            )
            raise InputError(
                f"The model's {side}s are of type {kind}, but the ratings have {odd!r:.60}. Write "
                "the ids as the fit's were, or fit again."
            )
        tables = tables.with_table(side, grown)
    return tables


def _are_few(is_odd: Array) -> bool:
    return is_odd.sum() <= max(FEW, FEW_SHARE * len(is_odd))


def wild_values(fit: Fit, value: Array, settings: Settings) -> Array:
    """Mark the values that cannot be ratings on the model's scale, unless they are many.

    They lie beyond the range by more than its length, or beyond an end on which ratings pile up.
    """
    if fit.predictor.training_range is None or not settings.plan.has_ratings:
        return np.zeros(len(value), bool)
    low, high = settings.declared_range or fit.predictor.training_range
    beyond = np.maximum(low - value, value - high)
    is_outside, is_far = beyond > 0, beyond > high - low
    if _are_few(is_outside):
        is_hard = [np.sum(fit.evidence.sample.value == end) >= MIN_REPEATS for end in (low, high)]
        return is_far | (is_outside & np.where(value < low, *is_hard))
    suspect = suspected_unrated(value)
    if suspect and not low <= suspect[0] <= high and (advice := unrated_advice(suspect, settings)):
        raise InputError(advice)
    if is_outside.mean() > 0.5 or not _are_few(is_far):
        raise InputError(
            f"The added ratings run from {value.min():g} to {value.max():g}, and "
            f"{is_outside.sum():,} of them lie outside the model's {low:g} to {high:g}. Bring "
            "them to the model's scale, or fit again."
        )
    return is_far


@dataclass(frozen=True)
class Batch:
    """One rating for each cell that is new or has another value, in the order of the cells."""

    ratings: Ratings
    stored_at: Array  # in the tables' `rated`; -1 for a new cell
    is_wild: Array
    counts: Counter

    @classmethod
    def of(cls, fit: Fit, tables: Tables, part: pa.Table, settings: Settings) -> "Batch":
        given, stored = tables.located(part), np.append(tables.rated.value, np.nan)
        at, now = tables.find(tables.rated, given), fit.timeline and fit.timeline.now
        is_summed = settings.duplicate_rule == "sum"
        is_seen = (at >= 0) & np.isnan(stored[at])
        if has_events := is_summed and now is not None and given.time is not None:
            is_seen |= (at >= 0) & (given.time <= now)
        table, n_merged = (
            one_per_cell(part.filter(~is_seen), settings) if not is_seen.all() else (part[:0], 0)
        )
        ratings = tables.located(table)
        ratings = ratings[np.argsort(ratings.keys)]
        old = stored[at := tables.find(tables.rated, ratings)]
        if is_summed:
            # Without times, only a larger sum shows that a pair has had further events.
            value = (
                ratings.value + np.nan_to_num(old) if has_events else np.fmax(ratings.value, old)
            )
            ratings = replace(ratings, value=value)
        is_news = ~np.isclose(ratings.value, old, SAME_VALUE, 0)
        ratings, at = ratings[is_news], at[is_news]
        is_wild = wild_values(fit, ratings.value, settings)
        counts = Counter(
            ratings=int(np.sum(at < 0)),
            ratings_changed=int(np.sum(at >= 0)),
            wild_ratings=int(is_wild.sum()),
            duplicates_merged=n_merged,
        )
        return cls(ratings, at, is_wild, counts)

    @property
    def is_new(self) -> Array:
        return self.stored_at < 0

    def wild_examples(self, tables: Tables) -> list[list]:
        """Return the user, the item and the value of the first few wild ratings."""
        wild = self.ratings[self.is_wild][:FEW]
        user, item = (as_text(tables[side].ids.take(wild.of_side(side))) for side in SIDES)
        return [list(cell) for cell in zip(user, item, wild.value.tolist(), strict=True)]

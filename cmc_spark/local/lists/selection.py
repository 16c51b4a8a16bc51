"""Calibration for cells that were chosen for being the best (Jin and Ren, 2024).

The calibration entries that count are those that would have been chosen had they been missing.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from cmc_spark.conformal.curve import effective_size
from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.diagnostics.metrics import binomial_interval
from cmc_spark.local.fit import Fit
from cmc_spark.local.lists.relevance import ROUNDING, Criterion
from cmc_spark.local.lists.request import TopKRequest
from cmc_spark.matrix.orientation import first
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.split import AMPLE_CALIBRATION

# With fewer equally weighted ratings, a 90% interval's coverage strays by over 6 points.
MIN_SELECTED_SIZE = 100
# The entries must bound this share of the cells that so many sampled queries are shown. The
# confidence is the usual one and not the model's, so that one calibration serves every level.
BOUNDED_SHARE, BOUNDED_CONFIDENCE, PROBED_QUERIES = 0.995, 0.9, 2_000
# Queries are sampled so that one process holds at most so many entries.
MAX_ENTRIES = 1_000_000
# So many comparisons cost about as much as starting a job, so the first search goes that deep.
CHEAP_COMPARISONS = 50_000_000
DEEPENING = 16
# Ranking by interest calibrates on many entries, at a high cost each. Where the queries of so many
# cells give such an effective size, the other queries are spared.
FIRST_CELLS, AMPLE_SELECTED_SIZE = 50_000_000, 1_000


class Contenders(NamedTuple):
    entries: RatedForecast
    ahead: Array  # the number of missing cells that each entry's list has before it
    searched_values: Array  # of all entries of the queries that were searched
    rare_odds: float = np.inf  # that BOUNDED_SHARE of the shown cells stay within, if that is known

    def within(self, length: int) -> "Contenders":
        is_within = self.ahead < length
        return Contenders(self.entries[is_within], self.ahead[is_within], self.searched_values)

    def recall(self, length: int, good: float) -> tuple[float, list[float]]:
        """Return the share of the good entries that lists would hold, and its 95% interval."""
        hits = int(np.sum(self.within(length).entries.value >= good))
        size = max(int(np.sum(self.searched_values >= good)), 1)
        return hits / size, binomial_interval(hits, size)


class Search(Protocol):
    """The lists of one request, in memory or on a cluster."""

    @property
    def request(self) -> TopKRequest: ...

    @property
    def criterion(self) -> Criterion: ...

    def contenders(self, limit: int, share: float) -> Contenders:
        """Return the entries of a sample of queries that fewer than `limit` cells come before."""

    def listed_odds(self, share: float) -> Array:
        """Return the odds of the cells that a sample of the queries are shown."""


def _rare(listed_odds: Array) -> float:
    return (
        float(np.quantile(listed_odds, BOUNDED_SHARE, method="higher")) if len(listed_odds) else 0
    )


def shortest_ample_list(ahead: Array, odds: Array, k: int, listed_odds: Array) -> int | None:
    """Return the least length from k whose calibration entries are worth MIN_SELECTED_SIZE.

    `ahead` counts the missing cells that each entry's list has before it. No rating is looked at.
    The entries must also outweigh nearly every cell that is shown, which is otherwise unbounded.
    """
    if not odds.any():
        return None
    order = np.argsort(ahead, kind="stable")
    lengths, weights = np.maximum(ahead[order] + 1, k), odds[order]
    totals = np.cumsum(weights)
    is_ample = totals**2 >= MIN_SELECTED_SIZE * np.cumsum(weights**2) * (1 - ROUNDING)
    is_ample &= totals >= BOUNDED_CONFIDENCE * (totals + _rare(listed_odds))
    found = lengths[is_ample & (weights > 0) & (np.diff(lengths, append=-1) != 0)]
    return int(found[0]) if len(found) else None


def contenders(fit: Fit, search: Search, limit: int) -> Contenders:
    """Return the calibration entries that lists of this length would have held."""
    sizes = fit.sizes
    most = min(MAX_ENTRIES / max(sizes["calibration"], 1), 1.0)
    share = FIRST_CELLS / (sizes["users"] * sizes["items"])
    if search.criterion.is_by_interest:
        # A sparse matrix has few entries in so many cells, and its lists skip most of them.
        share = max(share, AMPLE_CALIBRATION / max(sizes["calibration"], 1))
    if search.criterion.is_by_interest and share < most / 2:
        found = search.contenders(limit, share)
        if effective_size(found.within(int(search.request.k)).entries.odds) >= AMPLE_SELECTED_SIZE:
            return found
    return search.contenders(limit, most)


def _selected(fit: Fit, search: Search) -> tuple[Contenders, int | None]:
    k, sizes, settings = int(search.request.k), fit.sizes, search.criterion.settings
    if settings.top_k_intervals != "auto" or not settings.plan.has_ratings:
        return contenders(fit, search, k), k
    n_queries, n_candidates = first(search.request.side, sizes["users"], sizes["items"])
    limit = max(k, CHEAP_COMPARISONS // min(max(sizes["calibration"], 1), MAX_ENTRIES))
    # Lists by interest hold many entries, so a deeper search is seldom needed.
    limit = k if search.criterion.is_by_interest else limit
    can_be_ample = effective_size(fit.evidence.sample.odds) >= MIN_SELECTED_SIZE
    listed_odds = search.listed_odds(min(PROBED_QUERIES / n_queries, 1.0))
    while True:
        found = contenders(fit, search, limit)
        length = shortest_ample_list(found.ahead, found.entries.odds, k, listed_odds)
        if length or limit >= n_candidates or not can_be_ample:
            return found._replace(rare_odds=_rare(listed_odds)), length
        limit *= DEEPENING


def selected_entries(fit: Fit, search: Search) -> tuple[Contenders, int | None]:
    """Return the contenders, and the lists' length to calibrate for, or None for all cells.

    They are worked out once where every id is a candidate.
    """
    request, settings = search.request, search.criterion.settings
    if not request.is_plain:
        return _selected(fit, search)
    way = settings.top_k_intervals if search.criterion.has_ceiling else settings
    return fit.memo.get((replace(request, explains=False), way), lambda: _selected(fit, search))

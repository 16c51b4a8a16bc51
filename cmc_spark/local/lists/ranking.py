"""Each query's k best candidates, without scoring the candidates that a bound rules out.

Candidates come in the order of their ids, which breaks ties: the lower id is ranked higher.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmc_spark.local.lists.linear import Linear
from cmc_spark.local.lists.relevance import ROUNDING, Contest, margin
from cmc_spark.local.lists.screening import TILE_CELLS, Matches, Ranked, tiles
from cmc_spark.matrix.records import Array

# Candidates are met in stretches that double, the most promising first.
FIRST_STRETCH, LONGEST_STRETCH = 512, 4_096
FEW_QUERIES = 8
# The queries' norms at which a ceiling is worked out, as multiples of a typical one.
REACHES = np.append(0, np.geomspace(1 / 4, 64, 17))


@dataclass(frozen=True)
class Ceiling:
    """An upper bound on what a set of candidates gives a query, from u . v <= |u| |v|."""

    norms: Array
    heights: Array

    @classmethod
    def of(cls, bias: Array, norms: Array, typical: float) -> "Ceiling":
        at = REACHES * typical
        return cls(
            at,
            np.array(
                [(bias + at_side * norms).max(initial=-np.finfo(float).max) for at_side in at]
            ),
        )

    def __add__(self, other: "Ceiling") -> "Ceiling":
        return Ceiling(self.norms, np.maximum(self.heights, other.heights))

    def over(self, bias: Array, norms: Array) -> Array:
        # A maximum of lines is convex, so its chords lie above it.
        reach = bias + np.interp(norms, self.norms, self.heights, right=np.inf)
        return reach + ROUNDING * np.abs(reach)


def typical_norm(side: Linear) -> float:
    return float(np.sqrt(np.square(side.norms).mean())) + 1e-300


def _list_order(query: Array, relevance: Array, candidate: Array) -> Array:
    """Order by query, falling relevance and candidate. Packed sorts far outrun lexsort."""
    key = query * len(relevance) + np.unique(-relevance, return_inverse=True)[1]
    order = np.argsort(key)
    tie = np.cumsum(np.diff(key[order], prepend=0) > 0)
    return order[np.argsort(tie * (candidate.max(initial=0) + 1) + candidate[order], kind="stable")]


def positions(lists: Ranked) -> Array:
    """Return each cell's place in its list, from 1. The cells are in the lists' order."""
    counts = np.bincount(lists.query)
    return np.arange(1, len(lists.query) + 1) - np.repeat(np.cumsum(counts) - counts, counts)


def leading(found: Ranked, k: int) -> Ranked:
    ordered = found[_list_order(found.query, found.relevance, found.candidate)]
    return ordered[positions(ordered) <= k]


class _Stretch(NamedTuple):
    candidates: Array
    reach: Array  # for each query, a relevance that none of these candidates exceeds
    seen: Matches  # with the candidates numbered within the stretch

    def seen_by(self, is_active: Array) -> Matches:
        """Return the observed cells of the active queries, numbered among those."""
        seen = self.seen[is_active[self.seen.query]]
        return Matches((np.cumsum(is_active) - 1)[seen.query], seen.candidate)


def _stretches(contest: Contest, seen: Matches, length: int) -> Iterator[_Stretch]:
    mine, theirs, start = contest.of_queries, contest.of_candidates, 0
    if len(theirs.bias) <= length:
        yield _Stretch(np.arange(len(theirs.bias)), np.full(len(mine.bias), np.inf), seen)
        return
    typical = typical_norm(mine)
    lifted_queries, lifted = contest.has_item_item
    order = np.lexsort((-(theirs.bias + typical * theirs.norms), ~lifted))
    met_at = np.argsort(order).astype(np.int32).take(seen.candidate)
    while start < len(order):
        met, reach = order[start : start + length], np.full(len(mine.bias), np.inf)
        if contest.criterion.has_ceiling:
            ceiling = Ceiling.of(theirs.bias[met], theirs.norms[met], typical)
            reach = ceiling.over(mine.bias, mine.norms)
        reach[lifted_queries & lifted[met].any()] = np.inf
        inside = np.flatnonzero((met_at >= start) & (met_at < start + length))
        yield _Stretch(met, reach, Matches(seen.query[inside], met_at[inside] - start))
        start, length = start + length, max(min(2 * length, LONGEST_STRETCH), length)


def _entering(contest: Contest, stretch: _Stretch, k: int, last: Ranked) -> Iterator[Ranked]:
    """Yield the stretch's cells that come before the last one of their query's list."""
    is_active, met = stretch.reach >= last.relevance, stretch.candidates
    active = np.flatnonzero(is_active)
    item_item = contest.item_item(active, met)

    def exact(query: Array, candidate: Array) -> Array:
        known = None if item_item is None else item_item[query, candidate]
        return contest.exact(active[query], met[candidate], known)

    screen, seen = contest.screen(active, met, item_item), stretch.seen_by(is_active)
    for found in screen.above(last.relevance[active], k, seen, exact):
        cells = Ranked(active[found.query], met[found.candidate], found.relevance)
        kth = last[cells.query]
        yield cells[(cells.relevance > kth.relevance) | (cells.candidate < kth.candidate)]


def best(contest: Contest, seen: Matches, k: int) -> tuple[Ranked, Array]:
    """Return the lists in order, and each query's floor: the relevance of its k-th best.

    `seen` has the observed cells, by query.
    """
    size = len(contest.of_queries.bias)
    last = Ranked(np.arange(size), np.zeros(size, int), np.full(size, -np.inf))
    lists = last[:0]
    # A few queries meet all candidates in one tile, which is cheaper than putting those in order.
    for stretch in _stretches(
        contest, seen, max(FIRST_STRETCH, 4 * k, TILE_CELLS // max(size, 1) * (size <= FEW_QUERIES))
    ):
        if new := [cells for cells in _entering(contest, stretch, k, last) if len(cells.query)]:
            lists = leading(Ranked.joined([*new, lists]), k)
            ends = lists[positions(lists) == k]
            last.candidate[ends.query], last.relevance[ends.query] = ends.candidate, ends.relevance
    return lists, last.relevance


def _ahead_in(values: Array, candidates: Array, cells: Ranked, rounding: Array) -> Array:
    """Count the values in each cell's row that beat it, or tie with it and have a lower id."""
    above = values > (cells.relevance + rounding)[:, None]
    reaching = values >= (cells.relevance - rounding)[:, None]
    is_ahead = above | (reaching & (candidates < cells.candidate[:, None]))
    return is_ahead.sum(axis=1, dtype=np.int32)


def count_ahead(contest: Contest, seen: Matches, cells: Ranked, limit: int) -> Array:
    """Count, for further cells, the unobserved ones that their query's list has before them.

    The cells are sorted by query. Their `candidate` is the number of candidates with a lower id.
    A count may stop once it reaches the limit. Counts over parts of the candidates add up.
    """
    ahead, rounding = np.zeros(len(cells.query), np.int64), margin(cells.relevance)
    for stretch in _stretches(contest, seen, FIRST_STRETCH):
        is_reached = stretch.reach[cells.query] >= cells.relevance - rounding
        pending, met = np.flatnonzero((ahead < limit) & is_reached), stretch.candidates
        active, place = np.unique(cells.query[pending], return_inverse=True)
        is_active = np.bincount(active, minlength=len(stretch.reach)) > 0
        shape, step = (len(active), len(met)), TILE_CELLS // len(met)
        for run, tile in tiles(contest.against(active, met), shape, stretch.seen_by(is_active)):
            first, stop = np.searchsorted(place, [run.start, run.stop])
            for start in range(first, stop, step):
                part = slice(start, min(start + step, stop))
                own, values = pending[part], tile[place[part] - run.start]
                ahead[own] += _ahead_in(values, met, cells[own], rounding[own])
    return ahead


def count_ahead_among(cells: Ranked, entries: Ranked) -> Array:
    """Count the cells that each entry's list has before it, where only those may be listed."""
    both = Ranked.joined([entries, cells])
    order = _list_order(both.query, both.relevance, both.candidate)
    cells_up_to = np.empty(len(order), int)
    cells_up_to[order] = np.cumsum(order >= len(entries.query))
    return cells_up_to[: len(entries.query)] - np.searchsorted(np.sort(cells.query), entries.query)

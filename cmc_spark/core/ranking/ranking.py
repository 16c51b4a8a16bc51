"""Each query's k best candidates, without scoring the candidates that a bound rules out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cmc_spark.core.conformal.forecast import Forecast
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.matrix.cells import Grid, Parameters, select
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.ranking.linear import Linear
from cmc_spark.core.ranking.screening import Matches, Ranked, Screen
from cmc_spark.core.settings import Settings

LARGEST = np.finfo(float).max
# Candidates are met in stretches that double, the most promising first.
FIRST_STRETCH, LONGEST_STRETCH = 256, 4_096
# The queries' norms at which a ceiling is worked out, as multiples of a typical one.
REACHES = np.append(0, np.geomspace(1 / 4, 64, 17))


def relevance_of(
    predictor: Predictor, forecast: Forecast, settings: Settings, rank_by: str
) -> Array:
    """Return what cells are ranked by, before a rating range ties the best ones."""
    if rank_by == "prediction":
        return forecast.estimate
    threshold = predictor.threshold(forecast, settings.confidence[0], settings)
    region = predictor.score.region(forecast.estimate, forecast.scale, threshold)
    return getattr(region, rank_by).clip(-LARGEST, LARGEST)


@dataclass(frozen=True)
class Ceiling:
    """An upper bound on what a set of candidates gives a query, from u . v <= |u| |v|."""

    norms: Array
    heights: Array

    @classmethod
    def of(cls, bias: Array, norms: Array, typical: float) -> "Ceiling":
        at = REACHES * typical
        return cls(at, np.array([(bias + one * norms).max(initial=-LARGEST) for one in at]))

    def __add__(self, other: "Ceiling") -> "Ceiling":
        return Ceiling(self.norms, np.maximum(self.heights, other.heights))

    def over(self, bias: Array, norms: Array) -> Array:
        # A maximum of lines is convex, so its chords lie above it.
        return bias + np.interp(norms, self.norms, self.heights, right=np.inf)


def typical_norm(side: Linear) -> float:
    return float(np.sqrt(np.square(side.norms).mean())) + 1e-300


def _list_order(query: Array, relevance: Array, candidate: Array) -> Array:
    """Order by query, falling relevance and candidate. Packed sorts far outrun lexsort."""
    key = query * len(relevance) + np.unique(-relevance, return_inverse=True)[1]
    order = np.argsort(key)
    tie = np.cumsum(np.diff(key[order], prepend=0) > 0)
    return order[np.argsort(tie * (candidate.max() + 1) + candidate[order], kind="stable")]


def positions(lists: Ranked) -> Array:
    """Return each cell's place in its list, from 1. The cells are in the lists' order."""
    counts = np.bincount(lists.query)
    return np.arange(1, len(lists.query) + 1) - np.repeat(np.cumsum(counts) - counts, counts)


def _leading(found: Ranked, k: int) -> Ranked:
    ordered = found[_list_order(found.query, found.relevance, found.candidate)]
    return ordered[positions(ordered) <= k]


def _stretches(size: int, k: int) -> Iterator[slice]:
    start, length = 0, max(FIRST_STRETCH, 4 * k)
    while start < size:
        yield slice(start, start + length)
        start, length = start + length, max(min(2 * length, LONGEST_STRETCH), length)


def _seen_within(seen: Matches, is_open: Array, stretch: slice) -> Matches:
    """Return the open queries' observed cells in a stretch, renumbered within both."""
    inside = seen[
        np.flatnonzero((seen.candidate >= stretch.start) & (seen.candidate < stretch.stop))
    ]
    inside = inside[is_open[inside.query]]
    return Matches((np.cumsum(is_open) - 1)[inside.query], inside.candidate - stretch.start)


@dataclass(frozen=True)
class Ranker:
    """Finds a list for each query: items for a user, or users for an item."""

    predictor: Predictor
    settings: Settings
    k: int
    rank_by: str
    orientation: Orientation  # of (query, candidate)

    @property
    def queries_are_rows(self) -> bool:
        return self.orientation.to_matrix(True, False)[0]

    def _grid_screen(self, queries: Parameters, candidates: Parameters, active: Array) -> Screen:
        def relevances(run: slice) -> Array:
            grid = Grid(*self.orientation.to_matrix(select(queries, active[run]), candidates))
            forecast = self.predictor.forecast(grid)
            relevance = relevance_of(self.predictor, forecast, self.settings, self.rank_by)
            return relevance if self.queries_are_rows else np.ascontiguousarray(relevance.T)

        return Screen(relevances, len(candidates["count"]))

    def best(
        self,
        queries: Parameters,
        candidates: Parameters,
        seen: Matches,
        enough: Array | float = np.inf,
    ) -> tuple[Ranked, Array]:
        """Return the lists in order, and each query's floor: the relevance of its k-th best.

        `seen` has the observed cells by query. A query is given up once its floor is `enough`.
        """
        mine = Linear.of(self.predictor, queries, self.queries_are_rows)
        theirs = Linear.of(self.predictor, candidates, not mine.is_rows)
        typical = typical_norm(mine)
        order = np.argsort(-(theirs.bias + typical * theirs.norms), kind="stable")
        seen = Matches(seen.query, np.argsort(order).astype(np.int32).take(seen.candidate))
        floor = np.full(len(mine.bias), -np.inf)
        lists = Ranked(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        for stretch in _stretches(len(order), self.k):
            met, is_open = order[stretch], floor < enough
            if self.rank_by == "prediction":
                ceiling = Ceiling.of(theirs.bias[met], theirs.norms[met], typical)
                is_open &= ceiling.over(mine.bias, mine.norms) >= floor
            if not len(active := np.flatnonzero(is_open)):
                continue
            if self.rank_by == "prediction":
                screen = Screen.of_products(mine.vectors[active], theirs.vectors[met])
            else:
                screen = self._grid_screen(queries, select(candidates, met), active)
            found = screen.above(floor[active], self.k, _seen_within(seen, is_open, stretch))
            new = Ranked.joined(list(found))
            lists = self._merged(
                lists, Ranked(active[new.query], met[new.candidate], new.relevance), floor
            )
        return lists, floor

    def _merged(self, lists: Ranked, new: Ranked, floor: Array) -> Ranked:
        """Return the lists with the new cells that belong in them, and raise the floors."""
        if len(new.query):
            lists = _leading(Ranked.joined([new, lists]), self.k)
            last = lists[positions(lists) == self.k]
            floor[last.query] = last.relevance
        return lists

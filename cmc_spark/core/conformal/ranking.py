"""Each owner's k best offers, without scoring the offers that a bound rules out."""

from dataclasses import dataclass

import numpy as np

from cmc_spark.core.conformal.linear import Linear
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.screening import Screen
from cmc_spark.core.matrix.cells import Array, Grid, Terms, concatenate, select
from cmc_spark.core.settings import Settings

LARGEST = np.finfo(float).max
# Offers are met in stretches that double, the most promising first.
FIRST_STRETCH, LONGEST_STRETCH = 256, 4_096
# The owners' norms at which a ceiling is worked out, as multiples of a typical one.
REACHES = np.append(0, np.geomspace(1 / 4, 64, 17))


def merit_of(predictor: Predictor, forecast: Terms, settings: Settings, rank_by: str) -> Array:
    """What is ranked by, before a rating range ties the best offers."""
    if rank_by == "prediction":
        return forecast["estimate"]
    threshold = predictor.threshold(forecast, settings.confidence[0], settings)
    region = predictor.score.region(forecast["estimate"], forecast["scale"], threshold)
    return region[rank_by].clip(-LARGEST, LARGEST)


@dataclass(frozen=True)
class Ceiling:
    """No offer of a set gives an owner more, since u . v <= |u| |v|."""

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


def _list_order(owner: Array, merit: Array, offer: Array) -> Array:
    """By owner, falling merit and offer. Sorts of packed integers are far faster than lexsort."""
    key = owner * len(merit) + np.unique(-merit, return_inverse=True)[1]
    order = np.argsort(key)
    tie = np.cumsum(np.diff(key[order], prepend=0) > 0)
    return order[np.argsort(tie * (offer.max() + 1) + offer[order], kind="stable")]


def _leading(found: Terms, k: int) -> Terms:
    order = _list_order(found["owner"], found["merit"], found["offer"])
    counts = np.bincount(found["owner"])
    position = np.arange(1, len(order) + 1) - np.repeat(np.cumsum(counts) - counts, counts)
    return select(found, order[position <= k]) | {"position": position[position <= k]}


@dataclass(frozen=True)
class Ranker:
    """The owners get the lists: users and their items, or items and their users."""

    predictor: Predictor
    settings: Settings
    k: int
    rank_by: str
    owners_are_rows: bool

    def _screen(self, owners: Terms, offers: Terms, mine: Array, theirs: Array) -> Screen:
        if self.rank_by == "prediction":
            return Screen.of_products(owners["vectors"][mine], offers["vectors"][theirs])
        chosen = select(offers, theirs)

        def merits(run: slice) -> Array:
            sides = select(owners, mine[run]), chosen
            grid = Grid(*sides) if self.owners_are_rows else Grid(*sides[::-1])
            forecast = self.predictor.forecast(grid)
            merit = merit_of(self.predictor, forecast, self.settings, self.rank_by)
            return merit if self.owners_are_rows else np.ascontiguousarray(merit.T)

        return Screen(merits, len(theirs))

    def best(
        self, owners: Terms, offers: Terms, seen: Terms, enough: Array | float = np.inf
    ) -> tuple[Terms, Array]:
        """The lists, as "owner", "offer", "merit" and "position", and each owner's k-th merit.

        `seen` lists the observed cells by owner. An owner is given up once k offers reach `enough`.
        """
        mine = Linear.of(self.predictor, owners, self.owners_are_rows)
        theirs = Linear.of(self.predictor, offers, not self.owners_are_rows)
        typical, own_norms, norms = typical_norm(mine), mine.norms, theirs.norms
        order = np.argsort(-(theirs.bias + typical * norms), kind="stable")
        if self.rank_by == "prediction":
            owners, offers = {"vectors": mine.vectors}, {"vectors": theirs.vectors}
        met_at = np.argsort(order).astype(np.int32).take(seen["offer"])
        floor, start, length = np.full(len(own_norms), -np.inf), 0, max(FIRST_STRETCH, 4 * self.k)
        none = np.zeros(0, int)
        found = {"owner": none, "offer": none, "merit": np.zeros(0), "position": none}
        while start < len(order):
            stretch, is_open = order[start : start + length], floor < enough
            if self.rank_by == "prediction":
                ceiling = Ceiling.of(theirs.bias[stretch], norms[stretch], typical)
                is_open &= ceiling.over(mine.bias, own_norms) >= floor
            if len(active := np.flatnonzero(is_open)):
                inside = np.flatnonzero((met_at >= start) & (met_at < start + length))
                inside = inside[is_open[seen["owner"][inside]]]
                local = {
                    "owner": (np.cumsum(is_open) - 1)[seen["owner"][inside]],
                    "offer": met_at[inside] - start,
                }
                screen = self._screen(owners, offers, active, stretch)
                new = concatenate(list(screen.above(floor[active], self.k, local)))
                if len(new["owner"]):
                    new |= {"owner": active[new["owner"]], "offer": stretch[new["offer"]]}
                    found = _leading(concatenate([new, found]), self.k)
                    is_last = found["position"] == self.k
                    floor[found["owner"][is_last]] = found["merit"][is_last]
            start, length = start + length, max(min(2 * length, LONGEST_STRETCH), length)
        return found, floor

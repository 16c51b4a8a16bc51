"""The chance of a good rating, by isotonic regression on the calibration entries."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.matrix.cells import members
from cmc_spark.matrix.records import Array

BINS = 200
ALL_GROUPS = -1


@dataclass(frozen=True)
class RatingScale:
    """What the training values tell of a good rating."""

    median: float
    levels: list[float]  # the values that occur; none for a continuous scale
    unit: float  # of the forecasts' scale, in the ratings' own units

    def boundary(self, at_least: float) -> float:
        """Return where a continuous law should be cut: between two levels, not at one."""
        place = int(np.searchsorted(self.levels, at_least))
        return (
            sum(self.levels[place - 1 : place + 1]) / 2
            if 0 < place < len(self.levels)
            else at_least
        )


def isotonic(z_score: Array, is_good: Array, weight: Array) -> tuple[Array, Array]:
    """Return the rising shares of good ratings, at their pools' means (Oron and Flournoy, 2017)."""
    edges = np.unique(np.quantile(z_score, np.linspace(0, 1, BINS + 1)[1:-1], method="lower"))
    place = np.searchsorted(edges, z_score)
    bins = np.column_stack([np.bincount(place, weight * term) for term in (1.0, is_good, z_score)])
    pools: list[Array] = []
    for pool in bins[bins[:, 0] > 0]:
        while pools and pools[-1][1] * pool[0] >= pool[1] * pools[-1][0]:
            pool = pool + pools.pop()
        pools.append(pool)
    total, good, z_sums = np.transpose(pools)
    # Half a rating of each kind (Jeffreys) keeps a pool without a miss from claiming certainty.
    half, shares = weight.mean() / 2, good / total
    shares = np.clip(shares, half / (total[0] + 2 * half), 1 - half / (total[-1] + 2 * half))
    return z_sums / total, shares


@dataclass(frozen=True)
class Chance:
    """P(rating >= `at_least`) as a rising function of the estimate's z-score."""

    at_least: float
    knots: dict[int, tuple[Array, Array]] = field(default_factory=dict)  # by group

    def fitted(self, z_score: Array, entries: RatedForecast) -> "Chance":
        weighted = np.flatnonzero(entries.odds > 0)
        groups = {label: weighted[at] for label, at in members(entries.group[weighted]).items()}
        groups |= {ALL_GROUPS: weighted} if len(weighted) else {}
        is_good = entries.value >= self.at_least
        knots = {
            k: isotonic(z_score[at], is_good[at], entries.odds[at]) for k, at in groups.items()
        }
        return Chance(self.at_least, knots)

    def of(self, z_score: Array, group: Array) -> Array:
        if not self.knots:
            return ndtr(z_score)  # model-based intervals have no calibration entries
        chance = np.interp(z_score, *self.knots[ALL_GROUPS])
        if len(self.knots) > 2:
            for label, at in members(np.broadcast_to(group, z_score.shape).ravel()).items():
                chance.flat[at] = np.interp(
                    z_score.flat[at], *self.knots.get(label, self.knots[ALL_GROUPS])
                )
        return chance

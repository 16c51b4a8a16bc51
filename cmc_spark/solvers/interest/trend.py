"""Items' counts, faded by age. They tell what is popular of late."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import Array

# The half-lives that are kept, in horizons. An item holds each count as of its own latest rating.
HALF_LIVES = (1 / 8, 1 / 2, 2, 8)
FADED, RATED_AT = tuple(f"faded_{n}" for n in range(len(HALF_LIVES))), "rated_at"
# Both counts gain so many ratings, so that one recent rating makes no trend.
PRIOR_COUNT = 3


def fade(age: Array | float, half_life: float) -> Array:
    return np.exp2(-np.maximum(age, 0) / half_life)


@dataclass(frozen=True)
class Fading:
    """The items' counts at one half-life."""

    parameter: str
    half_life: float  # in seconds
    now: float
    unit: float  # brings the faded counts to the plain ones' total

    def counts(self, item: Callable[[str], Array]) -> Array:
        return self.unit * item(self.parameter) * fade(self.now - item(RATED_AT), self.half_life)


@dataclass(frozen=True)
class Trend:
    """Multiplies an item's interest by its faded count over its plain one.

    It averages two half-lives, since a few periods cannot tell the best one from its neighbours.
    """

    quick: Fading
    slow: Fading

    @classmethod
    def restored(cls, saved: dict) -> "Trend":
        return cls(**{name: Fading(**value) for name, value in saved.items()})

    @property
    def half_life(self) -> float:
        return (self.quick.half_life * self.slow.half_life) ** 0.5

    def of(self, item: Callable[[str], Array]) -> Array:
        faded = (self.quick.counts(item) + self.slow.counts(item)) / 2
        return (faded + PRIOR_COUNT) / (item("count") + PRIOR_COUNT)


def with_arrivals(items: Parameters, item: Array, time: Array, horizon: float) -> Parameters:
    """Return the items' faded counts with these further ratings."""
    latest = items[RATED_AT].copy()
    np.maximum.at(latest, item, time)
    counts = {
        name: items[name] * fade(latest - items[RATED_AT], life * horizon)
        + np.bincount(item, fade(latest[item] - time, life * horizon), len(latest))
        for name, life in zip(FADED, HALF_LIVES, strict=True)
    }
    return counts | {RATED_AT: latest}

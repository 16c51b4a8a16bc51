"""Quantile tracking (Angelopoulos, Candès and Tibshirani, 2023). docs/nightly.md has the proof.

The threshold is multiplied by exp(STEP x excess misses so far / a period's ratings).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cmc_spark.matrix.records import Array

# With Gaussian errors at 90%, a full period then makes up a fifth of its own shortfall.
STEP = 0.6
# A shorter period's coverage is mostly chance.
FULL_PERIOD = 200
# The share of the largest period's size that each further period leaves.
SIZE_MEMORY = 0.98
# Good times save up only so much. The upper end merely keeps the numbers finite.
LOG_MULTIPLIERS = (-np.log(2), 200.0)
# From here on the misses are not for want of width, so the training range no longer clips.
UNCLIPPED_MULTIPLIER = 2.0
# These are tracked beside the model's own, so that its confidence can change later.
TRACKED_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True)
class Tracker:
    stated: list[float]  # the confidence levels
    excess: list[float]  # each one's misses so far, less those that it allows
    period_size: float = FULL_PERIOD
    # The levels at which the curve is read, until its next period, by a model of format version 4.
    read_at: list[float] | None = None

    def multiplier(self, level: float) -> float:
        excess = np.interp(level, self.stated, self.excess)
        return float(np.exp(np.clip(STEP * excess / self.period_size, *LOG_MULTIPLIERS)))

    def threshold(self, level: float, quantile: Callable[[float], Array]) -> Array:
        if self.read_at:
            return quantile(min(np.interp(level, [0, *self.stated, 1], [0, *self.read_at, 1]), 1))

        def stretched(own: float) -> Array:
            plain = quantile(own)
            return plain * self.multiplier(own) ** np.sign(plain)

        # No lower level's threshold may be larger, so that the intervals are nested.
        return reduce(
            np.maximum, map(stretched, [level, *(low for low in self.stated if low < level)])
        )

    def following(self, levels: Iterable[float]) -> "Tracker":
        stated = sorted({*self.stated, *levels})
        return Tracker(
            stated, np.interp(stated, self.stated, self.excess).tolist(), self.period_size
        )

    def moved(self, misses: Array, size: int) -> "Tracker":
        """Return the tracker after a period of this size, with so many misses at each level."""
        period_size = max(SIZE_MEMORY * self.period_size, size, FULL_PERIOD)
        excess = self.excess + misses - size * (1 - np.array(self.stated))
        least = LOG_MULTIPLIERS[0] * period_size / STEP
        return replace(self, excess=excess.clip(least).tolist(), period_size=period_size)


UNMOVED = Tracker([*TRACKED_LEVELS], [0.0] * len(TRACKED_LEVELS))

"""What a model that follows its arrivals remembers from period to period."""

from dataclasses import dataclass, field, replace

import numpy as np

from cmc_spark.matrix.records import Array
from cmc_spark.solvers.interest.trend import FADED, HALF_LIVES, Fading, fade


@dataclass(frozen=True)
class Timeline:
    """Its fields are JSON values, and part of the saved format."""

    horizon: float | None = None  # in seconds; without one there is no trend
    now: float | None = None  # the latest rating's time, in seconds since 1970
    faded_totals: list[float] = field(default_factory=list)  # over all items, as of now
    total: int = 0  # of their plain counts
    count_weight: float = 0.0  # of popularity in the interest, as it was fitted
    factor_share: float = 1.0
    window: list[int] = field(default_factory=list)  # each period's entries in the calibration
    # Sums of recent users' NDCG: each mix's gain over the first and its square; each baseline's.
    leads: list[list[float]] = field(default_factory=list)
    chart_gains: list[float] = field(default_factory=list)
    record: list[dict] = field(default_factory=list)

    @property
    def fadings(self) -> list[Fading]:
        if self.horizon is None or self.now is None:
            return []
        return [
            Fading(name, life * self.horizon, self.now, self.total / max(faded, 1.0))
            for name, life, faded in zip(FADED, HALF_LIVES, self.faded_totals, strict=True)
        ]

    def with_events(self, time: Array, is_sign: Array, n_new_signs: int) -> "Timeline":
        """Return the timeline after events at these times, of which some show interest."""
        if self.horizon is None or self.now is None:
            return self
        now, lives = float(time.max(initial=self.now)), self.horizon * np.array(HALF_LIVES)
        totals = [
            float(total * fade(now - self.now, life) + fade(now - time[is_sign], life).sum())
            for total, life in zip(self.faded_totals, lives, strict=True)
        ]
        return replace(self, now=now, faded_totals=totals, total=self.total + n_new_signs)

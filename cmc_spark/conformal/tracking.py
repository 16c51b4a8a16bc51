"""Adaptive conformal inference (Gibbs and Candès, 2021): the level follows the coverage."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

STEP = 0.2
# A period with fewer ratings moves the level in proportion, as its coverage is mostly chance.
FULL_PERIOD = 200
# These are tracked beside the model's own, so that its confidence can change later.
TRACKED_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True)
class WorkingLevel:
    """The level at which the calibration is read, for each stated one."""

    stated: list[float]
    working: list[float]

    def of(self, level: float) -> float:
        return float(np.interp(level, [0, *self.stated, 1], [0, *self.working, 1]))

    def following(self, levels: Iterable[float]) -> "WorkingLevel":
        stated = sorted({*self.stated, *levels})
        return WorkingLevel(stated, [self.of(level) for level in stated])

    def moved(self, coverage: Callable[[float], float], size: int) -> "WorkingLevel":
        """Step towards each stated level. From 1 up, bounds are infinite and miss nothing."""
        step = STEP * min(size / FULL_PERIOD, 1)
        working = [
            max(working + step * (level - coverage(level)), 0)
            for level, working in zip(self.stated, self.working, strict=True)
        ]
        # Raising a level keeps the bound on its coverage, and keeps the intervals nested.
        return replace(self, working=np.maximum.accumulate(working).tolist())


UNMOVED = WorkingLevel([*TRACKED_LEVELS], [*TRACKED_LEVELS])

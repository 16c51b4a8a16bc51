"""Conformal selection (Jin and Candès, 2023): cells that reach a bar, with few false picks."""

from dataclasses import dataclass

import numpy as np

from cmc_spark.core.conformal.curve import guarded_level
from cmc_spark.core.matrix.records import Array


@dataclass(frozen=True)
class Ladder:
    """The leads of the calibration entries that fall short, which part all leads into steps."""

    leads: Array  # ascending
    bad_above: Array  # for each step, the weight of those entries that lead by as much or more
    total: float

    @classmethod
    def of(cls, lead: Array, is_bad: Array, odds: Array) -> "Ladder":
        order = np.argsort(lead[is_bad])
        above = np.append(np.cumsum(odds[is_bad][order][::-1])[::-1], 0)
        return cls(lead[is_bad][order], above, float(odds.sum()))

    def step(self, lead: Array) -> Array:
        return np.searchsorted(self.leads, lead)

    def largest_odds(self, cells: Array, false_share: float, sensitivity: float = 1.0) -> Array:
        """Return the largest odds of a picked cell on each step, given the steps' numbers of cells.

        A cell is picked if, at its step or a lower one, the bad entries above and the cell itself
        stand for no more than the allowed share of the cells above.
        """
        share = 1 - guarded_level(1 - false_share, sensitivity)
        allowed = share * np.cumsum(cells[::-1])[::-1] / max(cells.sum(), 1)
        # This solves (bad_above + odds) / (total + odds) <= allowed for the odds.
        return np.maximum.accumulate((allowed * self.total - self.bad_above) / (1 - allowed))

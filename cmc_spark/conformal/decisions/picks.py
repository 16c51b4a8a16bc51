"""Conformal selection (Jin and Candès, 2023): p-values against "this cell falls short"."""

from dataclasses import dataclass

import numpy as np

from cmc_spark.conformal.curve import Curve
from cmc_spark.conformal.decisions.reference import countable
from cmc_spark.matrix.records import Array


@dataclass(frozen=True)
class Shortfalls:
    """The calibration entries that fall short, by falling z-score, and then the others."""

    curve: Curve
    typical_odds: float

    @classmethod
    def of(cls, z_score: Array, is_short: Array, odds: Array) -> "Shortfalls":
        typical = float(odds @ odds / (odds.sum() or 1))
        return cls(Curve.from_scores(np.where(is_short, -z_score, np.inf), odds), typical)

    def p_values(self, z_score: Array, odds: Array) -> Array:
        """Return the share of all weight that falls short in spite of so large a z-score.

        A light cell counts as a typical one. It would otherwise be picked wherever the few heavy
        entries happen to be good.
        """
        return countable(self.curve.share_up_to(-z_score, np.maximum(odds, self.typical_odds)))

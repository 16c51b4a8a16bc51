"""Calibration for cells that were chosen for being the best (Jin and Ren, 2024).

The calibration entries that count are those that would have been chosen had they been missing.
"""

from dataclasses import dataclass, replace

from cmc_spark.core.conformal.curve import Curve, grouped_curves
from cmc_spark.core.conformal.metrics import effective_size
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.matrix.cells import Terms


@dataclass(frozen=True)
class Selected:
    curves: dict[int, Curve]
    entries: Terms

    @classmethod
    def of(cls, predictor: Predictor, entries: Terms) -> "Selected":
        scores, inside = predictor.scores(entries, entries["value"]), entries["value"]
        inside = predictor.in_training_range(inside)
        return cls(grouped_curves(scores, entries["odds"], entries["group"], inside), entries)

    def applied_to(self, predictor: Predictor) -> Predictor:
        return replace(predictor, curves=self.curves)

    @property
    def effective_size(self) -> float:
        return effective_size(self.entries["odds"])

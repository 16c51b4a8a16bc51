"""What an audit sample shows of the predictions' bias."""

from dataclasses import dataclass

import numpy as np

from cmc_spark.core.matrix.cells import Array, Terms


@dataclass(frozen=True)
class Correction:
    """truth = intercept + slope x estimate + a term in the log of each id's count"""

    intercept: float
    slope: float
    row_count: float
    column_count: float

    def of(self, estimate: Array, row_count: Array, column_count: Array) -> Array:
        of_rows = self.intercept + self.row_count * np.log1p(row_count)
        return self.slope * estimate + of_rows + self.column_count * np.log1p(column_count)

    def applied_to(self, forecast: Terms) -> Terms:
        parts = (forecast[name] for name in ("estimate", "row_count", "column_count"))
        return forecast | {"estimate": self.of(*parts)}


def fit_correction(forecast: Terms, truth: Array) -> Correction:
    """Least squares, shrunk towards no change by as much as chance explains (James and Stein)."""
    counts = [np.log1p(forecast[name]) for name in ("row_count", "column_count")]
    scale = forecast["scale"]
    design = np.column_stack([np.ones(len(truth)), forecast["estimate"], *counts]) / scale[:, None]
    errors, sizes = (truth - forecast["estimate"]) / scale, np.linalg.norm(design, axis=0) + 1e-300
    change, _, rank, _ = np.linalg.lstsq(design / sizes, errors, rcond=1e-8)
    explained = np.square(design / sizes @ change).sum()
    noise = (errors @ errors - explained) / (len(truth) - rank)
    change *= max(1 - rank * noise / (explained + 1e-300), 0) / sizes
    return Correction(*(change + np.array([0, 1, 0, 0])).tolist())

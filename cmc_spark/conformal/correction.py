"""What an audit sample shows of the predictions' bias."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from cmc_spark.conformal.forecast import Forecast
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.bayes.noise import student_weights

REWEIGHTINGS = 10
AnyForecast = TypeVar("AnyForecast", bound=Forecast)


@dataclass(frozen=True)
class Correction:
    """truth = intercept + slope x estimate + a term in the log of each id's count"""

    intercept: float
    slope: float
    user_count: float
    item_count: float

    def applied_to(self, forecast: AnyForecast) -> AnyForecast:
        of_users = self.intercept + self.user_count * np.log1p(forecast.user_count)
        of_items = self.item_count * np.log1p(forecast.item_count)
        return replace(forecast, estimate=self.slope * forecast.estimate + of_users + of_items)


def fit_correction(forecast: Forecast, truth: Array) -> Correction:
    """Regress the truth on the forecast, less what chance explains (James and Stein).

    The errors follow the Student law that fits them best, so a few outliers move nothing.
    """
    counts = np.log1p(forecast.user_count), np.log1p(forecast.item_count)
    design = np.column_stack([np.ones(len(truth)), forecast.estimate, *counts])
    design, errors = design / forecast.scale[:, None], (truth - forecast.estimate) / forecast.scale
    sizes, residuals = np.linalg.norm(design, axis=0) + 1e-300, errors
    for _ in range(REWEIGHTINGS):
        root = np.sqrt(student_weights(residuals))
        weighted = design / sizes * root[:, None]
        change, _, rank, _ = np.linalg.lstsq(weighted, errors * root, rcond=1e-8)
        residuals = errors - design / sizes @ change
    explained = np.square(weighted @ change).sum()
    noise = np.square(residuals * root).sum() / (len(truth) - rank)
    change *= max(1 - rank * noise / (explained + 1e-300), 0) / sizes
    return Correction(*(change + np.array([0, 1, 0, 0])).tolist())

"""Calibrating a list's cells within bands of their predictions.

Near the end of a scale, errors are lopsided and ratings few, so one threshold for a whole list
covers its highest predictions too often and its lowest too seldom.
"""

from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.conformal.curve import effective_size
from cmc_spark.conformal.forecast import Forecast, RatedForecast, Region
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.local.lists.selection import MIN_SELECTED_SIZE
from cmc_spark.matrix.records import Array
from cmc_spark.options.settings import Settings

MOST_BANDS = 4


@dataclass(frozen=True)
class Bands:
    edges: Array
    predictor: Predictor  # with a curve for each band

    @classmethod
    def of(
        cls, pooled: Predictor, entries: RatedForecast, level: float, rare_odds: float
    ) -> "Bands | None":
        """Return the most bands of equal weight that are each as ample as a whole list must be."""
        order = np.argsort(entries.estimate)
        shares = np.cumsum(entries.odds[order]) / entries.odds.sum()
        for size in range(MOST_BANDS, 1, -1):
            edges = entries.estimate[order[np.searchsorted(shares, np.arange(1, size) / size)]]
            band = np.searchsorted(edges, entries.estimate)
            weights = [entries.odds[band == n] for n in range(size)]
            if all(
                effective_size(weight) >= MIN_SELECTED_SIZE
                and weight.sum() >= level * (weight.sum() + rare_odds)
                for weight in weights
            ):
                return cls(edges, pooled.calibrated_on(replace(entries, group=band)))
        return None

    def region(self, forecast: Forecast, level: float, settings: Settings) -> Region:
        banded = replace(forecast, group=np.searchsorted(self.edges, forecast.estimate))
        return self.predictor.region(banded, level, settings)

"""Calibration for cells that were chosen for being the best (Jin and Ren, 2024).

The calibration entries that count are those that would have been chosen had they been missing.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cmc_spark.core.conformal.forecast import Forecast
from cmc_spark.core.conformal.predictor import Outputs, Predictor
from cmc_spark.core.settings import Settings


def selected_outputs(
    ordinary: Predictor, selected: Predictor, forecast: Forecast, settings: Settings
) -> Outputs:
    # The rarest of all cells, which one-shot allows for, would outweigh these few entries.
    outputs = selected.outputs(forecast, replace(settings, quantile="exact"))
    if (ends := ordinary.default_range(settings)) is None:
        return outputs
    # Where the few cannot bound a cell, all calibration entries may still vouch for the range.
    pairs: Any = zip(outputs.regions, ordinary.outputs(forecast, settings).regions, strict=True)
    regions = [own.where(np.isinf(usual.size), own.clip(*ends)) for own, usual in pairs]
    return outputs._replace(regions=regions)

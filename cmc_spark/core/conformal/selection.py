"""Calibration for cells that were chosen for being the best (Jin and Ren, 2024).

The calibration entries that count are those that would have been chosen had they been missing.
"""

from dataclasses import replace

import numpy as np

from cmc_spark.core.conformal.curve import grouped_curves
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.matrix.cells import Terms
from cmc_spark.core.settings import Settings


def calibrated_on(predictor: Predictor, entries: Terms) -> Predictor:
    """The entries keep their odds as weights."""
    value = entries["value"]
    scores, inside = predictor.scores(entries, value), predictor.in_training_range(value)
    return replace(
        predictor, curves=grouped_curves(scores, entries["odds"], entries["group"], inside)
    )


def selected_outputs(
    ordinary: Predictor, selected: Predictor, forecast: Terms, settings: Settings
) -> Terms:
    # The rarest of all cells, which one-shot allows for, would outweigh these few entries.
    outputs = selected.outputs(forecast, replace(settings, quantile="exact"))
    ends = ordinary.default_range(settings)
    if ends is None or not any(np.isinf(one).any() for one in outputs.values()):
        return outputs
    # Where the few cannot bound a cell, all calibration entries may still vouch for the range.
    for name, usual in ordinary.outputs(forecast, settings).items():
        if name.startswith(("lower", "upper")):
            outputs[name] = np.where(np.isinf(usual), outputs[name], outputs[name].clip(*ends))
    return outputs

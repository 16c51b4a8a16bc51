"""Calibrating on missing cells drawn at random. They are exchangeable, so they weigh the same."""

from dataclasses import replace

import numpy as np

from cmc_spark.core.completion.units import safe_log
from cmc_spark.core.conformal.correction import Correction, fit_correction
from cmc_spark.core.conformal.curve import grouped_curves
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.scores import Logarithmic
from cmc_spark.core.matrix.cells import Terms, select
from cmc_spark.core.settings import Settings

CORRECTING_SHARE = 0.3
# Ten cells for each of a correction's numbers. With fewer, all of the sample calibrates.
MIN_CORRECTING_CELLS = 40


def _correction(predictor: Predictor, audit: Terms, settings: Settings) -> Correction | None:
    # A sample that format version 1 saved has no draws.
    is_possible = "draw" in audit and audit["estimate"].ndim == 1
    if settings.audit_correction == "off" or not is_possible:
        return None
    cells, score = select(audit, audit["draw"] < CORRECTING_SHARE), predictor.score
    if len(value := cells["value"]) < MIN_CORRECTING_CELLS:
        return None
    return fit_correction(
        cells, safe_log(value, score.knee) if isinstance(score, Logarithmic) else value
    )


def audited(predictor: Predictor, audit: Terms, settings: Settings) -> Predictor:
    """`audit` holds uncorrected forecasts, with each cell's "value" and hashed "draw"."""
    if correction := _correction(predictor, audit, settings):
        audit = correction.applied_to(select(audit, audit["draw"] >= CORRECTING_SHARE))
    scores, inside = (
        predictor.scores(audit, audit["value"]),
        predictor.in_training_range(audit["value"]),
    )
    curves = grouped_curves(scores, np.ones(len(scores)), audit["group"], inside)
    return replace(predictor, audit_curves=curves, correction=correction)

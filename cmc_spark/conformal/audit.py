"""Calibrating on missing cells drawn at random. They are exchangeable, so they weigh the same."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.correction import Correction, fit_correction
from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.scores import Logarithmic
from cmc_spark.matrix.records import Array
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.units import safe_log

CORRECTING_SHARE = 0.3
# Ten cells for each of a correction's numbers. With fewer, all of the sample calibrates.
MIN_CORRECTING_CELLS = 40


@dataclass(frozen=True)
class AuditCells(RatedForecast):
    """The sample's uncorrected forecasts and true ratings."""

    draw: Array  # decides whether a cell corrects or calibrates
    # The ids as text, where they are known.
    user: Array | None = None
    item: Array | None = None


def audited_pairs(audit: AuditCells | None) -> pa.Table | None:
    """Return the sample's cells, which count as rated in a list."""
    if audit is None or audit.user is None:
        return None
    return pa.table({"user": audit.user, "item": audit.item})


def _correction(predictor: Predictor, audit: AuditCells, settings: Settings) -> Correction | None:
    cells, score = audit[audit.draw < CORRECTING_SHARE], predictor.score
    is_possible = audit.estimate.ndim == 1 and len(cells.value) >= MIN_CORRECTING_CELLS
    if settings.audit_correction == "off" or not is_possible:
        return None
    return fit_correction(
        cells, safe_log(cells.value, score.knee) if isinstance(score, Logarithmic) else cells.value
    )


def calibrating_cells(audit: AuditCells, correction: Correction | None) -> AuditCells:
    """Return the cells that the correction has not seen, with their corrected forecasts."""
    cells = correction.applied_to(audit[audit.draw >= CORRECTING_SHARE]) if correction else audit
    return replace(cells, odds=np.ones(len(cells.value)))


def audited(predictor: Predictor, audit: AuditCells, settings: Settings) -> Predictor:
    """Return the predictor, corrected by one part of the sample and calibrated on the rest."""
    correction = _correction(predictor, audit, settings)
    fitted = predictor.calibrated_on(calibrating_cells(audit, correction))
    return replace(
        predictor, audit_curves=fitted.curves, chance=fitted.chance, correction=correction
    )

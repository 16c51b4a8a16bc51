"""Calibrating for the settings that may change after a fit."""

from dataclasses import replace

from cmc_spark.conformal.audit import audited
from cmc_spark.conformal.chance import Chance
from cmc_spark.conformal.evidence import Evidence
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.tilt import Tilt
from cmc_spark.options.settings import Settings


def adapted(predictor: Predictor, evidence: Evidence, settings: Settings) -> Predictor:
    """Return the predictor with the bounds, chance, tilt and audit correction asked for.

    The first three rest on the evidence's sample, a random part of the calibration entries.
    """
    is_tilted = bool(predictor.pull) and settings.sensitivity is None and evidence.audit is None
    if settings.bounds != "both" or settings.at_least is not None or is_tilted:
        chance = None if settings.at_least is None else Chance(settings.at_least)
        asked = replace(
            predictor, bounds=settings.bounds, chance=chance, tilt=Tilt() if is_tilted else None
        )
        fitted = asked.calibrated_on(evidence.sample)
        predictor = (
            replace(fitted, curves=predictor.curves) if settings.bounds == "both" else fitted
        )
    return audited(predictor, evidence.audit, settings) if evidence.audit else predictor

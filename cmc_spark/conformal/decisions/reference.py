"""The calibration entries that a cell is compared with."""

from dataclasses import replace

import numpy as np

from cmc_spark.conformal.audit import calibrating_cells
from cmc_spark.conformal.curve import round_up
from cmc_spark.conformal.evidence import Evidence
from cmc_spark.conformal.forecast import Forecast, RatedForecast
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.matrix.records import Array
from cmc_spark.options.declarations import Option

# A p-value keeps so many bits and is no smaller than this, so that the driver can count each.
P_BITS, LEAST_P = 12, 2.0**-64
FALSE_SHARE = 0.1
SHARE_RULE: dict = {"rule": "above 0 and below 1", "holds": lambda share: 0 < share < 1}


def countable(p_values: Array) -> Array:
    return round_up(p_values.clip(LEAST_P, 1), P_BITS)


def checked_share(false_share: float) -> float:
    return Option(float, "", **SHARE_RULE).convert("false_share", false_share)


def like_missing(predictor: Predictor, evidence: Evidence) -> RatedForecast:
    """Return the entries that stand for the missing cells, each for as many as its odds."""
    if evidence.audit is None:
        return evidence.sample
    return calibrating_cells(evidence.audit, predictor.correction)


def like_observed(predictor: Predictor, evidence: Evidence) -> RatedForecast:
    """Return the entries that stand for the observed ratings, as they do without weights."""
    sample = replace(evidence.sample, odds=np.ones(len(evidence.sample.value)))
    return predictor.correction.applied_to(sample) if predictor.correction else sample


def odds_of(predictor: Predictor, forecast: Forecast) -> Array:
    """Return missing cells' weights beside those of `like_missing`."""
    return forecast.odds if predictor.audit_curves is None else np.ones(len(forecast.odds))

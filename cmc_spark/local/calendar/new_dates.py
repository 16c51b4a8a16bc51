"""Scoring the readings of a date that the fit did not see, against each other."""

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.scores import Logarithmic
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import IdTable
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.cells import Cells, Parameters, members, select
from cmc_spark.matrix.orientation import first, other_side
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.units import safe_log

# Fewer readings cannot tell their date from their own faults.
LEAST_READINGS = 10
FREEDOM, REWEIGHTINGS = 4, 20
NORMAL_MEDIAN = 0.6745
# A date's noise is matched to the calibration scores at this quantile, without the scores beyond
# so many medians, which is four standard deviations of a normal law.
MATCHED_SHARE, GROSS_MEDIANS = 0.85, 6


def _left_out_scores(design: Array, residual: Array, prior_precision: Array) -> Array:
    """Regress under Student's law, and return each residual as if it had been left out."""
    weight, spread = np.ones(len(residual)), 1.0
    for _ in range(REWEIGHTINGS):
        covariance = np.linalg.inv(
            design.T @ (design * weight[:, None]) / spread**2 + prior_precision
        )
        error = residual - design @ covariance @ (design.T @ (weight * residual)) / spread**2
        variance = np.einsum("ij,jk,ik->i", design, covariance, design) / spread**2
        own_share = np.minimum(weight * variance, 1 - 1e-9)
        scores = np.abs(error) / (1 - own_share) / np.sqrt(1 + variance / (1 - own_share))
        spread = max(float(np.median(scores)) / NORMAL_MEDIAN, 1e-6)
        weight = (FREEDOM + 1) / (FREEDOM + (scores / spread) ** 2)
    return scores


def new_date_scores(fit: Fit, dates: Parameters, series: IdTable, cells: pa.Table) -> Array:
    """Return the scores of readings on new dates, or NaN, given a sample of the rated `dates`.

    A date's factors and bias are inferred with the series frozen.
    """
    predictor, side = fit.predictor, str(fit.predictor.dated_side)
    at, scores = series.positions(whole(cells[other_side(side)])), np.full(len(cells), np.nan)
    usable = np.flatnonzero((at >= 0) & ~np.isnan(value := to_numpy(cells["value"])))
    if "factors" not in dates or not len(dates["count"]) or not len(fit.evidence.sample.score):
        return scores
    value = (
        safe_log(value, predictor.score.knee) if isinstance(predictor.score, Logarithmic) else value
    )
    usual = {name: values.mean(axis=0, keepdims=True) for name, values in dates.items()}
    covariance = np.atleast_2d(np.cov(dates["factors"].T, ddof=0))
    ridge = 1e-9 * (np.trace(covariance) + 1e-9) * np.eye(len(covariance))
    # The bias has no prior: a level that no date had before makes no reading faulty.
    precision = np.pad(np.linalg.inv(covariance + ridge), (0, 1))
    wanted = np.quantile(fit.evidence.sample.score, MATCHED_SHARE)
    date = to_numpy(whole(cells[side]).dictionary_encode().indices)[usable]
    for positions in (usable[own] for own in members(date).values() if len(own) >= LEAST_READINGS):
        own = series.at(at[positions])
        listed = Cells(*first(side, select(usual, np.zeros(len(positions), int)), own))
        forecast = predictor.forecast(listed, with_interest=False).filled()
        stretch = predictor.units.stretch(listed, np.ones(len(positions))) / forecast.scale
        design = np.column_stack([own["factors"], np.ones(len(positions))]) * stretch[:, None]
        found = _left_out_scores(
            design, (value[positions] - forecast.estimate) / forecast.scale, precision
        )
        sound = found[found <= GROSS_MEDIANS * np.median(found)]
        scores[positions] = found * wanted / max(np.quantile(sound, MATCHED_SHARE), 1e-6)
    return scores

"""Scoring the readings of a date that the fit did not see, against each other."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.scores import Logarithmic
from cmc_spark.local.fit import Fit
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.cells import Cells, Parameters, members, select
from cmc_spark.matrix.orientation import first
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


@dataclass(frozen=True)
class NewDates:
    """Infers a date's factors and bias from its readings, with the series frozen."""

    predictor: Predictor
    usual: Parameters  # of one average date
    prior_precision: Array
    matched_score: float

    @classmethod
    def of(cls, fit: Fit, dates: Parameters) -> "NewDates | None":
        """Learn the dates' prior from a sample of the rated ones, if the model has factors."""
        if "factors" not in dates or not len(dates["count"]) or not len(fit.evidence.sample.score):
            return None
        covariance = np.atleast_2d(np.cov(dates["factors"].T, ddof=0))
        ridge = 1e-9 * (np.trace(covariance) + 1e-9) * np.eye(len(covariance))
        return cls(
            fit.predictor,
            {name: values.mean(axis=0, keepdims=True) for name, values in dates.items()},
            # The bias has no prior: a level that no date had before makes no reading faulty.
            np.pad(np.linalg.inv(covariance + ridge), (0, 1)),
            float(np.quantile(fit.evidence.sample.score, MATCHED_SHARE)),
        )

    def _of_one_date(self, series: Parameters, value: Array) -> Array:
        predictor, ones = self.predictor, np.ones(len(value))
        date = select(self.usual, np.zeros(len(value), int))
        cells = Cells(*first(str(predictor.dated_side), date, series))
        forecast = predictor.forecast(cells, with_interest=False).filled()
        if isinstance(predictor.score, Logarithmic):
            value = safe_log(value, predictor.score.knee)
        stretch = predictor.units.stretch(cells, ones) / forecast.scale
        design = np.column_stack([series["factors"], ones]) * stretch[:, None]
        residual = (value - forecast.estimate) / forecast.scale
        found = _left_out_scores(design, residual, self.prior_precision)
        sound = found[found <= GROSS_MEDIANS * np.median(found)]
        return found * self.matched_score / max(np.quantile(sound, MATCHED_SHARE), 1e-6)

    def scores(self, dates: pa.Array, series: Parameters, value: Array) -> Array:
        """Return the scores of readings, given each one's series. A date with too few gets NaN."""
        scores = np.full(len(value), np.nan)
        for own in members(to_numpy(dates.dictionary_encode().indices)).values():
            if len(own) >= LEAST_READINGS:
                scores[own] = self._of_one_date(select(series, own), value[own])
        return scores

"""Priors and posteriors, and what they predict of a cell."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cmc_spark.matrix.cells import Parameters, products_at
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.interest.factors import directions, fading

MIN_VARIANCE = 1e-12


@dataclass(frozen=True)
class Posterior:
    """All that an id tells the other side."""

    mean: Array
    variance: Array  # per coordinate
    precision: Array  # the id's own factor in the noise precision
    correlations: Array | None = None  # the covariance above its diagonal, where that is kept

    @property
    def rank(self) -> int:
        return self.mean.shape[1] - 1

    def __getitem__(self, ids: Array | slice) -> "Posterior":
        return Posterior(self.mean[ids], self.variance[ids], self.precision[ids])


@dataclass(frozen=True)
class Prior:
    """A Gaussian for the coordinates, and Gamma(shape, shape) for the id's precision."""

    trend: Array  # the mean's slopes in the `covariates`
    covariance: Array
    shape: float = np.inf
    # The law of the id behind a random rating, whose count and interest are not known.
    cold_start: "Prior | None" = None
    least_count: float = 0.0  # that nearly all ids had, from which the trend was learned
    is_unknown_unrated: bool = False  # whether an unknown id is one that nobody rates

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.covariance)

    def changed(self, change: Callable[["Prior"], "Prior"]) -> "Prior":
        """Return the prior and its cold-start prior in other coordinates."""
        return replace(change(self), cold_start=self.cold_start and change(self.cold_start))

    def saved(self) -> list:
        """Return the prior in JSON, which has no infinity, so the shape is inverted."""
        law = [self.trend.tolist(), self.covariance.tolist(), 1 / self.shape]
        cold_start = self.cold_start and self.cold_start.saved()
        return [*law, cold_start, self.least_count, self.is_unknown_unrated]

    @classmethod
    def restored(
        cls, trend: list, covariance: list, dispersion: float, cold_start: Any = None, *rest: Any
    ) -> "Prior":
        shape = 1 / dispersion if dispersion else np.inf
        cold_start = cold_start and cls.restored(*cold_start)
        return cls(np.array(trend), np.array(covariance), shape, cold_start, *rest)

    def _doubt(self, ids: Parameters) -> Array:
        """Return how far the trend gives way to the law of any id, far below the usual counts."""
        trust = np.minimum(2 * (ids["count"] + 1) / (self.least_count + 1), 1) ** 2
        return 1 - trust[:, None]

    def mean(self, ids: Parameters) -> Array:
        # A prior that is not yet learned has no slopes in the interest, and an unseen id no
        # interest.
        design = covariates(ids)[:, : len(self.trend)]
        mean = design @ self.trend[: design.shape[1]]
        if self.cold_start is None or not (doubt := self._doubt(ids)).any():
            return mean
        return mean + doubt * (self.cold_start.trend - mean)

    def widened(self, side: Posterior, ids: Parameters) -> Posterior:
        """Give the ids back the spread that the trend explains, as far as it is doubted."""
        if self.cold_start is None:
            return side
        anyone, doubt = np.diag(self.cold_start.covariance), self._doubt(ids)
        variance = side.variance * (1 + doubt * (anyone / np.diag(self.covariance) - 1).clip(0))
        # A rating settles one coordinate at most, however little noise the other ids have.
        unsettled = (1 - ids["count"] / len(anyone)).clip(0)[:, None]
        return replace(side, variance=np.maximum(variance, doubt * unsettled * anyone))

    def of_unknown(self) -> Posterior:
        """Return the posterior of an id that the fit never saw."""
        ids = {"count": np.zeros(1)}
        if self.cold_start is None or self.is_unknown_unrated:
            return self.widened(self.posterior(ids), ids)
        return self.cold_start.posterior(ids)

    def precision(self, counts: Array, squares: Array) -> Array:
        """Return an id's expected noise precision, given its standardised squared residuals."""
        return (1 + counts / (2 * self.shape)) / (1 + squares / (2 * self.shape))

    def posterior(self, ids: Parameters) -> Posterior:
        """Return the posterior of these ids before their values are seen."""
        size = len(ids["count"])
        return Posterior(
            self.mean(ids), np.tile(np.diag(self.covariance), (size, 1)), np.ones(size)
        )


def covariates(ids: Parameters) -> Array:
    """Return what is known of ids without their values: 1, the log count, and any interest."""
    counts = ids["count"]
    interest = [fading(ids) * directions(ids)] if "interest" in ids else []
    return np.column_stack([np.ones(len(counts)), np.log1p(counts), *interest])


def mean_vectors(side: Posterior, is_rows: bool) -> Array:
    """Return vectors such that a row's times a column's is the cell's mean; biases last."""
    return np.insert(side.mean, side.rank + is_rows, 1, axis=1)


def variance_vectors(side: Posterior, is_rows: bool) -> Array:
    """Return vectors for a cell's variance: var(u) E[v^2] + u^2 var(v) + the biases'."""
    squares, variance = side.mean[:, :-1] ** 2, side.variance[:, :-1]
    bias, ones = side.variance[:, -1], np.ones(len(squares))
    if is_rows:
        return np.column_stack([variance, squares, bias, ones])
    return np.column_stack([squares + variance, variance, ones, bias])


def predict(rows: Posterior, columns: Posterior, row: Array, column: Array) -> tuple[Array, Array]:
    """Return the cells' posterior means and variances."""
    mean, variance = (
        products_at(vectors(rows, True), vectors(columns, False), row, column)
        for vectors in (mean_vectors, variance_vectors)
    )
    return mean, variance

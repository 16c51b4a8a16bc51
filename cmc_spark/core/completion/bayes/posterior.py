"""One side's Gaussian posteriors, given the other side's means and variances."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cmc_spark.core.factorization.least_squares import BATCH_SIZE, equal_counts
from cmc_spark.core.matrix.block import Segments
from cmc_spark.core.matrix.cells import Array

MIN_VARIANCE = 1e-12
# Cells per step, so that their copied coordinates stay in the cache.
CHUNK = 4_096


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

    trend: Array  # the mean's intercept, and its slope in the log of the count
    covariance: Array
    shape: float = np.inf

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.covariance)

    def mean(self, counts: Array) -> Array:
        return covariates(counts) @ self.trend

    def precision(self, counts: Array, squares: Array) -> Array:
        """The posterior mean, given the id's sum of standardised squared residuals."""
        return (1 + counts / (2 * self.shape)) / (1 + squares / (2 * self.shape))

    def posterior(self, counts: Array) -> Posterior:
        """Of ids with these counts, before their values are seen."""
        variance = np.tile(np.diag(self.covariance), (len(counts), 1))
        return Posterior(self.mean(counts), variance, np.ones(len(counts)))


def covariates(counts: Array) -> Array:
    return np.column_stack([np.ones(len(counts)), np.log1p(counts)])


def owners_per_run(width: int) -> int:
    return max(8 * BATCH_SIZE // width**2, 1)


def moments(
    segments: Segments, partners: Posterior, value: Array, weight: Array | None, dtype: type
) -> Iterator[tuple[slice, Array]]:
    """For runs of owners, the expected weighted sum of z z' over each one's entries.

    z = (the partner's factors, 1, value - the partner's bias). These sums add up across blocks.
    """
    ones, precision = np.ones((len(partners.mean), 1)), partners.precision[:, None]
    design = np.hstack([partners.mean[:, :-1], ones, -partners.mean[:, -1:]])
    design = (design * np.sqrt(precision)).astype(dtype)
    variance = (np.insert(partners.variance, -1, 0, axis=1) * precision).astype(dtype)
    width, ends = design.shape[1], np.append(0, np.cumsum(segments.counts))
    value = value.astype(dtype)
    if partners.correlations is not None:
        correlations = partners.correlations * precision.astype(dtype)
        above, beside = np.triu_indices(partners.rank + 1, 1)
        is_bias = beside == partners.rank
        beside, signs = beside + is_bias, np.where(is_bias, np.float32(-1), np.float32(1))
    for first in range(0, len(segments.counts), owners_per_run(width)):
        run = slice(first, first + owners_per_run(width))
        counts = segments.counts[run]
        span = slice(ends[first], ends[first + len(counts)])
        partner, values = segments.partner[span], value[span]
        weights: Array = (
            np.ones(len(partner), dtype) if weight is None else weight[span].astype(dtype)
        )
        sums = np.zeros((len(counts), width, width), dtype)
        for owners, entries, count in equal_counts(counts, width):
            z = design.take(partner[entries], axis=0)
            z[:, -1] += z[:, -2] * values[entries]
            if weight is not None:
                z *= np.sqrt(weights[entries, None])
            z = z.reshape(-1, count, width)
            np.matmul(z.transpose(0, 2, 1), z, out=sums[owners])
        starts = (ends[first : first + len(counts) + 1] - span.start).astype(partner.dtype)
        rated = sparse.csr_array((weights, partner, starts), (len(counts), len(design)))
        np.einsum("nii->ni", sums)[...] += rated @ variance
        if partners.correlations is not None:
            crossed = (rated @ correlations) * signs
            sums[:, above, beside] += crossed
            sums[:, beside, above] += crossed
        yield run, sums


class Inferred(NamedTuple):
    mean: Array
    covariance: Array
    squares: Array  # each owner's sum of expected squared residuals

    @property
    def variance(self) -> Array:
        return np.einsum("nii->ni", self.covariance)


def infer(sums: Array, counts: Array, prior: Prior, precision: Array) -> Inferred:
    """The owners' posteriors, from their `moments` and the precision of their noise."""
    centre, product, tightness = prior.mean(counts), sums[:, :-1, -1], prior.inverse
    system = sums[:, :-1, :-1] * precision[:, None, None]
    system += tightness
    covariance = np.linalg.inv(system)
    mean = np.einsum("nij,nj->ni", covariance, precision[:, None] * product + centre @ tightness)
    # The normal equations turn the quadratic form and the trace into terms of the prior.
    freedom = len(tightness) - covariance.reshape(len(mean), -1) @ tightness.ravel()
    freedom -= np.einsum("ni,ni->n", mean, (mean - centre) @ tightness)
    squares = sums[:, -1, -1] - np.einsum("ni,ni->n", mean, product) + freedom / precision
    return Inferred(mean, covariance, np.maximum(squares, 0))


def mean_vectors(side: Posterior, is_rows: bool) -> Array:
    """A row's and a column's have the cell's mean as their dot product; the biases come last."""
    return np.insert(side.mean, side.rank + is_rows, 1, axis=1)


def variance_vectors(side: Posterior, is_rows: bool) -> Array:
    """The same for the cell's variance: var(u) E[v^2] + u^2 var(v) + both biases' variances."""
    squares, variance = side.mean[:, :-1] ** 2, side.variance[:, :-1]
    bias, ones = side.variance[:, -1], np.ones(len(squares))
    if is_rows:
        return np.column_stack([variance, squares, bias, ones])
    return np.column_stack([squares + variance, variance, ones, bias])


def predict(rows: Posterior, columns: Posterior, row: Array, column: Array) -> tuple[Array, Array]:
    """The cells' posterior means and variances."""
    mean, variance = np.empty(len(row)), np.empty(len(row))
    for vectors, products in ((mean_vectors, mean), (variance_vectors, variance)):
        left, right = vectors(rows, True), vectors(columns, False)
        for start in range(0, len(row), CHUNK):
            part = slice(start, start + CHUNK)
            pairs = left.take(row[part], axis=0), right.take(column[part], axis=0)
            products[part] = np.einsum("nk,nk->n", *pairs)
    return mean, variance

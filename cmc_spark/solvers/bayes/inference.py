"""Ids' Gaussian posteriors, from their moments. Ids lie on the last axis of a stack of matrices."""

from typing import NamedTuple

import numpy as np

from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.bayes.moments import triangle
from cmc_spark.solvers.bayes.posterior import MIN_VARIANCE, Prior

# Below this, a call of LAPACK for each of many ids costs more than its arithmetic.
LAPACK_WIDTH = 24


class Inferred(NamedTuple):
    mean: Array
    covariance: Array
    squares: Array  # each id's sum of expected squared residuals

    @property
    def variance(self) -> Array:
        return np.einsum("iin->ni", self.covariance)


def inverses(systems: Array) -> Array:
    """Invert a stack of positive definite matrices, which may be overwritten."""
    width = len(systems)
    if width > LAPACK_WIDTH or systems.shape[2] < 16 * width:
        return np.linalg.inv(systems.transpose(2, 0, 1)).transpose(1, 2, 0)
    # The inverse of the Cholesky factor, a row at a time.
    root, least = np.zeros_like(systems), 4 * np.finfo(systems.dtype).eps
    for size in range(width):
        leading, diagonal = root[:size, :size], systems[size, size]
        row = np.einsum("ijn,jn->in", leading, systems[size, :size])
        pivot = np.maximum(diagonal - np.einsum("in,in->n", row, row), least * diagonal)
        root[size, size] = 1 / np.sqrt(pivot)
        np.einsum("in,ijn->jn", -root[size, size] * row, leading, out=root[size, :size])
    for last in range(width):
        row = np.einsum("kn,kjn->jn", root[last:, last], root[last:, : last + 1])
        systems[last, : last + 1] = systems[: last + 1, last] = row
    return systems


def infer(sums: Array, ids: Parameters, prior: Prior, precision: Array) -> Inferred:
    """Return the ids' posteriors, from their `moments` and the precision of their noise.

    Ids that bring a `_prior_mean` and a `_prior_variance` have those in place of the shared prior.
    """
    if "_prior_mean" not in ids:
        return _infer(sums, prior.mean(ids), prior.inverse, precision)
    # In units of its own standard deviations, each id's prior has the same covariance.
    unit = np.sqrt(ids["_prior_variance"].clip(MIN_VARIANCE))
    with_value = np.column_stack([unit, np.ones(len(unit))])
    first, second = np.triu_indices(with_value.shape[1])
    scaled = sums * with_value[:, first] * with_value[:, second]
    found = _infer(scaled, ids["_prior_mean"] / unit, np.eye(unit.shape[1]), precision)
    return Inferred(found.mean * unit, found.covariance * unit.T * unit.T[:, None], found.squares)


def _infer(sums: Array, prior_mean: Array, prior_inverse: Array, precision: Array) -> Inferred:
    tightness, width = prior_inverse.astype(sums.dtype), len(prior_inverse)
    place, by_element = triangle(width + 1), np.ascontiguousarray(sums.T)
    centre, product = prior_mean.T.astype(sums.dtype), by_element[place[-1, :-1]]
    precision = precision.astype(sums.dtype)
    systems = by_element[place[:-1, :-1]]
    systems *= precision
    systems += tightness[:, :, None]
    covariance = inverses(systems)
    mean = np.einsum("ijn,jn->in", covariance, precision * product + tightness @ centre)
    # The normal equations turn the quadratic form and the trace into parts of the prior.
    freedom = width - tightness.ravel() @ covariance.reshape(width**2, -1)
    freedom -= np.einsum("in,in->n", mean, tightness @ (mean - centre))
    squares = by_element[-1] - np.einsum("in,in->n", mean, product) + freedom / precision
    return Inferred(mean.T, covariance, np.maximum(squares, 0))

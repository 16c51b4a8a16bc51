"""Re-estimating the priors, and the change of coordinates that keeps them diagonal."""

from dataclasses import replace

import numpy as np

from cmc_spark.core.completion.bayes.model import Bayes
from cmc_spark.core.completion.bayes.posterior import MIN_VARIANCE, Prior, covariates
from cmc_spark.core.matrix.records import Array


def population(mean: Array, covariance: Array, counts: Array) -> Array:
    """Second moments of (1, log count, count, coordinates) over the rated ids. These add up."""
    rated = counts > 0
    joint = np.column_stack([covariates(counts[rated]), counts[rated], mean[rated]])
    moments = joint.T @ joint
    moments[3:, 3:] += covariance
    return moments


def _likeliest(old: Prior, moments: Array, has_biases: bool) -> Prior:
    design, products = moments[:2, :2], moments[:2, 3:]
    # One id's worth of ridge settles the slope where the counts hardly differ.
    trend = np.linalg.solve(design + np.diag([0, 1.0]), products) * has_biases
    explained = trend.T @ products
    scatter = moments[3:, 3:] - explained - explained.T + trend.T @ design @ trend
    covariance = scatter / moments[0, 0]
    if not has_biases:
        covariance[-1] = covariance[:, -1] = 0
    return replace(old, trend=trend, covariance=covariance + MIN_VARIANCE * np.eye(len(scatter)))


def _mean_factors(moments: Array) -> Array:
    """Return the side's mean factors over its entries, which is how the other meets them."""
    return moments[2, 3:-1] / moments[0, 2]


def _change(rotation: Array, own: Array, other: Array) -> tuple[Array, Array]:
    """x -> x @ matrix + shift centres and rotates the factors; the bias takes up the difference.

    u.v = (u - c).(v - d) + (u.d - c.d / 2) + (c.v - c.d / 2)
    """
    matrix = np.eye(len(own) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = rotation, other
    return matrix, np.append(-own @ rotation, -own @ other / 2)


def _moved(prior: Prior, matrix: Array, shift: Array) -> Prior:
    trend = prior.trend @ matrix + np.outer([1, 0], shift)
    return replace(prior, trend=trend, covariance=matrix.T @ prior.covariance @ matrix)


def with_new_priors(
    fit: Bayes, row_moments: Array, column_moments: Array, entry_moments: Array, has_biases: bool
) -> tuple[Bayes, Array]:
    """Priors that match both sides' posteriors, in coordinates that change no prediction.

    Factors are centred. The rows' get unit covariance, and the columns' a descending diagonal one.
    Posteriors are then nearly diagonal, so their variances are all that need be sent.

    `entry_moments` are of (the column's mean, 1) over the entries. They give the second result,
    each new factor's mean square there.
    """
    rows = _likeliest(fit.row_prior, row_moments, has_biases)
    columns = _likeliest(fit.column_prior, column_moments, has_biases)
    root = np.linalg.cholesky(rows.covariance[:-1, :-1])
    axes = np.linalg.eigh(root.T @ columns.covariance[:-1, :-1] @ root)[1][:, ::-1]
    centres = [_mean_factors(one) * has_biases for one in (row_moments, column_moments)]
    matrix, shift = _change(root @ axes, *centres[::-1])
    table = fit.table.map(
        lambda old: {
            "_mean": old["_mean"] @ matrix + shift,
            "_variance": old["_variance"] @ matrix**2,
        }
    )
    affine = np.vstack([matrix, shift])[:, :-1]
    moved = replace(
        fit,
        table=table,
        row_prior=_moved(rows, *_change(np.linalg.solve(root.T, axes), *centres)),
        column_prior=_moved(columns, matrix, shift),
    )
    return moved, np.diag(affine.T @ entry_moments @ affine) / entry_moments[-1, -1]

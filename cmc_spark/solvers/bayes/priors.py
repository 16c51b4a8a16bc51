"""Re-estimating the priors, and the change of coordinates that keeps them diagonal."""

from dataclasses import replace

import numpy as np

from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.posterior import MIN_VARIANCE, Prior, covariates

# The ridges that are tried on the slopes in the interest.
RIDGES = np.geomspace(1e-2, 1e6, 33)


def population(mean: Array, covariance: Array, ids: Parameters) -> Array:
    """Return second moments of (covariates, count, coordinates) over rated ids. These add up."""
    joint = np.column_stack([covariates(ids), ids["count"], mean])[ids["count"] > 0]
    moments = joint.T @ joint
    moments[-len(covariance) :, -len(covariance) :] += covariance
    return moments


def _interest_slopes(moments: Array, size: int, n_ids: float) -> Array:
    """Regress each coordinate on `size` variables, with its likeliest ridge (MacKay, 1992)."""
    spreads, axes = np.linalg.eigh(moments[:size, :size])
    products, spreads = axes.T @ moments[:size, size:], spreads.clip(0)
    unexplained = np.diag(moments)[size:] - 1 / (spreads + RIDGES[:, None]) @ products**2
    cost = n_ids * np.log(unexplained.clip(MIN_VARIANCE))
    cost += np.log1p(spreads / RIDGES[:, None]).sum(axis=1, keepdims=True)
    return axes @ (products / (spreads[:, None] + RIDGES[cost.argmin(axis=0)]))


def _cold_start(moments: Array, width: int) -> Prior:
    """Return the coordinates' mean over the entries, and the ids' scatter around that."""
    count, own = -width - 1, slice(-width, None)
    mean, of_ids = moments[count, own] / moments[0, count], moments[0, own] / moments[0, 0]
    scatter = moments[own, own] / moments[0, 0] - np.outer(of_ids, of_ids)
    return Prior(mean[None], scatter + np.outer(of_ids - mean, of_ids - mean))


def _likeliest(old: Prior, moments: Array, has_biases: bool) -> Prior:
    size = len(moments) - len(old.covariance) - 1
    cold_start = _cold_start(moments, len(old.covariance)) if has_biases else None
    moments = np.delete(np.delete(moments, size, axis=0), size, axis=1)
    design, products = moments[:size, :size], moments[:size, size:]
    # One id's worth of ridge settles the slope where the counts hardly differ.
    on_counts = np.linalg.solve(design[:2, :2] + np.diag([0, 1.0]), moments[:2, 2:])
    beyond_counts = moments[2:, 2:] - moments[2:, :2] @ on_counts
    slopes = _interest_slopes(beyond_counts, size - 2, moments[0, 0])
    trend = (
        np.vstack([on_counts[:, size - 2 :] - on_counts[:, : size - 2] @ slopes, slopes])
        * has_biases
    )
    explained = trend.T @ products
    scatter = moments[size:, size:] - explained - explained.T + trend.T @ design @ trend
    covariance = scatter / moments[0, 0]
    if not has_biases:
        covariance[-1] = covariance[:, -1] = 0
    covariance += MIN_VARIANCE * np.eye(len(scatter))
    return replace(old, trend=trend, covariance=covariance, cold_start=cold_start)


def _mean_factors(moments: Array, rank: int) -> Array:
    """Return the side's mean factors over its entries, which is how the other side meets them."""
    count = -rank - 2
    return moments[count, count + 1 : -1] / moments[0, count]


def _spread(prior: Prior, moments: Array) -> Array:
    """Return the factors' covariance among ids of one count, with the interest's part."""
    interest, slopes = slice(2, len(prior.trend)), prior.trend[2:, :-1]
    mean = moments[0, interest] / moments[0, 0]
    covariance = moments[interest, interest] / moments[0, 0] - np.outer(mean, mean)
    return prior.covariance[:-1, :-1] + slopes.T @ covariance @ slopes


def _change(rotation: Array, own: Array, other: Array) -> tuple[Array, Array]:
    """x -> x @ matrix + shift centres and rotates the factors; the bias takes up the difference.

    u.v = (u - c).(v - d) + (u.d - c.d / 2) + (c.v - c.d / 2)
    """
    matrix = np.eye(len(own) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = rotation, other
    return matrix, np.append(-own @ rotation, -own @ other / 2)


def _moved(prior: Prior, matrix: Array, shift: Array) -> Prior:
    def move(old: Prior) -> Prior:
        trend = old.trend @ matrix + np.outer(np.arange(len(old.trend)) == 0, shift)
        return replace(old, trend=trend, covariance=matrix.T @ old.covariance @ matrix)

    return prior.changed(move)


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
    root = np.linalg.cholesky(_spread(rows, row_moments))
    axes = np.linalg.eigh(root.T @ _spread(columns, column_moments) @ root)[1][:, ::-1]
    centres = [
        _mean_factors(moments, fit.rank) * has_biases for moments in (row_moments, column_moments)
    ]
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

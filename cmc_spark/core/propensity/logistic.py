"""The logistic propensity model, solved over distinct counts instead of cells.

With P(training) = q p, the estimate solves the ridge-penalised count equations
sum_j q p_ij + ridge u_i = n_i, and likewise for columns. Ids with equal counts share a parameter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from cmc_spark.core.matrix.cells import Array
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.propensity.models import Logistic, PropensityFit, Uniform, odds_against

# Weaker ridges let the rarest cell dominate the weights.
RIDGE = 1.0
# Larger counts are pooled in classes 2% wide, which bounds the solve on any matrix.
EXACT_COUNTS = 200


@dataclass(frozen=True)
class CountClasses:
    counts: Array
    sizes: Array

    @classmethod
    def pool(cls, ids_by_count: Array) -> "CountClasses":
        counts = np.flatnonzero(ids_by_count)
        excess = np.log(np.maximum(counts, EXACT_COUNTS) / EXACT_COUNTS) / 0.02
        keys = np.minimum(counts, EXACT_COUNTS) + np.ceil(excess)
        member = np.unique(keys, return_inverse=True)[1]
        sizes = np.bincount(member, ids_by_count[counts])
        return cls(np.bincount(member, ids_by_count[counts] * counts) / sizes, sizes)


def mean_probability(census: Census, training_share: float) -> float:
    # On a nearly complete matrix, the training part can exceed its expected size by chance.
    return min(census.density / training_share, 1 - 1e-3)


def fit_uniform(census: Census, training_share: float) -> PropensityFit:
    probability = np.array(mean_probability(census, training_share))
    return PropensityFit(Uniform(float(odds_against(probability))))


def fit_logistic(census: Census, training_share: float) -> PropensityFit:
    # The class of count 0 is always solved, since it serves unseen ids. Absent, it weighs nothing.
    rows, columns = (
        CountClasses.pool(np.append(max(by_count[0], 1e-9), by_count[1:]))
        for by_count in (census.rows_by_count, census.columns_by_count)
    )
    mean = mean_probability(census, training_share)
    intercept, u, v = _solve(rows, columns, mean * training_share / census.density, training_share)
    intercept, u, v = intercept + u[0] + v[0], u - u[0], v - v[0]

    column_logits = np.interp(census.column_counts, columns.counts, v)
    lowest_row = np.interp(np.flatnonzero(census.rows_by_count)[0], rows.counts, u)
    largest_odds = np.exp(-intercept - lowest_row - column_logits.min())
    return PropensityFit(
        Logistic(float(largest_odds), float(intercept)),
        {"logit": column_logits},
        lambda block: {"logit": np.interp(block.rows["count"], rows.counts, u)},
    )


def _solve(
    rows: CountClasses, columns: CountClasses, cap: float, q: float
) -> tuple[float, Array, Array]:
    """Damped Newton steps on the convex function whose gradient the count equations are."""
    n_rows = len(rows.counts)
    cells = np.outer(rows.sizes, columns.sizes)
    sizes = np.concatenate([rows.sizes, columns.sizes])
    totals = cap * sizes * np.concatenate([rows.counts, columns.counts])
    observed, ridge = np.append(totals, totals[:n_rows].sum()), RIDGE * np.append(sizes, 0)

    def logits(point: Array) -> Array:
        return point[-1] + point[:n_rows, None] + point[n_rows:-1]

    def objective(point: Array) -> float:
        expected = q * (cells * np.logaddexp(0, logits(point))).sum()
        return expected - observed @ point + ridge @ point**2 / 2

    def margins(matrix: Array) -> Array:
        return np.concatenate([matrix.sum(axis=1), matrix.sum(axis=0), [matrix.sum()]])

    point = np.append(np.zeros(len(sizes)), logit(observed[-1] / (q * cells.sum())))
    for _ in range(100):
        p = expit(logits(point))
        gradient = margins(q * cells * p) - observed + ridge * point
        curvature = q * cells * p * (1 - p)
        hessian = np.diag(margins(curvature) + ridge)
        hessian[:n_rows, n_rows:-1], hessian[n_rows:-1, :n_rows] = curvature, curvature.T
        hessian[-1, :-1] = hessian[:-1, -1] = margins(curvature)[:-1]
        step = np.linalg.solve(hessian / np.diag(hessian)[:, None], gradient / np.diag(hessian))
        if np.abs(step).max() < 1e-8:
            break
        current = objective(point)
        while np.abs(step).max() > 0.5 and objective(point - step) > current:
            step /= 2
        point -= step
    return float(point[-1]), point[:n_rows], point[n_rows:-1]

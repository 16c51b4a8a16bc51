"""The logistic propensity model, solved over distinct counts instead of cells.

With P(training) = q p, the estimate solves the count equations sum_j q p_ij = E[n_i | its count],
and likewise for columns. Ids with equal counts share a parameter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import CountHistogram, Statistics
from cmc_spark.propensity.models import (
    CountLogits,
    Logistic,
    PropensityFit,
    Uniform,
    odds_against,
)
from cmc_spark.propensity.shrinkage import CountClasses, OtherSide, posterior_rates

# Only makes the equations' solution unique and finite.
RIDGE = 1e-3
# On a nearly complete matrix, a training count can exceed its expected size by chance.
MAX_PROBABILITY = 1 - 1e-3
# So can a set of ids' counts together, and then no probabilities give them. Past this logit, a
# cell's expected count therefore rises on, at the logistic curve's steepest slope.
FULL_LOGIT, OVERFLOW_SLOPE = float(logit(MAX_PROBABILITY)), 0.25
# Newton's step is far too long where the curve is flat.
LONGEST_STEP = 2.0


def fit_uniform(stats: Statistics, training_share: float) -> PropensityFit:
    probability = np.array(min(stats.density / training_share, MAX_PROBABILITY))
    worth = stats.n_training / training_share
    return PropensityFit(Uniform(float(odds_against(probability))), effective_ratings=worth)


@dataclass(frozen=True)
class _Side:
    """The rated ids' classes, and the expected counts of these and then of two unrated kinds."""

    rated: CountClasses
    expected: CountClasses
    n_listed_unrated: int

    @classmethod
    def of(cls, rated: CountClasses, logits: Array, other: OtherSide, listed: Array) -> "_Side":
        rates, of_single = posterior_rates(rated, logits, other)
        # An unrated id that no catalogue lists is known by one calibration rating, so it is like
        # an id with one training rating. Those ids stand for all that shrinkage took away.
        n_unlisted = max((rated.counts - rates) @ rated.sizes / of_single, 0)
        of_listed = other.rate_of_unrated(int(listed[0]), listed[1] + of_single)
        expected = CountClasses(
            np.append(rates, [of_listed, of_single]),
            np.append(rated.sizes, [1e-9, n_unlisted + 1e-9]),
        )
        return cls(rated, expected, int(listed[0]))

    def logits(self, solved: Array) -> CountLogits:
        relative = (solved - solved[-1]).tolist()
        return CountLogits(self.rated.counts.tolist(), relative[:-2], relative[-2])

    def least(self, solved: Array, ids: CountHistogram) -> float:
        """Return the lowest logit of any id."""
        n_unlisted = ids.n_ids - ids.n_rated - self.n_listed_unrated
        return solved[np.append(self.sizes[:-1], n_unlisted) > 0].min()

    @property
    def sizes(self) -> Array:
        """Return the classes' numbers of ids, by the training part and the catalogue."""
        return np.append(self.rated.sizes, [self.n_listed_unrated, 0])


def _odds_cap(n_training: int, n_missing: float, training_share: float) -> float:
    """Return the root of the number of weights times their mean (Ionides, 2008).

    One estimated weight could otherwise outweigh all the others, and set the threshold alone.
    """
    n_ratings = n_training / training_share
    n_weights = n_ratings * ((1 - training_share) or 1)
    return float(np.sqrt(max(n_weights, 1)) * n_missing / n_ratings)


def fit_logistic(stats: Statistics, training_share: float) -> PropensityFit:
    rated = CountClasses.pool(stats.rows_by_count), CountClasses.pool(stats.columns_by_count)
    level, u, v = _solve(*rated, 1.0)
    rows = _Side.of(rated[0], u, OtherSide(level + v, rated[1].sizes), stats.listed_rows_by_count)
    columns = _Side.of(
        rated[1], v, OtherSide(level + u, rated[0].sizes), stats.listed_columns_by_count
    )
    level, u, v = _solve(rows.expected, columns.expected, training_share)

    p, cells = expit(level + u[:, None] + v), np.outer(rows.sizes, columns.sizes)
    worth = (cells * (1 - p)).sum() ** 2 / max((cells * (1 - p) ** 2 / p).sum(), 1e-300)
    row_logits, column_logits = rows.logits(u), columns.logits(v)
    least = rows.least(u, stats.rows_by_count) + columns.least(v, stats.columns_by_count)
    # The last two classes have no training rating, so hardly any weight stands for their cells.
    cap = _odds_cap(stats.n_training, (cells * (1 - p))[:-2, :-2].sum(), training_share)
    largest = min(float(np.exp(-level - least)), cap)
    return PropensityFit(
        Logistic(largest, float(level + u[-1] + v[-1]), odds_cap=cap),
        lambda parameters: {"logit": column_logits.of(parameters["count"], parameters["_listed"])},
        lambda block: {"logit": row_logits.of(block.rows["count"], block.is_listed)},
        float(worth),
        (row_logits, column_logits),
    )


def _solve(rows: CountClasses, columns: CountClasses, q: float) -> tuple[float, Array, Array]:
    """Solve the count equations, a convex function's gradient, by damped Newton steps."""
    n_rows, cells = len(rows.counts), np.outer(rows.sizes, columns.sizes)
    sides = [
        own.sizes * np.minimum(own.counts, MAX_PROBABILITY * q * other.sizes.sum())
        for own, other in ((rows, columns), (columns, rows))
    ]
    total = min(side.sum() for side in sides)
    totals = np.concatenate([side * total / side.sum() for side in sides])
    sizes = np.concatenate([rows.sizes, columns.sizes])
    observed, ridge = np.append(totals, total), RIDGE * np.append(np.minimum(totals, sizes), 0)

    def logits(point: Array) -> Array:
        return point[-1] + point[:n_rows, None] + point[n_rows:-1]

    def overflow(point: Array) -> Array:
        return np.maximum(logits(point) - FULL_LOGIT, 0)

    def objective(point: Array) -> float:
        by_cell = np.logaddexp(0, logits(point)) + OVERFLOW_SLOPE * overflow(point) ** 2 / 2
        expected = q * (cells * by_cell).sum()
        return expected - observed @ point + ridge @ point**2 / 2

    def margins(matrix: Array) -> Array:
        return np.concatenate([matrix.sum(axis=1), matrix.sum(axis=0), [matrix.sum()]])

    # In a sparse matrix, a cell's probability is nearly the product of its ids' rates.
    start = np.log(totals / sizes)
    start -= np.repeat(
        np.log(total / np.array([rows.sizes.sum(), columns.sizes.sum()])), cells.shape
    )
    point = np.append(start, logit(total / (q * cells.sum())))
    for _ in range(100):
        p, excess = expit(logits(point)), overflow(point)
        gradient = margins(q * cells * (p + OVERFLOW_SLOPE * excess)) - observed + ridge * point
        curvature = q * cells * (p * (1 - p) + OVERFLOW_SLOPE * (excess > 0))
        hessian = np.diag(margins(curvature) + ridge)
        hessian[:n_rows, n_rows:-1], hessian[n_rows:-1, :n_rows] = curvature, curvature.T
        hessian[-1, :-1] = hessian[:-1, -1] = margins(curvature)[:-1]
        step = np.linalg.solve(hessian / np.diag(hessian)[:, None], gradient / np.diag(hessian))
        if np.abs(step).max() < 1e-8:
            break
        current, step = objective(point), step * min(LONGEST_STEP / np.abs(step).max(), 1)
        tolerated = current + 1e-12 * abs(current)
        while np.abs(step).max() > 1e-3 and objective(point - step) > tolerated:
            step /= 2
        point -= step
    return float(point[-1]), point[:n_rows], point[n_rows:-1]

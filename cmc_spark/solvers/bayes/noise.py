"""The noise's law, by maximum likelihood over grids. The sums add up across blocks."""

import numpy as np
from scipy.special import gammaln

from cmc_spark.matrix.records import Array

SHAPES = np.geomspace(0.5, 256, 19)
FREEDOMS = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 7, 10, 30])
SIZE_EDGES = np.geomspace(1e-4, 1e6, 241)
IDS_PER_BLOCK = 20_000


def shape_evidence(counts: Array, squares: Array) -> Array:
    """Return each Gamma shape's marginal log-likelihood, given ids' squared residuals."""
    rated = np.flatnonzero(counts)
    stride = len(rated) // IDS_PER_BLOCK + 1
    half, sums = counts[rated[::stride]] / 2, squares[rated[::stride]] / 2
    k = SHAPES[:, None]
    distinct, sizes = np.unique(half, return_counts=True)
    of_counts = (k * np.log(k) - gammaln(k) + gammaln(k + distinct)) @ sizes
    return stride * (of_counts - np.einsum("kn,kn->k", k + half, np.log(k + sums)))


def likeliest_shape(evidence: Array) -> float:
    best = int(evidence.argmax())
    return np.inf if best == len(SHAPES) - 1 else float(SHAPES[best])


def size_histogram(residuals: Array) -> Array:
    return np.histogram(np.abs(residuals).clip(SIZE_EDGES[0], SIZE_EDGES[-1]), SIZE_EDGES)[0]


def student_log_density(squares: Array, freedom: Array | float) -> Array:
    """Return the Student log-density of standardised values with these squares."""
    constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(np.pi * freedom) / 2
    return constant - (freedom + 1) / 2 * np.log1p(squares / freedom)


def fit_student(histogram: Array) -> tuple[float, float]:
    """Return the likeliest degrees of freedom, and the squared scale that goes with them."""
    squares, share = SIZE_EDGES[:-1] * SIZE_EDGES[1:], histogram / histogram.sum()
    freedom = FREEDOMS[:, None]
    scale = np.full(freedom.shape, squares[np.searchsorted(np.cumsum(share), 0.5)])
    for _ in range(30):
        weight = share / (freedom + squares / scale)
        scale = (weight @ squares / weight.sum(axis=1))[:, None]
    best = int(
        ((student_log_density(squares / scale, freedom) - np.log(scale) / 2) @ share).argmax()
    )
    return float(FREEDOMS[best]), float(scale[best, 0])


def student_weights(residuals: Array) -> Array:
    """Return the residuals' weights under the Student law that fits them best."""
    relative = residuals / (np.median(np.abs(residuals)) or np.abs(residuals).max() or 1)
    freedom, squared_scale = fit_student(size_histogram(relative))
    return (freedom + 1) / (freedom + relative**2 / squared_scale)

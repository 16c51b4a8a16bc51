"""Alternating least squares with joint biases, a choice of loss and early stopping."""

from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.matrix.block import Block, generator
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import WholeColumns
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.solvers.factorization.losses import WINSORISED, Cauchy, Squared
from cmc_spark.solvers.factorization.model import Factorization, blank_columns
from cmc_spark.solvers.factorization.sweep import AlsSweep, sweep
from cmc_spark.solvers.spectral import spectral_factors

# Stop when a sweep changes the training error by less than this share.
TOLERANCE = 1e-3
# Where a sweep is a job on the cluster, it must lower the root of that error by 0.15%.
LARGE_TOLERANCE = 3e-3
# Heavy regularisation in the first sweeps steers a random start clear of poor local minima.
OPENING_REG_PARAMS = (0.1, 0.03, 0.01)
BIAS_RIDGES = (3.0, 3.0)


@dataclass(frozen=True)
class Recipe:
    """What a least-squares fit needs to be told."""

    rank: int
    reg_param: float
    biases: bool = True
    loss: str = "squared"


def blank_fit(stats: Statistics, recipe: Recipe) -> Factorization:
    """Return a fit with no factors and zero biases."""
    return Factorization(
        centre=stats.centre,
        spread=stats.spread,
        columns=stats.columns.map(blank_columns),
        reg_param=recipe.reg_param,
        bias_ridges=BIAS_RIDGES if recipe.biases else None,
        loss=WINSORISED if recipe.loss == "robust" else Squared(),
    )


def fit_biases(blocks: Blocks[Block], stats: Statistics, recipe: Recipe) -> Factorization:
    fit = blank_fit(stats, recipe)
    for _ in range(2 if recipe.biases else 0):
        fit = sweep(blocks, fit).fit
    return fit


def fit_als(
    blocks: Blocks[Block], stats: Statistics, recipe: Recipe, max_sweeps: int, seed: int
) -> AlsSweep:
    fit = blank_fit(stats, recipe)
    if not recipe.rank:
        return refine(blocks, fit, recipe, max_sweeps)
    fit = fit.with_random_factors(recipe.rank, seed)
    if recipe.reg_param == 0 and isinstance(fit.columns, WholeColumns):
        # Unregularised ALS is the paper's: from the singular vectors, and run to convergence.
        factors = spectral_factors(blocks, fit, generator(seed, "spectral"))
        fit = fit.with_factors(recipe.rank, lambda _: factors)
        return refine(blocks, fit, recipe, max_sweeps, tolerance=1e-7)
    opening = OPENING_REG_PARAMS[: max_sweeps // 3]
    for reg_param in opening:
        fit = sweep(blocks, replace(fit, reg_param=max(reg_param, recipe.reg_param))).fit
    tolerance = LARGE_TOLERANCE if stats.is_large else TOLERANCE
    return refine(blocks, fit, recipe, max_sweeps - len(opening), tolerance)


def refine(
    blocks: Blocks[Block],
    fit: Factorization,
    recipe: Recipe,
    max_sweeps: int,
    tolerance: float = TOLERANCE,
) -> AlsSweep:
    """Sweep from a given start until the training error settles."""
    fit, previous = replace(fit, reg_param=recipe.reg_param), np.inf
    for _ in range(max_sweeps):
        latest = sweep(blocks, fit)
        fit = latest.fit
        if recipe.loss == "robust":
            fit = replace(fit, loss=Cauchy.for_median_residual(latest.median_residual))
        if abs(previous - latest.mean_square) <= tolerance * latest.mean_square:
            break
        previous = latest.mean_square
    return replace(latest, fit=fit)

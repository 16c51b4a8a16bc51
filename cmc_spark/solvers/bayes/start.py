"""Where a Bayesian fit starts: its rank, its biases and its first factors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import Columns, normal_draws
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.posterior import Prior
from cmc_spark.solvers.bayes.steps import cheapest_sweep, with_learned_priors
from cmc_spark.solvers.bayes.sweep import MAX_PRECISION
from cmc_spark.solvers.factorization.sweep import AlsSweep, square_roots
from cmc_spark.solvers.interest.factors import directions, fading

# The biases are fitted first. The factors then start as if they explained all but this share of
# the variance that is left.
BIAS_SWEEPS, START_NOISE_SHARE = 2, 0.1
USUAL_RANK, WIDEST_RANK = 16, 64
# Student weights start from these degrees of freedom.
ROBUST_FREEDOM = 5.0
# The share of the ids that are too few to tell of the priors' trend at their low counts.
THIN_SHARE = 0.05


class NoiseLaw(NamedTuple):
    """Which weights the entries get. Weights help where noise varies, but are drawn to a pile."""

    weighs_ids: bool = True  # by their ids' own noise levels
    is_robust: bool = False  # by a Student law


def widest_rank(ratings_per_id: float, settings: Settings) -> int:
    """Return the most factors that a fit may reach. Few ratings cannot bear many."""
    return (
        settings.rank
        or settings.max_rank
        or int(np.clip(4 * ratings_per_id, USUAL_RANK, WIDEST_RANK))
    )


def start_rank(stats: Statistics, settings: Settings) -> int:
    """Return the given rank, or about as many factors as an id has ratings. More may be added."""
    if settings.rank is not None:
        return settings.rank
    sides = stats.rows_by_count.n_rated, stats.columns_by_count.n_rated
    return int(
        min(
            np.clip(stats.n_training / sum(sides), 4, USUAL_RANK),
            *sides,
            settings.max_rank or WIDEST_RANK,
        )
    )


def certain_of(bias: Array) -> Parameters:
    size = len(bias)
    return {"_mean": bias[:, None], "_variance": np.zeros((size, 1)), "_precision": np.ones(size)}


def unbiased(columns: Parameters) -> Parameters:
    return certain_of(np.zeros(len(columns["count"])))


def biases_only(
    stats: Statistics, settings: Settings, law: NoiseLaw, columns: Columns, precision: float
) -> Bayes:
    prior = Prior(np.zeros((2, 1)), np.eye(1) * (1e-12 if settings.biases == "off" else 1.0))
    freedom = ROBUST_FREEDOM if law.is_robust else np.inf
    return Bayes(
        stats.centre,
        stats.spread,
        stats.mean_weight,
        columns,
        prior,
        prior,
        precision,
        freedom,
        weighs_ids=law.weighs_ids,
        is_rough=stats.is_large,
    )


def for_counts(fit: Bayes, stats: Statistics) -> Bayes:
    rows, columns = (
        ids.quantile(THIN_SHARE) for ids in (stats.rows_by_count, stats.columns_by_count)
    )
    return replace(
        fit,
        row_prior=replace(fit.row_prior, least_count=rows),
        column_prior=replace(fit.column_prior, least_count=columns),
    )


def _gram(columns: Columns, factors_of: Callable[[Parameters], Array]) -> tuple[Array, int]:
    """Return the factors' Gram matrix, and the number of columns whose factors are not zero."""

    def part(parameters: Parameters) -> tuple[Array, int]:
        factors = factors_of(parameters)
        return factors.T @ factors, int(factors.any(axis=1).sum())

    return columns.total(part)


def with_directions(
    fit: Bayes, factors_of: Callable[[Parameters], Array], variance: float
) -> Bayes:
    """Add factors that span the given ones, with this variance where they are not zero."""

    def rated(columns: Parameters) -> Array:
        return factors_of(columns) * (columns["count"] > 0)[:, None]

    gram, size = _gram(fit.table, rated)
    whitening = square_roots(gram)[1] * np.sqrt(size * variance)
    squares = np.diag(whitening @ gram @ whitening) / max(size, 1)
    return fit.extended(lambda columns: rated(columns) @ whitening, squares)


def first_directions(rank: int, seed: int, columns: Parameters) -> Array:
    """Return the interest's leading axes, which also tend to part high ratings from low ones."""
    drawn = normal_draws(rank, seed, "factors", columns)
    if "interest" in columns:
        # The first axis is popularity.
        leading = (fading(columns) * directions(columns))[:, 1 : rank + 1]
        drawn[:, : leading.shape[1]] = leading + 1e-3 * drawn[:, : leading.shape[1]]
    return drawn


def with_first_factors(
    biases: Bayes, directions: Callable[[Parameters], Array], rank: int
) -> Bayes:
    """Add factors that are as large as what the biases leave."""
    fit = with_directions(biases, directions, 1 / (rank * biases.precision))
    return replace(fit, precision=fit.precision / START_NOISE_SHARE)


def cold_start(blocks: Blocks[Block], stats: Statistics, settings: Settings, fit: Bayes) -> Bayes:
    """Fit the biases, then add the first factors."""
    for _ in range(BIAS_SWEEPS):
        swept = cheapest_sweep(blocks, stats, fit)
        fit = with_learned_priors(swept, settings, with_shapes=False)[0]
    rank = start_rank(stats, settings)
    return (
        with_first_factors(fit, partial(first_directions, rank, settings.seed), rank)
        if rank
        else fit
    )


def around(
    blocks: Blocks[Block], stats: Statistics, settings: Settings, law: NoiseLaw, solved: AlsSweep
) -> Bayes:
    """Give a least-squares fit uncertainties, by two sweeps from its leading factors."""
    plain = solved.fit
    energy, axes = np.linalg.eigh(
        _gram(plain.columns, itemgetter("_factors"))[0] / stats.columns_by_count.n_rated
    )
    leading = slice(-start_rank(stats, replace(settings, rank=None)), None)
    # Least squares leaves both sides equally large, whereas here the rows have unit variance.
    stretch = axes[:, leading] * np.sqrt(energy[leading].clip(0))
    precision = min(1 / (solved.mean_square + 1e-300), MAX_PRECISION)
    columns = plain.columns.map(lambda parameters: certain_of(plain.offset + parameters["_bias"]))
    fit = for_counts(biases_only(stats, settings, law, columns, precision), stats)
    fit = fit.extended(lambda parameters: parameters["_factors"] @ stretch, energy[leading] ** 2)
    for with_shapes in (False, True):
        fit = with_learned_priors(cheapest_sweep(blocks, stats, fit), settings, with_shapes)[0]
    return fit

"""The course of a fit: its start, when the priors are freed, how the rank moves, and its end."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from cmc_spark.core.completion.bayes.model import Bayes
from cmc_spark.core.completion.bayes.posterior import Prior
from cmc_spark.core.completion.bayes.priors import with_new_priors
from cmc_spark.core.completion.bayes.sweep import MAX_PRECISION, BayesSweep, sweep
from cmc_spark.core.factorization.sweep import AlsSweep, square_roots
from cmc_spark.core.interest.factors import directions, fading
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks
from cmc_spark.core.matrix.columns import Columns, normal_draws
from cmc_spark.core.matrix.inner import InnerPart
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.settings import BAYES_SWEEPS, Settings

logger = logging.getLogger("cmc_spark")

# Factors start as noise, and learned priors would kill them before they had found any signal.
HELD_SWEEPS, HELD_SWEEPS_AFTER_START = 3, 2
# The biases are fitted first. The factors then start as if they explained all but this share of
# the variance that is left.
BIAS_SWEEPS, START_NOISE_SHARE = 2, 0.1
# Where the inner part bears out less than half of what the factors add, the biases alone err less.
LEAST_SLOPE = 0.5
USUAL_RANK, WIDEST_RANK = 16, 64
# A factor that explains less than this share of the noise's variance is dead.
DEAD_SHARE = 1e-3
# Student weights start from these degrees of freedom.
ROBUST_FREEDOM = 5.0
# Rows with fewer ratings per coordinate have strongly correlated posteriors, whose variances alone
# would shrink faint factors to nothing. Keeping the correlations costs ratings x rank², which a
# large fit can afford up to this rank, and a smaller one beyond it.
THIN_ROWS, CORRELATED_RANK = 4, 8
# A fit has settled once a sweep moves its predictions by less than this share of the noise.
TOLERANCE = 5e-5
# Above this size a sweep is a job on the cluster, so the fit is rough: a sweep must achieve more.
LARGE_SIZE, LARGE_TOLERANCE = 1_000_000, 3e-3
# float32 serves while the largest squared value is within this many noise variances.
SINGLE_PRECISION_RANGE = 1e4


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


def start_rank(census: Census, settings: Settings) -> int:
    """Return the given rank, or about as many factors as an id has ratings. More may be added."""
    if settings.rank is not None:
        return settings.rank
    sides = census.rows_by_count.n_rated, census.columns_by_count.n_rated
    return int(
        min(
            np.clip(census.n_training / sum(sides), 4, USUAL_RANK),
            *sides,
            settings.max_rank or WIDEST_RANK,
        )
    )


def certain_of(bias: Array) -> Parameters:
    size = len(bias)
    return {"_mean": bias[:, None], "_variance": np.zeros((size, 1)), "_precision": np.ones(size)}


def _unbiased(columns: Parameters) -> Parameters:
    return certain_of(np.zeros(len(columns["count"])))


def _biases_only(
    census: Census, settings: Settings, law: NoiseLaw, columns: Columns, precision: float
) -> Bayes:
    prior = Prior(np.zeros((2, 1)), np.eye(1) * (1e-12 if settings.biases == "off" else 1.0))
    freedom = ROBUST_FREEDOM if law.is_robust else np.inf
    return Bayes(
        census.centre,
        census.spread,
        census.mean_weight,
        columns,
        prior,
        prior,
        precision,
        freedom,
        weighs_ids=law.weighs_ids,
        is_rough=census.n_training > LARGE_SIZE,
    )


def _gram(columns: Columns, factors_of: Callable[[Parameters], Array]) -> tuple[Array, int]:
    """Return the factors' Gram matrix, and the number of columns whose factors are not zero."""

    def part(parameters: Parameters) -> tuple[Array, int]:
        factors = factors_of(parameters)
        return factors.T @ factors, int(factors.any(axis=1).sum())

    return columns.total(part)


def _with_directions(
    fit: Bayes, factors_of: Callable[[Parameters], Array], census: Census, variance: float
) -> Bayes:
    """Add factors that span the given ones, with this variance where they are not zero."""

    def rated(columns: Parameters) -> Array:
        return factors_of(columns) * (columns["count"] > 0)[:, None]

    gram, size = _gram(fit.table, rated)
    whitening = square_roots(gram)[1] * np.sqrt(size * variance)
    squares = np.diag(whitening @ gram @ whitening) / max(size, 1)
    squares *= census.columns_by_count.n_rated / census.n_columns
    return fit.extended(lambda columns: rated(columns) @ whitening, squares)


def _step(blocks: Blocks[Block], census: Census, fit: Bayes) -> BayesSweep:
    largest = np.abs(fit.standardise(np.array(census.value_range))).max()
    is_single = fit.is_rough and largest**2 * fit.precision < SINGLE_PRECISION_RANGE
    is_thin = census.n_training < THIN_ROWS * (fit.rank + 1) * census.rows_by_count.n_rated
    cost = fit.rank**2 * min(census.n_training / LARGE_SIZE, 1)
    prepared = replace(
        fit,
        dtype=np.float32 if is_single else np.float64,
        keeps_correlations=bool(is_thin and cost <= CORRELATED_RANK**2),
    )
    return sweep(blocks, prepared)


def _learned(swept: BayesSweep, settings: Settings, with_shapes: bool) -> tuple[Bayes, Array]:
    """Return the fit with new priors, and each factor's variance over the noise's."""
    fit = replace(swept.fit, precision=swept.precision)
    if with_shapes:
        row_prior = replace(fit.row_prior, shape=swept.shapes[0])
        column_prior = replace(fit.column_prior, shape=swept.shapes[1])
        fit = replace(fit, row_prior=row_prior, column_prior=column_prior)
    fit, squares = with_new_priors(fit, *swept.populations, has_biases=settings.biases != "off")
    return fit, fit.precision * squares


def _alive(shares: Array, before: Array) -> Array:
    """Tell which factors stay: those that explain enough, or still grow."""
    return (shares >= np.minimum(DEAD_SHARE, before)) & (shares > DEAD_SHARE**2)


def _room_to_grow(census: Census, settings: Settings, shares: Array, before: Array) -> int:
    """Return how many factors to add: while even the weakest holds, the matrix may have more."""
    sides = census.rows_by_count.n_rated, census.columns_by_count.n_rated
    widest = min(widest_rank(census.n_training / sum(sides), settings), *sides)
    is_full = len(shares) and shares.min() > max(0.9 * before.min(), DEAD_SHARE)
    return max(min(len(shares), widest - len(shares)), 0) if is_full else 0


def _grown(fit: Bayes, more: int, census: Census, weakest_share: float, seed: int) -> Bayes:
    fresh = partial(normal_draws, more, seed, f"factors from {fit.rank}")
    return _with_directions(fit, fresh, census, weakest_share / fit.precision)


def _movement(before: Bayes, after: Bayes, sketch_change: Array) -> float:
    """Return how far a sweep moved the predictions or the noise, relative to the noise."""
    of_predictions = before.precision * np.square(sketch_change).sum()
    return max(of_predictions, np.log(after.precision / before.precision) ** 2)


def first_directions(rank: int, seed: int, columns: Parameters) -> Array:
    """Return the interest's leading axes, which also tend to part high ratings from low ones."""
    drawn = normal_draws(rank, seed, "factors", columns)
    if "interest" in columns:
        # The first axis is popularity.
        leading = (fading(columns) * directions(columns))[:, 1 : rank + 1]
        drawn[:, : leading.shape[1]] = leading + 1e-3 * drawn[:, : leading.shape[1]]
    return drawn


def with_first_factors(
    biases: Bayes, directions: Callable[[Parameters], Array], rank: int, census: Census
) -> Bayes:
    """Add factors that are as large as what the biases leave."""
    fit = _with_directions(biases, directions, census, 1 / (rank * biases.precision))
    return replace(fit, precision=fit.precision / START_NOISE_SHARE)


def _start(blocks: Blocks[Block], census: Census, settings: Settings, fit: Bayes) -> Bayes:
    """Fit the biases, then add the first factors."""
    for _ in range(BIAS_SWEEPS):
        fit = _learned(_step(blocks, census, fit), settings, with_shapes=False)[0]
    rank = start_rank(census, settings)
    return (
        with_first_factors(fit, partial(first_directions, rank, settings.seed), rank, census)
        if rank
        else fit
    )


def _judged(fit: Bayes, shares: Array, slope: float) -> tuple[Bayes, Array]:
    """Take the inner part back in, and keep the factors only if it has borne them out."""
    logger.debug("the inner part bears out %.2f of what the factors add", slope)
    is_kept = np.full(fit.rank, slope >= LEAST_SLOPE)
    return replace(fit, inner=None).keeping(is_kept), shares[is_kept]


def fit_bayes(
    blocks: Blocks[Block],
    census: Census,
    settings: Settings,
    law: NoiseLaw,
    start: Bayes | None = None,
    is_rehearsal: bool = False,
) -> tuple[Bayes, int]:
    """Return the fit and its number of sweeps. It goes on from `start`, or begins at random.

    A rehearsal ends as soon as it has directions that are worth passing on.
    """
    inner = InnerPart.of(census.n_training, settings.training_share)
    is_judged = settings.rank is None and inner.share > 0 and (start is None or start.rank > 0)
    fit = start or _biases_only(census, settings, law, census.columns.map(_unbiased), 1.0)
    fit = replace(fit, inner=inner if is_judged else None, is_rough=is_rehearsal or fit.is_rough)
    fit = fit if start else _start(blocks, census, settings, fit)
    held = HELD_SWEEPS_AFTER_START if start else HELD_SWEEPS
    limit = settings.max_iter or BAYES_SWEEPS
    tolerance = LARGE_TOLERANCE if fit.is_rough else TOLERANCE
    freed_at, before, may_grow, sketch = min(held, limit), None, True, np.zeros(1)
    for number in range(1, limit + 1):
        swept = _step(blocks, census, fit)
        sketch_change, sketch = swept.sketch - sketch, swept.sketch
        if number < freed_at and fit.rank:
            fit = swept.fit
            continue
        # The ids' noise levels can be told apart only once the shared one is right.
        fit, shares = _learned(swept, settings, with_shapes=number > held or not fit.rank)
        movement = np.inf if before is None else _movement(swept.fit, fit, sketch_change)
        logger.debug("sweep %d: rank %d, movement %.2g", number, fit.rank, movement)
        if is_rehearsal and (settings.rank or (fit.rank and swept.factor_slope >= LEAST_SLOPE)):
            break
        if before is not None and settings.rank is None:
            may_grow &= number + 2 * HELD_SWEEPS <= limit
            if not (is_alive := _alive(shares, before)).all():
                fit, shares, may_grow = fit.keeping(is_alive), shares[is_alive], False
            elif may_grow and (more := _room_to_grow(census, settings, shares, before)):
                fit = _grown(fit, more, census, shares.min(), settings.seed)
                freed_at, before = number + HELD_SWEEPS, None
                continue
        # Faint factors emerge slowly, so they are kept early but dropped only once settled.
        is_doubted = fit.rank and swept.factor_slope < LEAST_SLOPE
        is_due = movement < (tolerance if is_doubted else LARGE_TOLERANCE)
        if fit.inner and (is_due or number >= 0.75 * limit):
            # The entries that come back, and factors that go, will move the fit by about this.
            movement += fit.inner.share / 2 + shares.sum() * is_doubted
            fit, shares = _judged(fit, shares, swept.factor_slope)
        if movement < tolerance:
            break
        before = shares
    return replace(fit, inner=None), number


def around(
    blocks: Blocks[Block], census: Census, settings: Settings, law: NoiseLaw, solved: AlsSweep
) -> Bayes:
    """Give a least-squares fit uncertainties, by two sweeps from its leading factors."""
    plain = solved.fit
    energy, axes = np.linalg.eigh(
        _gram(plain.columns, itemgetter("_factors"))[0] / census.n_columns
    )
    leading = slice(-start_rank(census, replace(settings, rank=None)), None)
    # Least squares leaves both sides equally large, whereas here the rows have unit variance.
    stretch = axes[:, leading] * np.sqrt(energy[leading].clip(0))
    precision = min(1 / (solved.mean_square + 1e-300), MAX_PRECISION)
    columns = plain.columns.map(lambda parameters: certain_of(plain.offset + parameters["_bias"]))
    fit = _biases_only(census, settings, law, columns, precision)
    fit = fit.extended(lambda parameters: parameters["_factors"] @ stretch, energy[leading] ** 2)
    for with_shapes in (False, True):
        fit = _learned(_step(blocks, census, fit), settings, with_shapes)[0]
    return fit

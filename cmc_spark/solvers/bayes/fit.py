"""The course of a fit: its start, when the priors are freed, how the rank moves, and its end."""

import logging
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
from cmc_spark.matrix.validation import ValidationSet
from cmc_spark.options.settings import BAYES_SWEEPS, Settings
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.posterior import Prior
from cmc_spark.solvers.bayes.priors import with_new_priors
from cmc_spark.solvers.bayes.sweep import MAX_PRECISION, BayesSweep, sweep
from cmc_spark.solvers.factorization.sweep import AlsSweep, square_roots
from cmc_spark.solvers.interest.factors import directions, fading

logger = logging.getLogger("cmc_spark")

# Factors start as noise, and learned priors would kill them before they had found any signal.
HELD_SWEEPS, HELD_SWEEPS_AFTER_START = 3, 2
# The biases are fitted first. The factors then start as if they explained all but this share of
# the variance that is left.
BIAS_SWEEPS, START_NOISE_SHARE = 2, 0.1
# Where the validation set bears out less than half of what the factors add, the biases alone err
# less.
LEAST_SLOPE = 0.5
# The validation set is taken back within this share of the sweeps.
VALIDATED_SHARE = 0.75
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
# Where a sweep is a job on the cluster, the fit is rough: a sweep must achieve more.
LARGE_TOLERANCE = 3e-3
# There the columns also step this many times as far, since the two sides creep towards each other.
# Any value below 2 converges.
OVER_RELAXATION = 1.6
# The share of the ids that are too few to tell of the priors' trend at their low counts.
THIN_SHARE = 0.05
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


def _unbiased(columns: Parameters) -> Parameters:
    return certain_of(np.zeros(len(columns["count"])))


def _biases_only(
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


def _for_counts(fit: Bayes, stats: Statistics) -> Bayes:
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


def _with_directions(
    fit: Bayes, factors_of: Callable[[Parameters], Array], variance: float
) -> Bayes:
    """Add factors that span the given ones, with this variance where they are not zero."""

    def rated(columns: Parameters) -> Array:
        return factors_of(columns) * (columns["count"] > 0)[:, None]

    gram, size = _gram(fit.table, rated)
    whitening = square_roots(gram)[1] * np.sqrt(size * variance)
    squares = np.diag(whitening @ gram @ whitening) / max(size, 1)
    return fit.extended(lambda columns: rated(columns) @ whitening, squares)


def _step(blocks: Blocks[Block], stats: Statistics, fit: Bayes) -> BayesSweep:
    largest = np.abs(fit.standardise(np.array(stats.value_range))).max()
    is_single = fit.is_rough and largest**2 * fit.precision < SINGLE_PRECISION_RANGE
    is_thin = stats.n_training < THIN_ROWS * (fit.rank + 1) * stats.rows_by_count.n_rated
    cost = fit.rank**2 * stats.share_of_large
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
    fit = _with_directions(biases, directions, 1 / (rank * biases.precision))
    return replace(fit, precision=fit.precision / START_NOISE_SHARE)


def _start(blocks: Blocks[Block], stats: Statistics, settings: Settings, fit: Bayes) -> Bayes:
    """Fit the biases, then add the first factors."""
    for _ in range(BIAS_SWEEPS):
        fit = _learned(_step(blocks, stats, fit), settings, with_shapes=False)[0]
    rank = start_rank(stats, settings)
    return (
        with_first_factors(fit, partial(first_directions, rank, settings.seed), rank)
        if rank
        else fit
    )


class _Course:
    """A fit under way. After a sweep it is held, or learns, changes its rank and is validated."""

    def __init__(self, fit: Bayes, stats: Statistics, settings: Settings, held: int) -> None:
        self.fit, self.stats, self.settings, self.held = fit, stats, settings, held
        self.limit = settings.max_iter or BAYES_SWEEPS
        self.tolerance = LARGE_TOLERANCE if fit.is_rough else TOLERANCE
        self.number, self.freed_at, self.may_grow = 0, min(held, self.limit), True
        self.sketch = self.sketch_change = np.zeros(1)
        # Each factor's variance over the noise's, now and a sweep ago.
        self.shares: Array = np.zeros(0)
        self.shares_before: Array | None = None
        self.movement, self.slope = np.inf, 0.0

    def sweep(self, blocks: Blocks[Block]) -> BayesSweep:
        is_free = self.fit.rank > 0 and self.number >= self.freed_at
        relaxation = OVER_RELAXATION if is_free and self.stats.is_large else 1.0
        swept = _step(blocks, self.stats, replace(self.fit, relaxation=relaxation))
        self.fit, self.number = swept.fit, self.number + 1
        self.sketch_change, self.sketch = swept.sketch - self.sketch, swept.sketch
        return swept

    @property
    def is_held(self) -> bool:
        """Tell whether new factors are still too young for their priors to be learned."""
        return self.number < self.freed_at and self.fit.rank > 0

    def learn_priors(self, swept: BayesSweep) -> None:
        """Learn the noise and the priors, and how far the sweep moved them or the predictions."""
        # The ids' noise levels can be told apart only once the shared one is right.
        with_shapes = self.number > self.held or not self.fit.rank
        self.fit, self.shares = _learned(swept, self.settings, with_shapes)
        of_predictions = swept.fit.precision * np.square(self.sketch_change).sum()
        of_noise = np.log(self.fit.precision / swept.fit.precision) ** 2
        self.movement = np.inf if self.shares_before is None else max(of_predictions, of_noise)
        logger.debug(
            "sweep %d: rank %d, movement %.2g, slope %.2f",
            self.number,
            self.fit.rank,
            self.movement,
            swept.factor_slope,
        )

    def _keep(self, factors: Array) -> None:
        self.fit, self.shares = self.fit.keeping(factors), self.shares[factors]

    def prune(self) -> None:
        """Drop the factors that explain too little and no longer grow."""
        if self.shares_before is None or self.settings.rank is not None:
            return
        least = np.minimum(DEAD_SHARE, self.shares_before)
        if not (is_alive := (self.shares >= least) & (self.shares > DEAD_SHARE**2)).all():
            self._keep(is_alive)
            self.may_grow = False

    def grow(self) -> bool:
        """Double the factors while even the weakest holds, and tell whether any were added."""
        has_time = self.number + 2 * HELD_SWEEPS <= self.limit
        is_open = self.may_grow and has_time and self.settings.rank is None
        if not is_open or self.shares_before is None or not self.fit.rank:
            return False
        stats, rank, weakest = self.stats, self.fit.rank, self.shares.min()
        sides = stats.rows_by_count.n_rated, stats.columns_by_count.n_rated
        widest = min(widest_rank(stats.n_training / sum(sides), self.settings), *sides)
        if rank >= widest or weakest <= max(0.9 * self.shares_before.min(), DEAD_SHARE):
            return False
        more = min(rank, widest - rank)
        fresh = partial(normal_draws, more, self.settings.seed, f"factors from {rank}")
        self.fit = _with_directions(self.fit, fresh, weakest / self.fit.precision)
        self.freed_at, self.shares_before = self.number + HELD_SWEEPS, None
        return True

    def evaluate(self, factor_slope: float) -> None:
        """When due, take the validation set back in, and keep the factors if it bears them out."""
        rise, self.slope = factor_slope - self.slope, factor_slope
        sweeps_left = VALIDATED_SHARE * self.limit - self.number
        # Faint factors emerge slowly, so they are dropped only once the fit has settled, and their
        # slope is not on course to suffice.
        is_doubted = self.fit.rank > 0 and factor_slope < LEAST_SLOPE
        if not is_doubted:
            is_due = self.fit.is_rough or self.movement < LARGE_TOLERANCE
        elif factor_slope + rise * sweeps_left < LEAST_SLOPE:
            is_due = self.movement < self.tolerance
        else:
            is_due = False
        if self.fit.validation and (is_due or sweeps_left <= 0):
            logger.debug("the validation set bears out %.2f of what the factors add", factor_slope)
            # The entries that come back, and factors that go, will move the fit by about this.
            self.movement += self.fit.validation.share / 2 + self.shares.sum() * is_doubted
            self.fit = replace(self.fit, validation=None)
            self._keep(np.full(self.fit.rank, not is_doubted))


def fit_bayes(
    blocks: Blocks[Block],
    stats: Statistics,
    settings: Settings,
    law: NoiseLaw,
    start: Bayes | None = None,
    is_warm_start: bool = False,
) -> tuple[Bayes, int]:
    """Return the fit and its number of sweeps. It goes on from `start`, or begins at random.

    A warm start ends as soon as it has directions that are worth passing on.
    """
    validation = ValidationSet.of(stats.n_training, settings.training_share)
    is_validated = (
        settings.rank is None and validation.share > 0 and (start is None or start.rank > 0)
    )
    fit = start or _biases_only(stats, settings, law, stats.columns.map(_unbiased), 1.0)
    fit = _for_counts(fit, stats)
    fit = replace(
        fit, validation=validation if is_validated else None, is_rough=is_warm_start or fit.is_rough
    )
    fit = fit if start else _start(blocks, stats, settings, fit)
    course = _Course(fit, stats, settings, HELD_SWEEPS_AFTER_START if start else HELD_SWEEPS)
    while course.number < course.limit:
        swept = course.sweep(blocks)
        if course.is_held:
            continue
        course.learn_priors(swept)
        is_borne_out = course.fit.rank and swept.factor_slope >= LEAST_SLOPE
        if is_warm_start and (settings.rank or is_borne_out):
            break
        course.prune()
        if course.grow():
            continue
        course.evaluate(swept.factor_slope)
        if course.movement < course.tolerance and course.fit.validation is None:
            break
        course.shares_before = course.shares
    return replace(course.fit, validation=None), course.number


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
    fit = _for_counts(_biases_only(stats, settings, law, columns, precision), stats)
    fit = fit.extended(lambda parameters: parameters["_factors"] @ stretch, energy[leading] ** 2)
    for with_shapes in (False, True):
        fit = _learned(_step(blocks, stats, fit), settings, with_shapes)[0]
    return fit

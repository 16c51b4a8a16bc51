"""The course of a fit: when the priors are freed, how the rank moves, and its end."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import normal_draws
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.matrix.validation import ValidationSet
from cmc_spark.options.settings import BAYES_SWEEPS, Settings
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.start import (
    NoiseLaw,
    biases_only,
    cold_start,
    for_counts,
    unbiased,
    widest_rank,
    with_directions,
)
from cmc_spark.solvers.bayes.steps import cheapest_sweep, with_learned_priors
from cmc_spark.solvers.bayes.sweep import BayesSweep

logger = logging.getLogger("cmc_spark")

# Factors start as noise, and learned priors would kill them before they had found any signal.
HELD_SWEEPS, HELD_SWEEPS_AFTER_START = 3, 2
# Where the validation set bears out less than half of what the factors add, the biases alone err
# less.
LEAST_SLOPE = 0.5
# The validation set is taken back within this share of the sweeps.
VALIDATED_SHARE = 0.75
# A factor that explains less than this share of the noise's variance is dead.
DEAD_SHARE = 1e-3
# A fit has settled once a sweep moves its predictions by less than this share of the noise.
TOLERANCE = 5e-5
# Where a sweep is a job on the cluster, the fit is rough: a sweep must achieve more.
LARGE_TOLERANCE = 3e-3
# There the columns also step this many times as far, since the two sides creep towards each other.
# Any value below 2 converges.
OVER_RELAXATION = 1.6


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
        swept = cheapest_sweep(blocks, self.stats, replace(self.fit, relaxation=relaxation))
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
        self.fit, self.shares = with_learned_priors(swept, self.settings, with_shapes)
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
        self.fit = with_directions(self.fit, fresh, weakest / self.fit.precision)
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
    fit = start or biases_only(stats, settings, law, stats.columns.map(unbiased), 1.0)
    fit = for_counts(fit, stats)
    fit = replace(
        fit, validation=validation if is_validated else None, is_rough=is_warm_start or fit.is_rough
    )
    fit = fit if start else cold_start(blocks, stats, settings, fit)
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

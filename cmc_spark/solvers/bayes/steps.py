"""The two steps that a fit repeats: a sweep, and learning the priors from it."""

from dataclasses import replace

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.priors import with_new_priors
from cmc_spark.solvers.bayes.sweep import BayesSweep, sweep

# Rows with fewer ratings per coordinate have strongly correlated posteriors, whose variances alone
# would shrink faint factors to nothing. Keeping the correlations costs ratings x rank², which a
# large fit can afford up to this rank, and a smaller one beyond it.
THIN_ROWS, CORRELATED_RANK = 4, 8
# float32 serves while the largest squared value is within this many noise variances.
SINGLE_PRECISION_RANGE = 1e4


def cheapest_sweep(blocks: Blocks[Block], stats: Statistics, fit: Bayes) -> BayesSweep:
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


def with_learned_priors(
    swept: BayesSweep, settings: Settings, with_shapes: bool
) -> tuple[Bayes, Array]:
    """Return the fit with new priors, and each factor's variance over the noise's."""
    fit = replace(swept.fit, precision=swept.precision)
    if with_shapes:
        row_prior = replace(fit.row_prior, shape=swept.shapes[0])
        column_prior = replace(fit.column_prior, shape=swept.shapes[1])
        fit = replace(fit, row_prior=row_prior, column_prior=column_prior)
    fit, squares = with_new_priors(fit, *swept.populations, has_biases=settings.biases != "off")
    return fit, fit.precision * squares

"""Starting a large fit from a fit of its busiest part, whose sweeps are no jobs on the cluster."""

import logging
from dataclasses import replace

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.busiest import busiest_part
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks, LocalBlocks
from cmc_spark.matrix.columns import looked_up
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.bayes.fit import (
    USUAL_RANK,
    NoiseLaw,
    certain_of,
    first_directions,
    fit_bayes,
    start_rank,
    with_first_factors,
)
from cmc_spark.solvers.bayes.model import Bayes

logger = logging.getLogger("cmc_spark")


def warm_start(
    blocks: Blocks[Block], stats: Statistics, settings: Settings, law: NoiseLaw
) -> Bayes | None:
    """Return a start for the fit, or None where only the whole matrix can tell of factors."""
    # Where ids have many ratings, factors are all but certain, and a small part gives their start.
    rank = start_rank(stats, settings)
    if (part := busiest_part(blocks, stats, rank < USUAL_RANK, settings.seed)) is None:
        return None
    unlimited = replace(settings, max_iter=None)
    small = fit_bayes(LocalBlocks([part.block]), part.stats, unlimited, law, is_warm_start=True)[0]
    logger.debug("the busiest %d entries have rank %d", part.stats.n_training, small.rank)
    if not small.rank and not part.is_ample:
        return None
    keys, prior, fitted = part.keys, small.column_prior, small.columns.mean.astype(np.float32)
    variances = np.diag(prior.covariance)[:-1]
    rank = max(rank, small.rank)

    def means(columns: Parameters) -> Array:
        return looked_up(keys, fitted, columns, prior.mean(columns))

    def directions(columns: Parameters) -> Array:
        more = first_directions(rank, settings.seed, columns)[:, : rank - len(variances)]
        return np.hstack([means(columns)[:, :-1] / np.sqrt(variances), more])

    biases = replace(
        small.keeping(np.zeros(small.rank, bool)),
        table=stats.columns.map(lambda columns: certain_of(means(columns)[:, -1])),
        precision=1 / (1 / small.precision + variances.sum()),
    )
    # Only the directions carry over. At the part's sizes, faint factors would die before they grew.
    return with_first_factors(biases, directions, rank) if small.rank else biases

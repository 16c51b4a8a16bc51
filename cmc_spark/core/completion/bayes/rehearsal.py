"""Starting a large fit from a fit of its busiest part, whose sweeps are no jobs on the cluster."""

import logging
from dataclasses import replace

import numpy as np

from cmc_spark.core.completion.bayes.fit import (
    USUAL_RANK,
    NoiseLaw,
    certain_of,
    first_directions,
    fit_bayes,
    start_rank,
    with_first_factors,
)
from cmc_spark.core.completion.bayes.model import Bayes
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.busiest import busiest_part
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks, LocalBlocks
from cmc_spark.core.matrix.columns import looked_up
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.settings import Settings

logger = logging.getLogger("cmc_spark")


def rehearse(
    blocks: Blocks[Block], census: Census, settings: Settings, law: NoiseLaw
) -> Bayes | None:
    """Return a start for the fit, or None where only the whole matrix can tell of factors."""
    # Where ids have many ratings, factors are all but certain, and a small part gives their start.
    rank = start_rank(census, settings)
    if (part := busiest_part(blocks, census, rank < USUAL_RANK, settings.seed)) is None:
        return None
    unlimited = replace(settings, max_iter=None)
    small = fit_bayes(LocalBlocks([part.block]), part.census, unlimited, law, is_rehearsal=True)[0]
    logger.debug("the busiest %d entries have rank %d", part.census.n_training, small.rank)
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
        table=census.columns.map(lambda columns: certain_of(means(columns)[:, -1])),
        precision=1 / (1 / small.precision + variances.sum()),
    )
    # Only the directions carry over. At the part's sizes, faint factors would die before they grew.
    return with_first_factors(biases, directions, rank) if small.rank else biases

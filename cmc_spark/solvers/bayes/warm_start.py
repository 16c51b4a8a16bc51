"""Warm-starting a large fit from a fit of its busiest rows and columns on the driver."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.matrix.block import Block, pack
from cmc_spark.matrix.cells import Parameters, concatenate, select
from cmc_spark.matrix.collection import Blocks, LocalBlocks
from cmc_spark.matrix.columns import looked_up
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.sample import Submatrix, busiest
from cmc_spark.matrix.statistics import Statistics, local_statistics
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.bayes.fit import fit_bayes
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.start import (
    USUAL_RANK,
    NoiseLaw,
    certain_of,
    first_directions,
    start_rank,
    with_first_factors,
)

logger = logging.getLogger("cmc_spark")

# Factors that this share of the evidence cannot show are too faint to improve a prediction.
AMPLE_EVIDENCE = 0.6
# The part must cost little beside the whole, and the driver must be able to hold it.
LARGEST_SHARE, LARGEST_SIZE = 0.15, 3_000_000


@dataclass(frozen=True)
class BusiestPart:
    block: Block
    stats: Statistics  # in the whole matrix's units
    keys: Array  # of its columns, ascending
    is_ample: bool  # whether it has AMPLE_EVIDENCE


def _interest_of(keys: Array, stats: Statistics, part: Submatrix, seed: int) -> Parameters:
    """Fetch these busy columns' interest once, where each block would send it again."""

    def fetch(columns: Parameters) -> list[Parameters]:
        wanted = {"_key": columns["_key"], "interest": columns["interest"]}
        return [select(wanted, part.has_columns(columns, seed))]

    found = concatenate(stats.columns.total(fetch))
    found = select(found, np.argsort(found["_key"]))
    return {"interest": looked_up(found["_key"], found["interest"], {"_key": keys}, 0.0)}


def busiest_part(
    blocks: Blocks[Block], stats: Statistics, seeks_ample: bool, seed: int
) -> BusiestPart | None:
    """Return a small part. If it seeks ample evidence, it grows as far as needed and affordable."""
    largest = min(LARGEST_SHARE * stats.n_training, LARGEST_SIZE)
    for size in largest * np.geomspace(1 / 4, 1, 15):
        part = busiest(stats, size)
        is_ample = part.evidence(stats) >= AMPLE_EVIDENCE
        if is_ample or not seeks_ample:
            break
    entries, rows, keys = part.draw(blocks, stats, seed)
    if len(entries.row) < size / 4:
        return None  # busy rows avoid busy columns, so the counts do not tell where the evidence is
    block = pack(entries, rows, len(keys), np.inf)
    interest = _interest_of(keys, stats, part, seed) if "interest" in rows else {}
    own = local_statistics(block)
    own = replace(
        own,
        columns=own.columns.map(lambda _: interest),
        centre=stats.centre,
        spread=stats.spread,
        mean_weight=stats.mean_weight,
    )
    return BusiestPart(block, own, keys, is_ample)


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

"""What a fit is given."""

from dataclasses import dataclass, field

import numpy as np

from cmc_spark.core.completion.solve import Starter
from cmc_spark.core.conformal.groups import Groups
from cmc_spark.core.factorization.model import Factorization
from cmc_spark.core.interest.fit import InterestFit
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks
from cmc_spark.core.matrix.orientation import Orientation


@dataclass(frozen=True)
class Problem:
    """A packed matrix, and what its source knows besides."""

    blocks: Blocks[Block]
    census: Census
    orientation: Orientation = field(default_factory=Orientation)
    labels: list = field(default_factory=list)
    catalogue_groups: Groups | None = None
    given: tuple[str, ...] = ()  # which of "prediction" and "scale" come from another model
    largest_known_odds: float = np.inf
    packed_share: float | None = None  # where the blocks are split at more than the least share
    is_split_by_runs: bool = False
    starter: Starter | None = None  # MLlib, where there is a Spark

    interest: InterestFit = field(default_factory=InterestFit)

    plain_biases: Factorization | None = None  # for the summary's comparison

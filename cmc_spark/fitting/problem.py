"""What a fit is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cmc_spark.conformal.groups import Groups
from cmc_spark.matrix.block import Block
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.solvers.factorization.model import Factorization
from cmc_spark.solvers.interest.fit import InterestFit
from cmc_spark.solvers.solve import Starter


class Openness(NamedTuple):
    """The share of each id's cells that are not closed, and so could have a rating."""

    of_rows: Callable[[Block], Array]
    of_columns: Array


@dataclass(frozen=True)
class Problem:
    """A packed matrix, and what its source knows besides."""

    blocks: Blocks[Block]
    stats: Statistics
    orientation: Orientation = field(default_factory=Orientation)
    labels: list = field(default_factory=list)
    catalogue_groups: Groups | None = None
    given: tuple[str, ...] = ()  # which of "prediction" and "scale" come from another model
    largest_known_odds: float = np.inf
    packed_share: float | None = None  # where the blocks are split at more than the least share
    is_split_by_runs: bool = False
    openness: Openness | None = None
    starter: Starter | None = None  # MLlib, where there is a Spark

    interest: InterestFit = field(default_factory=InterestFit)

    plain_biases: Factorization | None = None  # for the summary's comparison

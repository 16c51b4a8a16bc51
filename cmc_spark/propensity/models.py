"""Fitted propensities. Each gives the odds h = (1 - p) / p against a cell's being observed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Cells, Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.records import Array
from cmc_spark.parts import Part


@dataclass(frozen=True)
class Propensity(Part, ABC):
    largest_odds: float  # an upper bound on the missing cells' odds, for the one-shot quantile

    odds_cap: float = field(default=np.inf, kw_only=True)

    @abstractmethod
    def modelled_odds(self, cells: Cells) -> Array: ...

    def odds(self, cells: Cells) -> Array:
        odds = self.modelled_odds(cells)
        return odds if self.odds_cap == np.inf else np.minimum(odds, self.odds_cap)


@dataclass(frozen=True)
class Uniform(Propensity, kind="uniform"):
    def modelled_odds(self, cells: Cells) -> Array:
        return np.array(self.largest_odds)


@dataclass(frozen=True)
class Logistic(Propensity, kind="logistic"):
    """logit p = intercept + u_i + v_j"""

    intercept: float

    def modelled_odds(self, cells: Cells) -> Array:
        return np.exp(-self.intercept - cells.user("logit")) * np.exp(-cells.item("logit"))


@dataclass(frozen=True)
class Interacting(Logistic, kind="interacting"):
    """logit p = intercept + u_i + v_j + a_i . b_j, where a and b come from the interest.

    `largest_odds` leaves the interaction out. A cell beyond it keeps its own odds under one-shot.
    """

    def modelled_odds(self, cells: Cells) -> Array:
        logit = cells.dot("logit_factors")
        logit += self.intercept + cells.user("logit")
        logit += cells.item("logit")
        return np.exp(np.negative(logit, out=logit), out=logit)


@dataclass(frozen=True)
class OneBit(Logistic, kind="one-bit"):
    """logit p = intercept + u_i + v_j + A_ij, with A of low rank and |A_ij| <= bound."""

    bound: float

    def modelled_odds(self, cells: Cells) -> Array:
        low_rank = cells.dot("logit_factors").clip(-self.bound, self.bound)
        return super().modelled_odds(cells) * np.exp(-low_rank)


@dataclass(frozen=True)
class Known(Propensity, kind="known"):
    """The caller's own probabilities: the paper's cmc*."""

    def modelled_odds(self, cells: Cells) -> Array:
        assert cells.given.probability is not None
        return odds_against(cells.given.probability)


def odds_against(probability: Array) -> Array:
    return (1 - probability) / probability


def known_worth(blocks: Blocks[Block], training_share: float) -> float:
    """Estimate the effective sample size of all ratings from the training entries' odds."""

    def moments(block: Block) -> tuple[float, float]:
        assert block.known_probability is not None
        odds = odds_against(block.known_probability)
        return odds.sum(), float(odds @ odds)

    total, squares = blocks.total(moments)
    return float(total**2 / (squares or 1) / training_share)


@dataclass(frozen=True)
class CountLogits:
    """An id's logit by its count, relative to an id that is neither rated nor listed."""

    counts: list[float]
    logits: list[float]
    of_listed_unrated: float

    def of(self, counts: Array, is_listed: Array) -> Array:
        of_rated = np.interp(counts, self.counts, self.logits)
        return np.where(counts > 0, of_rated, is_listed * self.of_listed_unrated)


def _no_parameters(part: Block | Parameters) -> Parameters:
    return {}


@dataclass(frozen=True)
class PropensityFit:
    model: Propensity
    columns: Callable[[Parameters], Parameters] = _no_parameters
    rows: Callable[[Block], Parameters] = _no_parameters
    # How many equally weighted ratings all the ratings together would be worth in calibration.
    effective_ratings: float = 0.0
    by_count: tuple[CountLogits, CountLogits] | None = None  # of the rows and the columns

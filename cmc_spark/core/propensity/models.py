"""Fitted propensities. Each gives the odds h = (1 - p) / p against a cell's being observed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array, Cells, Terms


class Propensity(Protocol):
    @property
    def largest_odds(self) -> float:
        """An upper bound on the odds of the missing cells, for the one-shot quantile."""

    def odds(self, cells: Cells) -> Array: ...


@dataclass(frozen=True)
class Uniform:
    largest_odds: float

    def odds(self, cells: Cells) -> Array:
        return np.array(self.largest_odds)


@dataclass(frozen=True)
class Logistic:
    """logit p = intercept + u_i + v_j"""

    largest_odds: float
    intercept: float

    def odds(self, cells: Cells) -> Array:
        return np.exp(-self.intercept - cells.row("logit")) * np.exp(-cells.column("logit"))


@dataclass(frozen=True)
class OneBit(Logistic):
    """logit p = intercept + u_i + v_j + A_ij, with A of low rank and |A_ij| <= bound."""

    bound: float

    def odds(self, cells: Cells) -> Array:
        low_rank = cells.dot("logit_factors").clip(-self.bound, self.bound)
        return super().odds(cells) * np.exp(-low_rank)


@dataclass(frozen=True)
class Known:
    """The caller's own probabilities: the paper's cmc*."""

    largest_odds: float

    def odds(self, cells: Cells) -> Array:
        return odds_against(cells.given["probability"])


def odds_against(probability: Array) -> Array:
    return (1 - probability) / probability


def _no_terms(block: Block) -> Terms:
    return {}


@dataclass(frozen=True)
class PropensityFit:
    model: Propensity
    columns: Terms = field(default_factory=dict)
    rows: Callable[[Block], Terms] = _no_terms

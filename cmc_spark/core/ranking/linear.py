"""An estimate as row bias + column bias + a dot product, whatever its units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmc_spark.core.completion.models import LowRank
from cmc_spark.core.completion.units import OwnUnits
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.interest.models import Interest
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.ranking.screening import Scaled


@dataclass(frozen=True)
class Linear:
    """The rows' or the columns' part of the estimate."""

    factors: Array
    bias: Array
    is_rows: bool

    @classmethod
    def of(cls, predictor: Predictor, parameters: Parameters, is_rows: bool) -> "Linear":
        assert isinstance(predictor.completion, LowRank)
        side = cls(
            parameters["factors"],
            parameters["bias"] + is_rows * predictor.completion.offset,
            is_rows,
        )
        if isinstance(units := predictor.units, OwnUnits):
            spread = np.exp(parameters["log_spread"]) * (units.spread if is_rows else 1)
            centre = parameters["centre"] + is_rows * units.centre
            side = cls(side.vectors * spread[:, None], centre, is_rows)
        if change := predictor.correction:
            by_count = change.row_count if is_rows else change.column_count
            bias = change.slope * side.bias + by_count * np.log1p(parameters["count"])
            factors = side.factors * (change.slope if is_rows else 1)
            side = cls(factors, bias + is_rows * change.intercept, is_rows)
        return side

    @classmethod
    def of_interest(cls, interest: Interest, parameters: Parameters, is_rows: bool) -> "Linear":
        """Return the interest without the neighbours. Under a negative product it is the biases."""
        counts = parameters["count"]
        is_items = is_rows == interest.items_are_rows
        factors = (
            parameters[interest.factors] if interest.has_factors else np.zeros((len(counts), 0))
        )
        if not is_items:
            return cls(interest.factor_share * factors, np.zeros(len(counts)), is_rows)
        if interest.trend:
            trend = interest.trend.of(parameters.__getitem__)
            factors, counts = trend[:, None] * factors, trend * counts
        return cls(factors, interest.count_weight * counts, is_rows)

    @cached_property
    def vectors(self) -> Array:
        """Return vectors such that a row's times a column's is the cell's estimate."""
        ones = np.ones(len(self.bias))
        ends = (self.bias, ones) if self.is_rows else (ones, self.bias)
        return np.column_stack([self.factors, *ends])

    @cached_property
    def scaled(self) -> Scaled:
        return Scaled.of(self.vectors)

    @cached_property
    def norms(self) -> Array:
        return np.sqrt(np.einsum("nk,nk->n", self.factors, self.factors))

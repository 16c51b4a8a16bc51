"""An estimate as user bias + item bias + a dot product, whatever its units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmc_spark.conformal.predictor import Predictor
from cmc_spark.local.lists.screening import Scaled
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.interest.models import Interest
from cmc_spark.solvers.models import LowRank
from cmc_spark.solvers.units import OwnUnits


@dataclass(frozen=True)
class Linear:
    """The users' or the items' part of the estimate."""

    factors: Array
    bias: Array
    is_users: bool

    @classmethod
    def of(cls, predictor: Predictor, parameters: Parameters, is_users: bool) -> "Linear":
        assert isinstance(predictor.completion, LowRank)
        side = cls(
            parameters["factors"],
            parameters["bias"] + is_users * predictor.completion.offset,
            is_users,
        )
        if isinstance(units := predictor.units, OwnUnits):
            spread = np.exp(parameters["log_spread"]) * (units.spread if is_users else 1)
            centre = parameters["centre"] + is_users * units.centre
            side = cls(side.vectors * spread[:, None], centre, is_users)
        if change := predictor.correction:
            by_count = change.user_count if is_users else change.item_count
            bias = change.slope * side.bias + by_count * np.log1p(parameters["count"])
            factors = side.factors * (change.slope if is_users else 1)
            side = cls(factors, bias + is_users * change.intercept, is_users)
        return side

    @classmethod
    def of_interest(cls, interest: Interest, parameters: Parameters, is_users: bool) -> "Linear":
        """Return the interest without the neighbours. Under a negative product it is the biases."""
        counts = parameters["count"]
        factors = (
            parameters[interest.factors] if interest.has_factors else np.zeros((len(counts), 0))
        )
        if is_users:
            return cls(interest.factor_share * factors, np.zeros(len(counts)), is_users)
        if interest.trend:
            trend = interest.trend.of(parameters.__getitem__)
            factors, counts = trend[:, None] * factors, trend * counts
        return cls(factors, interest.count_weight * counts, is_users)

    @cached_property
    def vectors(self) -> Array:
        """Return vectors such that a user's times an item's is the cell's estimate."""
        ones = np.ones(len(self.bias))
        ends = (self.bias, ones) if self.is_users else (ones, self.bias)
        return np.column_stack([self.factors, *ends])

    @cached_property
    def scaled(self) -> Scaled:
        return Scaled.of(self.vectors)

    @cached_property
    def norms(self) -> Array:
        return np.sqrt(np.einsum("nk,nk->n", self.factors, self.factors))

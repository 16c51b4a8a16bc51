"""An estimate as row bias + column bias + a dot product, whatever its units."""

from dataclasses import dataclass

import numpy as np

from cmc_spark.core.completion.models import LowRank
from cmc_spark.core.completion.units import OwnUnits
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.matrix.cells import Array, Terms


@dataclass(frozen=True)
class Linear:
    """One side's part."""

    factors: Array
    bias: Array
    is_rows: bool

    @classmethod
    def of(cls, predictor: Predictor, terms: Terms, is_rows: bool) -> "Linear":
        assert isinstance(predictor.completion, LowRank)
        side = cls(terms["factors"], terms["bias"] + is_rows * predictor.completion.offset, is_rows)
        if isinstance(units := predictor.units, OwnUnits):
            spread = np.exp(terms["log_spread"]) * (units.spread if is_rows else 1)
            centre = terms["centre"] + is_rows * units.centre
            side = cls(side.vectors * spread[:, None], centre, is_rows)
        if change := predictor.correction:
            by_count = change.row_count if is_rows else change.column_count
            bias = change.slope * side.bias + by_count * np.log1p(terms["count"])
            factors = side.factors * (change.slope if is_rows else 1)
            side = cls(factors, bias + is_rows * change.intercept, is_rows)
        return side

    @property
    def vectors(self) -> Array:
        """A row's and a column's have the estimate as their dot product."""
        ones = np.ones(len(self.bias))
        ends = (self.bias, ones) if self.is_rows else (ones, self.bias)
        return np.column_stack([self.factors, *ends])

    @property
    def norms(self) -> Array:
        return np.sqrt(np.einsum("nk,nk->n", self.factors, self.factors))

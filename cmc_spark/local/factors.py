"""Vectors whose dot product is the estimate, as ALS's `userFactors` and `itemFactors`."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.predictor import Predictor
from cmc_spark.local.fit import Fit
from cmc_spark.local.lists.linear import Linear
from cmc_spark.local.tables import IdTable
from cmc_spark.matrix.arrow import to_arrow
from cmc_spark.matrix.records import Array
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings


@dataclass(frozen=True)
class Features:
    predictor: Predictor
    side: str
    rank: int  # to which the factors are filled up with zeros
    origin: Array | None  # the non-negative factors of an unknown id

    @classmethod
    def of(cls, fit: Fit, settings: Settings, side: str) -> "Features":
        fit.plan(settings).require(Operation.FACTORS)
        nonnegative = fit.fold_in and fit.fold_in.nonnegative
        origin = nonnegative.origins[side] if nonnegative and not fit.predictor.correction else None
        return cls(fit.predictor, side, settings.max_rank or 0, origin)

    def table(self, ids: IdTable) -> pa.Table:
        linear = Linear.of(self.predictor, ids.parameters, self.side == "user")
        if self.origin is None:
            n_dead = max(self.rank - ids.parameters["factors"].shape[1], 0)
            vectors = np.insert(linear.vectors, [-2] * n_dead, 0, axis=1)
        else:
            vectors = np.maximum(linear.factors + self.origin, 0)
        return pa.table({"id": ids.ids} | to_arrow({"features": vectors.astype(np.float32)}))

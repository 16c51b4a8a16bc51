"""The rated item that a recommendation owes most to."""

import numpy as np

from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.matrix.cells import CHUNK, Parameters
from cmc_spark.core.matrix.records import Array

BECAUSE = "because"


def lending_places(
    predictor: Predictor, users: Parameters, items: Parameters, user: Array, item: Array
) -> Array:
    """Return the place of each cell's largest lender, or 0 where nothing lends it interest."""
    neighbours = predictor.interest and predictor.interest.neighbours
    if not neighbours:
        return np.zeros(len(user), np.int32)
    parts = (slice(start, start + CHUNK) for start in range(0, len(user) + 1, CHUNK))
    places = [
        neighbours.largest_lender(users["history"][user[part]], items["place"][item[part]])
        for part in parts
    ]
    return np.concatenate(places).astype(np.int32)

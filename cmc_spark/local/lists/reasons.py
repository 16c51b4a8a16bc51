"""Why a cell is listed: the item that its user liked, and that has the most weight for it."""

import numpy as np

from cmc_spark.local.fit import Fit
from cmc_spark.matrix.cells import CHUNK
from cmc_spark.matrix.records import Array, Located
from cmc_spark.solvers.interest.neighbours import Neighbours, history_of


def neighbours_of(fit: Fit) -> Neighbours | None:
    return fit.predictor.interest.neighbours if fit.predictor.interest else None


def top_neighbours(neighbours: Neighbours, liked: Located, listed: Located) -> Array:
    """Return each listed cell's reason, or 0 for none. Items are named by their places here."""
    n_users = max(liked.user.max(initial=0), listed.user.max(initial=0)) + 1
    history = history_of(liked.user, liked.item, n_users, neighbours.n_places)
    parts = (listed[start : start + CHUNK] for start in range(0, len(listed.user) + 1, CHUNK))
    places = [neighbours.top_neighbour(history[part.user], part.item) for part in parts]
    return np.concatenate(places).astype(np.int32)

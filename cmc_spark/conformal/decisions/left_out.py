"""About what a training rating would have scored, had the fit not seen it."""

from typing import NamedTuple

import numpy as np

from cmc_spark.conformal.forecast import Forecast
from cmc_spark.matrix.records import Array

# The most of its own prediction, or of an id's noise, that one rating is taken to account for. The
# posteriors leave out correlations, so the estimates can reach 1.
MAX_OWN_SHARE = 0.75
# So many training ratings are compared with the calibration ratings, at this quantile.
COMPARED_SIZE, COMPARED_SHARE = 20_000, 0.9


class Noise(NamedTuple):
    """The Student law of the errors, and the Gamma shapes of the ids' own precisions."""

    freedom: float
    user_shape: float
    item_shape: float


def left_out(noise: Noise, scores: Array, leverage: Array, cells: Forecast) -> Array:
    """Undo each rating's influence on its prediction, and on its two ids' noise levels."""
    squares = scores**2 * (1 + leverage)  # of the errors, over the noise's variance
    weight = (1 + 1 / noise.freedom) / (1 + squares / noise.freedom)
    # Without an own share p, the error is 1 / (1 - p) times as large.
    own_share = np.minimum(weight * leverage, MAX_OWN_SHARE)
    unseen = squares / (1 - own_share) ** 2 / (1 + leverage / (1 - own_share))
    for shape, count in (
        (noise.user_shape, cells.user_count),
        (noise.item_shape, cells.item_count),
    ):
        # An id's weighted squares, with its prior's, add up to this.
        total = 2 * shape + count
        unseen /= 1 - np.minimum(weight * squares / total, MAX_OWN_SHARE)
    return np.sqrt(unseen)


def compared_quantile(scores: Array) -> float | None:
    return float(np.quantile(scores, COMPARED_SHARE)) if len(scores) else None

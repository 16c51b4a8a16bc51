"""The inner check of the interest: can it tell a held-out entry from items drawn by popularity?"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from cmc_spark.core.interest.agreement import AgreementAxes, bands
from cmc_spark.core.matrix.block import CELL_BASE, Block, contains, generator
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array

RIVALS = 20
POPULARITY_WEIGHTS = np.geomspace(0.0125, 12.8, 11)


@dataclass(frozen=True)
class Lineups:
    """For each inner entry, its user and some items that the user has no training rating of.

    The entry's own item comes first. The others are drawn in proportion to their counts.
    """

    user: Array
    items: Array
    is_open: Array  # false of a drawn item that the user has rated

    @classmethod
    def of(cls, block: Block, orientation: Orientation, seed: int) -> "Lineups":
        held = block.calibration
        held = held[(block.rows["count"][held.row] > 0) & (block.column_counts[held.column] > 0)]
        user, item = orientation.from_matrix(held.row, held.column)
        raters, rated = (
            one.astype(np.int64) for one in orientation.from_matrix(block.row(), block.column)
        )
        drawn = generator(seed, "rivals").choice(rated, (len(user), RIVALS))
        items = np.column_stack([item, drawn])
        cells = user[:, None].astype(np.int64) * CELL_BASE + items
        is_rated = contains(np.sort(raters * CELL_BASE + rated), cells.ravel())
        return cls(user, items, ~is_rated.reshape(items.shape))

    def log_chances(self, logits: Array) -> Array:
        """Return the log-probability that the logits give to each entry's own item."""
        return logits[:, 0] - logsumexp(np.where(self.is_open, logits, -np.inf), axis=1)

    def fit(self, features: Array) -> tuple[Array, Array]:
        """Return a conditional logit's weights (McFadden, 1974), and its `log_chances`."""
        width = features.shape[2]
        weights, flat = np.zeros(width, np.float32), features.reshape(-1, width)
        closed = np.where(self.is_open, 0, -np.inf).astype(np.float32)
        for _ in range(8):
            chance = softmax(closed + (flat @ weights).reshape(closed.shape), axis=1)
            mean = np.einsum("nj,njk->nk", chance, features)
            # The slight ridge gives a feature that never varies no weight.
            curvature = (flat.T * chance.ravel()) @ flat - mean.T @ mean + 1e-2 * np.eye(width)
            gradient = (features[:, 0] - mean).sum(axis=0) - 1e-2 * weights
            step = np.linalg.solve(curvature, gradient)
            weights += step
            if step @ gradient < 1:
                break
        return weights.astype(float), self.log_chances((flat @ weights).reshape(closed.shape))


@dataclass(frozen=True)
class Finding:
    """What the inner part says of one fit of the interest."""

    gain: float  # in nats per entry, beyond activity and popularity
    error: float
    band_weights: Array


def judge_agreement(
    lineups: Lineups,
    users: Parameters,
    items: Parameters,
    axes: tuple[AgreementAxes, AgreementAxes],
) -> Finding:
    """Fit the bands' weights. `axes` are the users' and the items'."""
    mine, theirs = (
        one.of(ids).astype(np.float32) for one, ids in zip(axes, (users, items), strict=True)
    )
    banded = (mine[lineups.user, None] * theirs[lineups.items]) @ bands(mine.shape[1]).astype(
        np.float32
    )
    # Counts only roughly give the rates, and least so where the matrix is dense.
    activity, popularity = (
        np.log(counts / counts.mean())
        for counts in (users["count"][lineups.user, None], items["count"][lineups.items])
    )
    margins = np.stack([popularity, popularity**2, popularity * activity], axis=2, dtype=np.float32)
    weights, with_interest = lineups.fit(np.concatenate([margins, banded], axis=2))
    gains = with_interest - lineups.fit(margins)[1]
    # Each weight that is fitted here gains half a nat by chance (Akaike, 1974).
    gain = (gains.sum() - banded.shape[2] / 2) / len(gains)
    return Finding(
        float(gain), float(gains.std() / np.sqrt(len(gains))), weights[margins.shape[2] :]
    )


def judge_lists(lineups: Lineups, users: Parameters, items: Parameters) -> tuple[float, float]:
    """Return how well the interest foretells the entries, and popularity's best weight in it."""
    products = np.einsum(
        "nk,njk->nj", users["interest"][lineups.user], items["interest"][lineups.items]
    )
    share = items["count"][lineups.items] / np.count_nonzero(users["count"])
    fits = [
        lineups.log_chances(np.log(products.clip(0) / share + one)).mean()
        for one in POPULARITY_WEIGHTS
    ]
    return float(max(fits)), float(POPULARITY_WEIGHTS[np.argmax(fits)])

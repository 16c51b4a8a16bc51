"""The validation of the interest: can it tell a held-out entry from items drawn by popularity?"""

from dataclasses import dataclass

import numpy as np

from cmc_spark.matrix.block import CELL_BASE, Block, contains, generator
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.interest.agreement import AgreementAxes, bands

N_NEGATIVES, NEWTON_STEPS = 20, 20
POPULARITY_WEIGHTS = np.geomspace(0.0125, 12.8, 11)


def sign_counts(block: Block, least: float) -> tuple[Array, Array]:
    """Count each row's and each column's training values that exceed `least`."""
    is_sign = block.value > least
    return block.sum_by_row(is_sign).astype(int), block.sum_by_column(is_sign).astype(int)


@dataclass(frozen=True)
class SampledNegatives:
    """For each validation entry, its user and some items that the user has no training rating of.

    The entry's own item comes first. The others are drawn in proportion to their counts.
    """

    user: Array
    items: Array
    is_open: Array  # false of a drawn item that the user has rated

    @classmethod
    def of(
        cls, block: Block, orientation: Orientation, seed: int, least: float
    ) -> "SampledNegatives":
        """Sample negatives for the validation entries whose value exceeds `least`."""
        held, is_sign = block.calibration, block.value > least
        rows, columns = sign_counts(block, least)
        held = held[(held.value > least) & (rows[held.row] > 0) & (columns[held.column] > 0)]
        user, item = orientation.from_matrix(held.row, held.column)
        raters, rated = (
            positions.astype(np.int64)
            for positions in orientation.from_matrix(block.row(), block.column)
        )
        drawn = generator(seed, "rivals").choice(rated[is_sign], (len(user), N_NEGATIVES))
        items = np.column_stack([item, drawn])
        cells = user[:, None].astype(np.int64) * CELL_BASE + items
        is_rated = contains(np.sort(raters * CELL_BASE + rated), cells.ravel())
        return cls(user, items, ~is_rated.reshape(items.shape))

    def fit(self, features: Array) -> tuple[Array, Array]:
        """Return a conditional logit's weights (McFadden, 1974), and the log-probabilities."""
        width = features.shape[2]
        weights, flat = np.zeros(width, np.float32), features.reshape(-1, width)
        closed = np.where(self.is_open, 0, -np.inf).astype(np.float32)

        def log_chances(weights: Array) -> Array:
            logits = closed + (flat @ weights).reshape(closed.shape)
            logits -= logits.max(axis=1, keepdims=True)
            return logits - np.log(np.exp(logits).sum(axis=1, keepdims=True))

        current = log_chances(weights)
        for _ in range(NEWTON_STEPS):
            chance = np.exp(current)
            mean = (chance[:, None] @ features)[:, 0]
            # The slight ridge gives a feature that never varies no weight.
            curvature = (flat.T * chance.ravel()) @ flat - mean.T @ mean + 1e-2 * np.eye(width)
            gradient = (features[:, 0] - mean).sum(axis=0) - 1e-2 * weights
            step = np.linalg.solve(curvature, gradient).astype(np.float32)
            # A full step overshoots where the features tell much.
            while (
                step @ gradient > 0.5
                and (tried := log_chances(weights + step))[:, 0].sum() < current[:, 0].sum()
            ):
                step /= 2
            if step @ gradient <= 0.5:
                break
            weights, current = weights + step, tried
        return weights.astype(float), current[:, 0].astype(float)


@dataclass(frozen=True)
class Finding:
    """What the validation set says of one fit of the interest."""

    gain: float  # in nats per entry, beyond activity and popularity
    error: float
    band_weights: Array


def evaluate_agreement(
    negatives: SampledNegatives,
    users: Parameters,
    items: Parameters,
    axes: tuple[AgreementAxes, AgreementAxes],
) -> Finding:
    """Fit the bands' weights. `axes` are the users' and the items'."""
    mine, theirs = (
        axis.of(ids).astype(np.float32) for axis, ids in zip(axes, (users, items), strict=True)
    )
    band_of_axis = bands(mine.shape[1]).astype(np.float32)
    banded = (mine[negatives.user, None] * theirs[negatives.items]) @ band_of_axis
    # Counts only roughly give the rates, and least so where the matrix is dense.
    activity, popularity = (
        np.log(counts / counts.mean())
        for counts in (users["count"][negatives.user, None], items["count"][negatives.items])
    )
    margins = np.stack([popularity, popularity**2, popularity * activity], axis=2, dtype=np.float32)
    weights, with_interest = negatives.fit(np.concatenate([margins, banded], axis=2))
    gains = with_interest - negatives.fit(margins)[1]
    # Each weight that is fitted here gains half a nat by chance (Akaike, 1974).
    gain = (gains.sum() - banded.shape[2] / 2) / len(gains)
    return Finding(
        float(gain), float(gains.std() / np.sqrt(len(gains))), weights[margins.shape[2] :]
    )


def evaluate_lists(
    negatives: SampledNegatives, users: Parameters, items: Parameters
) -> tuple[float, float]:
    """Return the entries' mean log-probability by interest, and popularity's best weight in it."""
    mine, theirs = (ids["interest"].astype(np.float32) for ids in (users, items))
    products = (theirs[negatives.items] @ mine[negatives.user, :, None])[:, :, 0].clip(0)
    # The negatives were drawn by their shares, so each stands for its interest over its share.
    share = items["count"][negatives.items] / np.count_nonzero(users["count"])
    relative, weight = products * negatives.is_open / share, POPULARITY_WEIGHTS[:, None]
    total = relative.sum(axis=1) + weight * negatives.is_open.sum(axis=1)
    fits = np.log((relative[:, 0] + weight) / total).mean(axis=1)
    return float(fits.max()), float(POPULARITY_WEIGHTS[fits.argmax()])

"""The axes along which a rated cell's row and column agree, and weights for them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.interest.factors import by_row, directions, fading

# The axes that start a band, which shares one weight. With a weight for each of many axes, one
# calibration rating's odds can swamp all the others'.
BANDS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24])


# Even a few ratings tell what else an id meets, if not how it rates, so directions fade less here
# than in the priors. Unfaded, the rarest ids' odds swamp all others.
FADING_COUNT_IN_ODDS = 2


class DirectionSums(NamedTuple):
    """Sums over the training entries, with a = fading x (direction, 1) for each of the two ids."""

    crossed: Array
    rows: Array
    columns: Array


def direction_sums(block: Block, columns: Parameters) -> DirectionSums:
    rows, others = (
        fading(ids, FADING_COUNT_IN_ODDS)
        * np.column_stack([directions(ids), np.ones(len(ids["count"]))])
        for ids in (block.rows, columns)
    )
    met, is_rated = by_row(block, np.ones(len(block.column))) @ others, block.rows["count"] > 0
    rows, met = rows[is_rated], met[is_rated]
    return DirectionSums(rows.T @ met, block.rows["count"][is_rated] @ rows, met.sum(axis=0))


@dataclass(frozen=True)
class AgreementAxes:
    """One side's map from an id to its coordinates, which are zero for an id without ratings."""

    centre: Array
    basis: Array

    def of(self, ids: Parameters) -> Array:
        return fading(ids, FADING_COUNT_IN_ODDS) * (directions(ids) - self.centre) @ self.basis


def agreement_axes(sums: DirectionSums) -> tuple[AgreementAxes, AgreementAxes]:
    """Return the rows' and the columns' axes, by falling covariance over the rated cells."""
    centres = [moments[:-1] / moments[-1] for moments in (sums.rows, sums.columns)]
    left, right = (np.vstack([np.eye(len(centre)), -centre]) for centre in centres)
    row_basis, _, column_basis = np.linalg.svd(left.T @ sums.crossed @ right)
    return AgreementAxes(centres[0], row_basis), AgreementAxes(centres[1], column_basis.T)


def bands(rank: int) -> Array:
    """Return a matrix that says which band each axis is in."""
    band = np.searchsorted(BANDS, np.arange(rank), side="right") - 1
    return np.eye(band[-1] + 1)[band]

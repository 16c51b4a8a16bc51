"""A dense part of the training mask on the driver, on which the interest's settings are tried."""

from dataclasses import replace
from typing import NamedTuple

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.collection import Blocks, LocalBlocks
from cmc_spark.matrix.columns import (
    Columns,
    WholeColumns,
    looked_up,
    normal_draws,
    whole_parameters,
)
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.sample import densest
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.matrix.validation import ValidationSet
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.interest.check import SampledNegatives
from cmc_spark.solvers.interest.factors import ImplicitAls, gram_of


class Sweeps(NamedTuple):
    first_trial: int
    later_trial: int
    on_all: int

    @classmethod
    def of(cls, fit: ImplicitAls) -> "Sweeps":
        """Uneven confidences shorten the columns' steps, so they take more sweeps."""
        return cls(5, 3, 3) if fit.alpha is None else cls(20, 12, 6)


def _swept(fit: ImplicitAls, blocks: Blocks[Block], n_sweeps: int) -> ImplicitAls:
    for _ in range(n_sweeps):
        fit = fit.swept(blocks)
    return fit


class MaskSample:
    def __init__(
        self,
        blocks: Blocks[Block],
        stats: Statistics,
        size: int,
        settings: Settings,
        orientation: Orientation,
    ) -> None:
        entries, _, self.keys = densest(stats, size).draw(blocks, stats, settings.seed)
        self.block = ValidationSet.of(len(entries.row), settings.training_share).set_apart(entries)
        self.least_sign = settings.plan.least_sign
        self.negatives = SampledNegatives.of(
            self.block, orientation, settings.seed, self.least_sign
        )
        self.orientation, self.seed = orientation, settings.seed

    def random_columns(self, rank: int) -> tuple[Columns, Array]:
        """Return a start for the sample's columns, and its Gram matrix."""
        counts, columns = self.block.column_counts, WholeColumns.numbered(self.block.n_columns)
        factors = normal_draws(min(rank, len(counts)), self.seed, "interest", columns.parameters)
        factors[counts == 0] = 0
        start = columns.map(lambda _: {"count": counts, "interest": factors})
        return start, gram_of(factors, counts)

    def swept(self, fit: ImplicitAls, is_new: bool) -> ImplicitAls:
        blocks = LocalBlocks([self.block])
        if is_new:
            return _swept(fit.swept(blocks, is_first=True), blocks, Sweeps.of(fit).first_trial)
        return _swept(fit, blocks, Sweeps.of(fit).later_trial)

    def factors(self, fit: ImplicitAls) -> tuple[Array, Array]:
        """Return the sample's users' and items' factors."""
        columns = whole_parameters(fit.columns)["interest"]
        return self.orientation.from_matrix(fit.rows(self.block, columns), columns)

    def on_all(self, fit: ImplicitAls, blocks: Blocks[Block], columns: Columns) -> ImplicitAls:
        """Go on from a fit of the sample to all entries. The other columns start from zero."""
        keys, factors = self.keys, whole_parameters(fit.columns)["interest"]
        start = columns.map(lambda part: {"interest": looked_up(keys, factors, part, 0.0)})
        return _swept(replace(fit, columns=start), blocks, Sweeps.of(fit).on_all)

"""The convex relaxation, min |P(Z - M)|^2 / 2 + lambda |Z|_*, projected and de-biased.

|Z|_* is the least (|U|^2 + |V|^2) / 2 over UV' = Z, so ALS with a constant penalty solves it once
the factors are wider than the solution's rank (Hastie et al., 2015).
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cmc_spark.matrix.block import Block, generator
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.solvers.als import Recipe, fit_als, refine
from cmc_spark.solvers.factorization.model import Factorization, RowFit
from cmc_spark.solvers.factorization.sweep import AlsSweep, measure


def working_rank(rank: int) -> int:
    return 2 * rank + 8


@dataclass(frozen=True)
class Debiased(Factorization):
    """Rows are solved in the convex problem, then carried to the projected factors."""

    convex: Factorization = field(kw_only=True)
    row_map: Array = field(kw_only=True)

    def fit_rows(self, block: Block) -> RowFit:
        rows = self.convex.fit_rows(block)
        factors = rows.factors @ self.row_map
        residual = self.standardise(block.value) - block.products(factors, self.factors)
        return replace(rows, factors=factors, residual=residual)


def _step_sums(convex: Factorization, lift: Array, block: Block) -> Array:
    """Return the two sums that set the step from the projected to the de-biased estimate."""
    rows, columns = convex.fit_rows(block).factors[:, : len(lift)], convex.factors[:, : len(lift)]
    residual = convex.standardise(block.value) - block.products(rows, columns)
    direction = block.products(rows * lift, columns)
    return np.array([residual @ direction, direction @ direction])


def _widened(fit: Factorization, rank: int, rng: np.random.Generator) -> Factorization:
    """Fill up the factors, and revive those that shrank away, with noise."""
    factors = 0.1 * rng.standard_normal((len(fit.factors), rank)) / np.sqrt(rank)
    alive = np.flatnonzero(fit.factors.std(axis=0) > factors.std())
    factors[:, alive] = fit.factors[:, alive]
    return fit.with_factors(rank, lambda _: factors)


def solve_convex(
    blocks: Blocks[Block],
    start: Factorization,
    penalty: float,
    max_sweeps: int,
    tolerance: float = 1e-5,
) -> AlsSweep:
    start = replace(start, penalise_by_count=False)
    return refine(blocks, start, Recipe(start.rank, penalty, False), max_sweeps, tolerance)


def fit_nuclear(
    blocks: Blocks[Block],
    stats: Statistics,
    rank: int,
    penalty: float | None,
    max_sweeps: int,
    seed: int,
) -> tuple[AlsSweep, float]:
    """Return the estimate and its lambda, which is 2 sigma sqrt(p max(d1, d2)) unless given."""
    pilot = fit_als(blocks, stats, Recipe(rank, 0.01, biases=False), min(max_sweeps, 6), seed)
    if penalty is None:
        unfitted = max(1 - rank * (stats.n_rows + stats.n_columns) / stats.n_training, 0.25)
        noise = np.sqrt(pilot.mean_square / unfitted)
        penalty = float(2 * noise * np.sqrt(stats.density * max(stats.n_rows, stats.n_columns)))
    start = _widened(pilot.fit, working_rank(rank), generator(seed, "convex"))
    convex = solve_convex(blocks, start, penalty, max_sweeps)

    # At the optimum, de-biasing adds lambda / p to each singular value (Chen et al., 2019).
    # Components that are merely on their way to zero get less.
    shrinkage, singular = penalty / stats.density, convex.singular_values[:rank]
    lift = shrinkage / np.maximum(singular, 0.05 * shrinkage + 1e-12)
    # That assumes uniform sampling. Where a few ids hold most ratings it overshoots, so the step
    # ends where the training error starts to rise.
    along, squares = blocks.total(partial(_step_sums, convex.fit, lift))
    gain = np.sqrt(1 + lift * np.clip(along / max(squares, 1e-300), 0, 1))
    projected = convex.fit.with_factors(
        rank, lambda parameters: parameters["_factors"][:, :rank] * gain
    )
    row_map = np.eye(convex.fit.rank, rank) * gain
    return measure(blocks, Debiased(**vars(projected), convex=convex.fit, row_map=row_map)), penalty

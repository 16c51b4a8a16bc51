"""Non-negative factors, as the nearest ones to a fitted model's predictions.

Those are already shrunk, so this step needs no entries and no penalty. Two samples of ids are
factorised by coordinate descent (Cichocki and Phan, 2009), and each id is then solved against one.
"""

from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.matrix.block import Block, generator
from cmc_spark.matrix.cells import Parameters, select
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import uniform_draws
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.parts import as_arrays, as_lists
from cmc_spark.solvers.parameters import LowRankParameters, as_source

SAMPLED_IDS, ROUNDS, SOLVING_PASSES = 2_000, 300, 30


def _descend(factors: Array, gram: Array, pull: Array) -> None:
    """Move each factor in turn to its best non-negative value. The ids lie on the last axis."""
    for k, row in enumerate(gram):
        factors[k] = np.maximum(factors[k] + (pull[k] - row @ factors) / (row[k] + 1e-300), 0)


@dataclass(frozen=True)
class Projection:
    """Takes one side's ids to their non-negative factors."""

    is_rows: bool
    offset: float
    gram: Array  # of the other side's non-negative factors
    crossed: Array  # of those with the other side's vectors

    def vectors(self, ids: Parameters) -> Array:
        return _vectors(ids, self.is_rows, self.offset)

    def factors(self, ids: Parameters) -> Array:
        pull = self.crossed @ self.vectors(ids).T
        factors = np.maximum(np.linalg.pinv(self.gram, 1e-8) @ pull, 0)
        for _ in range(SOLVING_PASSES):
            _descend(factors, self.gram, pull)
        return factors.T

    @property
    def origin(self) -> Array:
        """Return the factors of an unseen id."""
        return self.factors(
            {"factors": np.zeros((1, self.crossed.shape[1] - 2)), "bias": np.zeros(1)}
        )[0]

    def of(self, ids: Parameters, other_origin: Array) -> Parameters:
        """Return the parameters as differences from an unseen id's, as every model has them."""
        factors = self.factors(ids) - self.origin
        return {"factors": factors, "bias": factors @ other_origin}


@dataclass(frozen=True)
class NonNegative:
    """What a fit keeps of its projections."""

    users: Projection
    origins: dict[str, Array]  # the factors of an unseen "user" and "item"

    @classmethod
    def of(cls, users: Projection, items: Projection) -> "NonNegative":
        return cls(users, {"user": users.origin, "item": items.origin})

    def saved(self) -> dict:
        origins = {side: origin.tolist() for side, origin in self.origins.items()}
        return {"users": as_lists(self.users), "origins": origins}

    @classmethod
    def restored(cls, users: dict, origins: dict) -> "NonNegative":
        return cls(Projection(**as_arrays(users)), as_arrays(origins))


def _vectors(ids: Parameters, is_rows: bool, offset: float) -> Array:
    ones = np.ones(len(ids["bias"]))
    ends = (ids["bias"] + offset, ones) if is_rows else (ones, ids["bias"])
    return np.column_stack([ids["factors"], *ends])


def fit_projections(
    blocks: Blocks[Block], stats: Statistics, fit: LowRankParameters, rank: int, seed: int
) -> tuple[Projection, Projection]:
    """Return the rows' and the columns' projections. Ids weigh as much as they have entries."""

    def drawn(ids: Parameters, counts: Array, draw: Array, is_rows: bool) -> list[Array]:
        chance = np.minimum(SAMPLED_IDS * counts / stats.n_training, 1)
        at = np.flatnonzero(draw < chance)
        return [
            _vectors(select(ids, at), is_rows, fit.offset)
            * np.sqrt(counts[at] / chance[at])[:, None]
        ]

    def of_block(block: Block, columns: Parameters) -> list[Array]:
        draw = generator(seed, "projection", block.number).random(block.n_rows)[::-1]
        return drawn(fit.rows(block, columns), block.rows["count"], draw, True)

    rows = fit.columns.visit(blocks, of_block).total(lambda part: part)
    columns = fit.columns.total(
        lambda part: drawn(part, part["count"], uniform_draws(part, seed, "projection"), False)
    )
    vectors, rng = [np.vstack(rows), np.vstack(columns)], generator(seed, "projection")
    # The start is as large as the vectors, whose ones carry the ids' weights.
    factors = [
        rng.random((rank, len(vector))) * vector[:, end]
        for vector, end in zip(vectors, (-1, -2), strict=True)
    ]
    factors[0] *= (
        np.abs(vectors[0] @ vectors[1].mean(axis=0)).mean()
        / (factors[0].T @ factors[1].mean(axis=1)).mean()
    )
    for _ in range(ROUNDS):
        for own, other in ((0, 1), (1, 0)):
            _descend(
                factors[own],
                factors[other] @ factors[other].T,
                factors[other] @ vectors[other] @ vectors[own].T,
            )
    of_rows, of_columns = (
        Projection(
            own == 0,
            fit.offset,
            factors[1 - own] @ factors[1 - own].T,
            factors[1 - own] @ vectors[1 - own],
        )
        for own in (0, 1)
    )
    return of_rows, of_columns


def projected(fit: LowRankParameters, rows: Projection, columns: Projection) -> LowRankParameters:
    origins = rows.origin, columns.origin

    def with_sources(ids: Parameters) -> Parameters:
        return as_source(ids) | ids

    def row_parameters(block: Block, of_columns: Parameters) -> Parameters:
        own = with_sources(fit.rows(block, of_columns))
        return own | rows.of(own, origins[1])

    of_columns = fit.columns.map(lambda part: with_sources(part) | columns.of(part, origins[0]))
    return replace(
        fit, offset=float(origins[0] @ origins[1]), columns=of_columns, rows=row_parameters
    )

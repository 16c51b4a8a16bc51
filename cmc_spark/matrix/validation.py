"""The validation set: a hashed share of the training entries, on which a fit's choices rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from cmc_spark.matrix.block import DRAW_STEPS, Block, pack
from cmc_spark.matrix.records import Array, Entries

# The share of the training entries, and the number past which more would tell little.
VALIDATION_SHARE, VALIDATION_SIZE = 0.15, 10_000
# Fewer training entries leave too few to evaluate anything by.
MIN_ENTRIES = 200
# A hidden entry keeps its place in its block, at a weight that no sum notices.
HIDDEN_WEIGHT = 1e-12


Candidate = TypeVar("Candidate")
Found = TypeVar("Found")


@dataclass(frozen=True)
class Trial(Generic[Candidate, Found]):
    """A candidate that was fitted without the validation set, and evaluated on it."""

    candidate: Candidate
    merit: float  # such as the validation entries' mean log-probability
    found: Found


def climbed(
    best: Trial[Candidate, Found],
    following: Callable[[Candidate], Trial[Candidate, Found]],
    steps: int,
) -> Trial[Candidate, Found]:
    """Go on from one candidate to the following one for as long as the merit rises."""
    for _ in range(steps):
        if (trial := following(best.candidate)).merit <= best.merit:
            break
        best = trial
    return best


@dataclass(frozen=True)
class ValidationSet:
    """The training entries whose draw is below a limit. Smaller parts lie within larger ones."""

    limit: int
    share: float

    @classmethod
    def of(cls, n_training: int, training_share: float) -> "ValidationSet":
        share = min(VALIDATION_SHARE, VALIDATION_SIZE / n_training) * (n_training >= MIN_ENTRIES)
        return cls(int(np.ceil(share * training_share * DRAW_STEPS)), share)

    def positions(self, block: Block) -> Array:
        return np.flatnonzero(block.draw < self.limit)

    def hide(self, block: Block) -> Block:
        """Return the block with the validation set's values of no weight."""
        weight = (
            np.ones(len(block.value), np.float32) if block.weight is None else block.weight.copy()
        )
        weight[self.positions(block)] *= HIDDEN_WEIGHT
        return replace(block, weight=weight)

    def set_apart(self, entries: Entries) -> Block:
        """Pack some training entries, with the validation set in place of calibration entries."""
        assert entries.draw is not None
        is_validation = entries.draw * DRAW_STEPS < self.limit
        ids = {"id": np.arange(entries.row.max() + 1)}
        marked = replace(entries, draw=1.0 * is_validation)
        return pack(marked, ids, entries.column.max() + 1, 0.5)

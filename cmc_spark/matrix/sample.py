"""A small, dense submatrix of the training entries, for fits on the driver."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cmc_spark.matrix.block import Block, generator
from cmc_spark.matrix.cells import Parameters, concatenate, select
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import uniform_draws
from cmc_spark.matrix.records import Array, Entries
from cmc_spark.matrix.statistics import Statistics


@dataclass(frozen=True)
class Submatrix:
    """Which ids are sampled. Each takes a uniform draw, which parts those with equal counts."""

    name: str  # keeps its draws apart from another sample's
    least_column: float  # that a column's count plus its draw must reach, like the next
    least_row: float = 0.0
    row_share: float = 1.0  # that a row's draw must stay below
    most_per_block: int = 2**62  # entries; the busiest rows' are kept

    def has_columns(self, columns: Parameters, seed: int) -> Array:
        draw = uniform_draws(columns, seed, f"{self.name} columns")
        return columns["count"] + draw >= self.least_column

    def _of_block(self, seed: int, block: Block, columns: Parameters) -> tuple[Entries, Parameters]:
        # Only rated rows take a draw, so that the calibration entries' ids move none.
        counts, is_chosen = block.rows["count"], block.rows["count"] > 0
        draw = generator(seed, f"{self.name} rows", block.number).random(is_chosen.sum())
        is_chosen[is_chosen] = (counts[is_chosen] + draw >= self.least_row) & (
            draw < self.row_share
        )
        is_kept = np.repeat(is_chosen, counts) & self.has_columns(columns, seed).take(block.column)
        entries = block.training_entries(np.flatnonzero(is_kept)[-self.most_per_block :])
        rows, row = np.unique(entries.row, return_inverse=True)
        known: Parameters = {
            name: block.rows[name] for name in ("count", "interest") if name in block.rows
        }
        return replace(entries, row=row, column=columns["_key"][entries.column]), select(
            known, rows
        )

    def draw(self, blocks: Blocks[Block], stats: Statistics, seed: int) -> "Sampled":
        parts = stats.columns.visit(blocks, partial(self._of_block, seed)).gather(lambda part: part)
        firsts = accumulate((len(rows["count"]) for _, rows in parts), initial=0)
        entries = Entries.joined(
            [
                replace(own, row=own.row + first)
                for (own, _), first in zip(parts, firsts, strict=False)
            ]
        )
        keys, column = np.unique(entries.column, return_inverse=True)
        return Sampled(
            replace(entries, column=column), concatenate([rows for _, rows in parts]), keys
        )


class Sampled(NamedTuple):
    entries: Entries  # with their ids numbered afresh
    rows: Parameters  # their counts in the whole matrix, and any interest
    keys: Array  # of the columns, ascending


def densest(stats: Statistics, size: int) -> Submatrix:
    """Choose the columns and the share of the rows that give `size` entries the fewest ids.

    A uniform sample of entries would starve every id.
    """
    if stats.n_training <= size:
        return Submatrix("sampled", 0.0)
    counts, sizes = stats.columns_by_count.counts[::-1], stats.columns_by_count.sizes[::-1]
    columns, entries = (np.append(0, np.cumsum(weight)) for weight in (sizes, sizes * counts))
    kept = np.unique(np.geomspace(1, stats.columns_by_count.n_rated, 2_000).round())
    row_share = size / np.interp(kept, columns, entries)
    best = np.where(row_share <= 1, row_share * stats.rows_by_count.n_rated + kept, np.inf).argmin()
    last = np.searchsorted(columns, kept[best]) - 1
    least = counts[last] + 1 - (kept[best] - columns[last]) / sizes[last]
    return Submatrix("sampled", least, row_share=float(row_share[best]))

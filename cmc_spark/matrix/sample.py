"""A small, dense submatrix of the training entries, for fits on the driver.

It has the busiest columns. Trials take random rows of those, since their choices must suit all
rows. A warm start takes the busiest rows, which show factors best. `benchmarks/samples.py` shows
that neither serves the other's purpose.
"""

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
from cmc_spark.matrix.statistics import CountHistogram, Statistics


def _pair_share(ids: CountHistogram, least: Array) -> Array:
    """Return the share of the pairs of entries that lie with the ids which reach `least`."""
    pairs = ids.sizes * ids.counts * (ids.counts - 1.0)
    return (ids.counts + 1 - least[..., None]).clip(0, 1) @ pairs / max(pairs.sum(), 1)


def _least_count(ids: CountHistogram, n_entries: Array) -> Array:
    """Return what a count plus its draw must reach, for the busiest ids to have so many entries."""
    counts, sizes = ids.counts[ids.counts > 0][::-1], ids.sizes[ids.counts > 0][::-1]
    entries = np.append(0, np.cumsum(sizes * counts))
    last = (np.searchsorted(entries, n_entries) - 1).clip(0, len(counts) - 1)
    return counts[last] + 1 - (n_entries - entries[last]) / (sizes * counts)[last]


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

    def evidence(self, stats: Statistics) -> float:
        """Return the part's share of the whole matrix's evidence for factors.

        That is the product of both sides' numbers of pairs of entries that share an id. Pairs grow
        with the square of a count, so a tenth of a lopsided matrix can have half of it.
        """
        of_rows = self.row_share * _pair_share(stats.rows_by_count, np.array(self.least_row))
        return float(of_rows * _pair_share(stats.columns_by_count, np.array(self.least_column)))

    def _of_block(self, seed: int, block: Block, columns: Parameters) -> tuple[Entries, Parameters]:
        # Only rated rows take a draw, so that the calibration entries' ids move none.
        counts, is_chosen = block.rows["count"], block.rows["count"] > 0
        draw = generator(seed, f"{self.name} rows", block.number).random(is_chosen.sum())
        is_busy = counts[is_chosen] + draw >= self.least_row
        is_chosen[is_chosen] = is_busy & (draw < self.row_share)
        is_kept = np.repeat(is_chosen, counts) & self.has_columns(columns, seed).take(block.column)
        entries = block.training_entries(np.flatnonzero(is_kept)[-self.most_per_block :])
        rows, row = np.unique(entries.row, return_inverse=True)
        known: Parameters = {
            name: block.rows[name] for name in ("count", "interest") if name in block.rows
        }
        keyed = replace(entries, row=row, column=columns["_key"][entries.column])
        return keyed, select(known, rows)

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


def densest(stats: Statistics, size: float) -> Submatrix:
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
    least = _least_count(stats.columns_by_count, size / row_share[best])
    return Submatrix("sampled", float(least), row_share=float(row_share[best]))


def busiest(stats: Statistics, size: float) -> Submatrix:
    """Choose the rows and the columns that give `size` entries the most evidence for factors."""
    in_rows = np.geomspace(size, stats.n_training, 100)
    rows = _least_count(stats.rows_by_count, in_rows)
    columns = _least_count(stats.columns_by_count, size / in_rows * stats.n_training)
    evidence = _pair_share(stats.rows_by_count, rows) * _pair_share(stats.columns_by_count, columns)
    # Busy rows may keep to busy columns, and then the busiest of all suffice.
    most, best = int(2 * size / stats.n_blocks) + 1, evidence.argmax()
    return Submatrix("busiest", columns[best], rows[best], most_per_block=most)

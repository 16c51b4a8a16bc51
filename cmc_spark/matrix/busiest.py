"""The busiest rows' entries in the busiest columns, which hold most of the evidence for factors.

Whether factors can be found depends on the product of both sides' numbers of pairs of entries that
share an id. Pairs grow with the square of a count, so in a lopsided matrix a tenth of the entries
can have half of that product.
"""

from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.matrix.block import Block, pack
from cmc_spark.matrix.cells import Parameters, concatenate, select
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import looked_up
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.sample import Submatrix
from cmc_spark.matrix.statistics import CountHistogram, Statistics, local_statistics

# Factors that this share of the evidence cannot show are too faint to improve a prediction.
AMPLE_EVIDENCE = 0.6
# The part must cost little beside the whole, and the driver must be able to hold it.
LARGEST_SHARE, LARGEST_SIZE = 0.15, 3_000_000


@dataclass(frozen=True)
class BusiestPart:
    block: Block
    stats: Statistics  # in the whole matrix's units
    keys: Array  # of its columns, ascending
    is_ample: bool  # whether it has AMPLE_EVIDENCE


def _leading_ids(ids: CountHistogram, entry_share: Array) -> tuple[Array, Array]:
    """Return the least count of the busiest ids with these shares of entries, and of the pairs.

    An id is among them if its count plus a uniform draw reaches the first result.
    """
    counts, sizes = ids.counts[ids.counts > 0][::-1], ids.sizes[ids.counts > 0][::-1]
    entries, pairs = (
        np.append(0, np.cumsum(sizes * weight)) for weight in (counts, counts * (counts - 1.0))
    )
    wanted = entry_share * entries[-1]
    last = (np.searchsorted(entries, wanted) - 1).clip(0, len(counts) - 1)
    least = counts[last] + 1 - (wanted - entries[last]) / (sizes * counts)[last]
    return least, np.interp(wanted, entries, pairs) / max(pairs[-1], 1)


def _shape(stats: Statistics, seeks_ample: bool) -> tuple[float, float, float, float]:
    """Return the least counts of rows and columns, and the shares of entries and evidence."""
    largest = min(LARGEST_SHARE, LARGEST_SIZE / stats.n_training)
    for share in largest * np.geomspace(1 / 4, 1, 15):
        of_rows = np.geomspace(share, 1, 100)
        least_rows, row_pairs = _leading_ids(stats.rows_by_count, of_rows)
        least_columns, column_pairs = _leading_ids(stats.columns_by_count, share / of_rows)
        best = (evidence := row_pairs * column_pairs).argmax()
        if evidence[best] >= AMPLE_EVIDENCE or not seeks_ample:
            break
    return least_rows[best], least_columns[best], share, evidence[best]


def _interest_of(keys: Array, stats: Statistics, part: Submatrix, seed: int) -> Parameters:
    """Fetch these busy columns' interest once, where each block would send it again."""

    def fetch(columns: Parameters) -> list[Parameters]:
        wanted = {"_key": columns["_key"], "interest": columns["interest"]}
        return [select(wanted, part.has_columns(columns, seed))]

    found = concatenate(stats.columns.total(fetch))
    found = select(found, np.argsort(found["_key"]))
    return {"interest": looked_up(found["_key"], found["interest"], {"_key": keys}, 0.0)}


def busiest_part(
    blocks: Blocks[Block], stats: Statistics, seeks_ample: bool, seed: int
) -> BusiestPart | None:
    """Return a small part. If it seeks ample evidence, it grows as far as needed and affordable."""
    least_row, least_column, share, evidence = _shape(stats, seeks_ample)
    expected = share * stats.n_training
    # Busy rows may keep to busy columns, and then the busiest of all suffice.
    most = int(2 * expected / stats.n_blocks) + 1
    part = Submatrix("busiest", least_column, least_row, most_per_block=most)
    entries, rows, keys = part.draw(blocks, stats, seed)
    if len(entries.row) < expected / 4:
        return None  # busy rows avoid busy columns, so the counts do not tell where the evidence is
    block = pack(entries, rows, len(keys), np.inf)
    interest = _interest_of(keys, stats, part, seed) if "interest" in rows else {}
    own = local_statistics(block)
    own = replace(
        own,
        columns=own.columns.map(lambda _: interest),
        centre=stats.centre,
        spread=stats.spread,
        mean_weight=stats.mean_weight,
    )
    return BusiestPart(block, own, keys, bool(evidence >= AMPLE_EVIDENCE))

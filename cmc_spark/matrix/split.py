"""The split. An entry trains if its draw, a hash of the seed and its cell, is below the share."""

from dataclasses import replace

import numpy as np

from cmc_spark.matrix.block import DRAW_STEPS, Block, pack
from cmc_spark.matrix.cells import select
from cmc_spark.matrix.records import Array, Entries

# This many equal weights keep coverage within 0.6 points of 90%, 19 times in 20.
AMPLE_CALIBRATION = 10_000
MAX_TRAIN_FRACTION = 0.95


def hashed_draws(user: Array, item: Array, seed: int) -> Array:
    """Return draws on [0, 1), by a SplitMix64 hash of the seed and each cell's position."""
    state = np.full(len(user), seed % 2**64, np.uint64)
    for part in (np.zeros_like(user), user, item):
        state += part.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2**53


def affordable_share(effective_ratings: float, least: float) -> float:
    """Return the largest training share, in percents, that leaves ample calibration."""
    share = np.floor(100 * (1 - AMPLE_CALIBRATION / max(effective_ratings, 1))) / 100
    return float(np.clip(share, least, MAX_TRAIN_FRACTION))


def split_at(share: float, block: Block) -> Block:
    """Return the block as if it had been split at another share, which is in whole percents."""
    trained = block.training_entries()
    zeros = dict.fromkeys(block.calibration.arrays(), np.zeros(len(block.value)))
    entries = Entries.joined([Entries.of(zeros | trained.arrays()), block.calibration])
    # The present order of the rows tells of entries that may now calibrate.
    entries = replace(entries, row=block.row_order.take(entries.row))
    rows = select(block.rows, np.argsort(block.row_order))
    packed = pack(entries, rows, block.shard_ends, share, block.number)
    return replace(packed, duplicates=block.duplicates)


def counted_at(share: float, block: Block) -> Block:
    """Return the training entries of a smaller share, to be counted. They are not sorted again."""
    kept = block.training_entries(block.draw < round(share * DRAW_STEPS))
    return replace(
        block,
        rows=block.rows | {"count": np.bincount(kept.row, minlength=block.n_rows)},
        column=kept.column,
        value=kept.value,
        weight=kept.weight,
        known_probability=kept.probability,
        column_counts=np.bincount(kept.column, minlength=block.n_columns),
    )

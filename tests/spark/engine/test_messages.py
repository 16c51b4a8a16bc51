import tracemalloc
from dataclasses import replace

import numpy as np

from cmc_spark.matrix import statistics
from cmc_spark.matrix.block import pack
from cmc_spark.matrix.collection import LocalBlocks
from cmc_spark.matrix.columns import Exchange, WholeColumns
from cmc_spark.matrix.records import Entries
from cmc_spark.spark.engine.sharded_columns import Shard, _receive
from cmc_spark.spark.engine.transport import decode, encode


def peak_and_total(n_blocks, size=2_000, width=100):
    routes = dict.fromkeys(range(n_blocks), np.arange(size))

    def arriving():
        yield from encode(0, Shard(0, {"_index": np.arange(size)}, routes))
        for block in routes:
            yield from encode(0, (np.ones((size, width)), 1), block)

    step = Exchange(None, lambda _, totals: ({}, totals.mean()), width)
    tracemalloc.start()
    results = list(decode(list(_receive(step, lambda shard: shard, arriving()))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, results[1][2]


def test_a_shard_holds_one_blocks_message_at_a_time():
    (few, _), (many, totals) = peak_and_total(10), peak_and_total(256)
    assert totals == (256, 256) and many < 1.2 * few


def test_a_task_that_counts_many_blocks_keeps_none_of_them(monkeypatch):
    monkeypatch.setattr(statistics, "VALUE_SAMPLE_SIZE", 1_000)
    row, column = np.divmod(np.arange(100_000), 100)
    block = pack(Entries(row, column, np.sin(row + column)), {"id": np.arange(1_000)}, 100)

    def peak(n_blocks):
        arriving = (replace(block, value=block.value + 0, number=n) for n in range(n_blocks))
        tracemalloc.start()
        statistics.gather_statistics(LocalBlocks(arriving), n_blocks, WholeColumns.numbered(100))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(64) < 1.2 * peak(4)

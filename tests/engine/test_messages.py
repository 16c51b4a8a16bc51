import tracemalloc

import numpy as np

from cmc_spark.core.matrix.columns import Exchange
from cmc_spark.engine.sharded_columns import Shard, _receive
from cmc_spark.engine.transport import decode, encode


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

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cmc_spark.matrix.block import pack
from cmc_spark.matrix.columns import Exchange, by_shard
from cmc_spark.matrix.records import Entries


@given(st.lists(st.integers(0, 6), min_size=1, max_size=5), st.integers(1, 7), st.integers(0, 99))
def test_each_shard_is_sent_the_sums_of_its_own_columns(sizes, run_length, seed):
    rng, ends = np.random.default_rng(seed), np.cumsum([*sizes, 1]).tolist()
    row, column = np.nonzero(rng.random((9, ends[-1])) < 0.5)
    block = pack(Entries(row, column, np.ones(len(row))), {"id": np.arange(9)}, ends)
    sums = rng.normal(size=(ends[-1], 2))
    runs = (slice(start, start + run_length) for start in range(0, ends[-1], run_length))
    sent = ((run, sums[block.column_order[run]]) for run in runs)
    found = list(by_shard(block, sent, Exchange(None, None, width=2)))
    assert [len(one) for one in found] == [*sizes, 1]
    np.testing.assert_array_equal(np.vstack(found), sums)

from hypothesis import given
from hypothesis import strategies as st

from cmc_spark.spark.prepare import layout

IDS, RANKS = st.integers(100_001, 10**8), st.integers(1, 256)


@given(IDS, IDS, st.integers(1, 200), RANKS)
def test_a_task_has_room_for_its_ids_and_sums_at_any_rank(users, items, per_user, rank):
    size = max(users * per_user, items)
    blocks = layout.least_blocks(size, users, items, rank)
    shards = layout.least_shards(size, items, rank)
    ids = users / blocks + min(items, size / blocks)
    assert ids * (64 + 5 * rank) <= layout.BLOCK_PARAMETERS
    assert items / shards * (rank + 2) * (rank + 3) / 2 <= layout.SHARD_SUMS * (1 + 1e-12)


@given(st.integers(1, 10**10), st.integers(1, 10_000), st.integers(1, 1_000))
def test_blocks_are_small_and_follow_the_data_more_than_the_cores(size, cores, least):
    blocks = layout.block_count(size, cores, least)
    assert blocks >= least and size / blocks <= layout.BLOCK_SIZE
    assert blocks <= 2 * max(size // layout.LEAST_BLOCK_SIZE, least, 2)

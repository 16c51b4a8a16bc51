import numpy as np
import pytest

from cmc_spark.diagnostics.realised import coverage_interval


@pytest.mark.parametrize("likeness", [1_000, 2], ids=["independent", "alike within a user"])
def test_the_interval_holds_the_true_coverage_19_times_in_20(likeness):
    rng, holds = np.random.default_rng(0), []
    for _ in range(400):
        sizes = rng.integers(20, 60, 128)
        hits = rng.binomial(sizes, rng.beta(0.9 * likeness, 0.1 * likeness, 128))
        low, high = coverage_interval(np.column_stack([hits, sizes]), np.arange(128), sizes)
        holds.append(low < 0.9 < high)
    assert 0.92 < np.mean(holds) < 0.99

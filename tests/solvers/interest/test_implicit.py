import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from matrices import training_blocks

from cmc_spark.solvers.interest.implicit import ImplicitFactors


@given(st.sampled_from([0.0, 1.0, 40.0]), st.integers(0, 99))
def test_a_sweep_solves_hu_koren_and_volinskys_problem_over_all_cells(alpha, seed):
    rng = np.random.default_rng(seed)
    mask, start = rng.random((12, 9)) < 0.5, rng.normal(size=(9, 3))
    values = rng.integers(-2, 50, mask.shape) * mask * 1.0
    blocks, stats, block = training_blocks(values, mask)
    start[~mask.any(axis=0)] = 0
    fit = ImplicitFactors(
        stats.columns.map(lambda _: {"interest": start}), start.T @ start, 0.5, alpha
    )

    def solved(values, other):
        confidence = 1 + alpha * np.abs(values)
        systems = np.einsum("ij,jk,jl->ikl", confidence, other, other) + 0.5 * np.eye(3)
        return np.linalg.solve(systems, ((confidence * (values > 0)) @ other)[:, :, None])[:, :, 0]

    rows = solved(values, start)
    np.testing.assert_allclose(
        fit.rows(block, {"interest": start}), rows[block.rows["id"]], atol=1e-6
    )
    # Balancing turns and stretches the columns' factors, which leaves the space that they span.
    spans = [
        one @ np.linalg.pinv(one)
        for one in (fit.swept(blocks).columns.parameters["interest"], solved(values.T, rows))
    ]
    np.testing.assert_allclose(*spans, atol=1e-5)

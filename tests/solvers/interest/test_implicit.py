"""Hu, Koren and Volinsky's problem, against its solution over all cells."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import training_blocks

from cmc_spark.solvers.interest.factors import ImplicitAls

RIDGE = 0.5


def counts_and_start(seed, rank):
    rng = np.random.default_rng(seed)
    mask, start = rng.random((12, 9)) < 0.5, rng.normal(size=(9, rank))
    start[~mask.any(axis=0)] = 0
    # A few counts are hundreds of times the others, as plays are.
    values = np.round(np.exp(rng.normal(0, 2, mask.shape))) - (rng.random(mask.shape) < 0.1)
    return values * mask, mask, start


def solved(values, other, alpha):
    confidence = 1 + alpha * np.abs(values)
    systems = np.einsum("ij,jk,jl->ikl", confidence, other, other) + RIDGE * np.eye(other.shape[1])
    return np.linalg.solve(systems, ((confidence * (values > 0)) @ other)[:, :, None])[:, :, 0]


def loss(values, columns, alpha):
    rows = solved(values, columns, alpha)
    errors = (1 + alpha * np.abs(values)) * ((values > 0) - rows @ columns.T) ** 2
    return errors.sum() + RIDGE * (np.square(rows).sum() + np.square(columns).sum())


@given(st.sampled_from([0.0, 1.0, 40.0]), st.integers(0, 99))
def test_the_rows_are_exact(alpha, seed):
    values, mask, start = counts_and_start(seed, 3)
    block = training_blocks(values, mask)[2]
    found = ImplicitAls(None, start.T @ start, RIDGE, alpha).rows(block, start)
    np.testing.assert_allclose(found, solved(values, start, alpha)[block.rows["id"]], atol=1e-6)


@settings(max_examples=20)
@given(st.sampled_from([0.1, 1.0, 40.0]), st.integers(0, 99))
def test_no_sweep_raises_the_loss_however_uneven_the_confidences(alpha, seed):
    # At rank two the sweep's rows are exact, so only the columns' step is tested.
    values, mask, start = counts_and_start(seed, 2)
    blocks, stats, _ = training_blocks(values, mask)
    fit = ImplicitAls(
        stats.columns.map(lambda _: {"interest": start}), start.T @ start, RIDGE, alpha
    )
    losses = []
    for _ in range(12):
        fit = fit.swept(blocks)
        losses.append(loss(values, fit.columns.parameters["interest"], alpha))
    assert (np.diff(losses) <= 1e-3 * losses[0]).all() and losses[-1] < loss(values, start, alpha)

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from matrices import fit_masked, low_rank, training_blocks

from cmc_spark.matrix.block import Segments
from cmc_spark.solvers.als import Recipe, blank_fit
from cmc_spark.solvers.factorization.least_squares import solve_ridge
from cmc_spark.solvers.nuclear import solve_convex


@given(st.lists(st.integers(0, 9), min_size=1, max_size=8), st.booleans(), st.integers(0, 99))
def test_batched_ridge_equals_one_regression_at_a_time(counts, is_weighted, seed):
    rng, counts = np.random.default_rng(seed), np.sort(counts)
    design, partner = rng.normal(size=(12, 4)), rng.integers(12, size=counts.sum())
    target, penalty = rng.normal(size=len(partner)), rng.uniform(0.1, 2, (len(counts), 4))
    weight = rng.uniform(0.1, 3, len(partner)) if is_weighted else np.ones(len(partner))
    found = solve_ridge(
        Segments(counts, partner), design, target, weight if is_weighted else None, penalty
    )
    for owner, entries in enumerate(np.split(np.arange(len(partner)), np.cumsum(counts)[:-1])):
        x = design[partner[entries]]
        weighted = x.T * weight[entries]
        smoother = np.linalg.solve(weighted @ x + np.diag(penalty[owner]), weighted)
        np.testing.assert_allclose(found.coefficients[owner], smoother @ target[entries], atol=1e-9)
        np.testing.assert_allclose(found.fitted[entries], x @ found.coefficients[owner], atol=1e-9)


def test_convex_solution_equals_dense_singular_value_thresholding():
    rng = np.random.default_rng(0)
    matrix, mask, penalty = low_rank(rng, (40, 30)), rng.random((40, 30)) < 0.6, 2.0
    blocks, stats, block = training_blocks(matrix, mask)
    start = blank_fit(stats, Recipe(12, penalty, biases=False)).with_random_factors(12, 0)
    fit = solve_convex(blocks, start, penalty, 500, 1e-12).fit
    found = (fit.fit_rows(block).factors @ fit.factors.T)[np.argsort(block.rows["id"])]

    dense = np.zeros(mask.shape)
    for _ in range(1_000):
        filled = np.where(mask, fit.standardise(matrix), dense)
        left, values, right = np.linalg.svd(filled, full_matrices=False)
        dense = (left * np.maximum(values - penalty, 0)) @ right
    np.testing.assert_allclose(found, dense, atol=2e-3)


def test_leverage_scale_equals_the_formula_on_a_dense_svd():
    rng = np.random.default_rng(0)
    matrix, mask = low_rank(rng), rng.random((120, 60)) < 0.6
    model, _ = fit_masked(matrix, mask, scale="leverage", biases="off", method="model-based")
    forecast = model.forecast_all()
    left, _, right = np.linalg.svd(
        model.users.parameters["factors"] @ model.items.parameters["factors"].T
    )
    noise = np.mean((forecast.estimate - matrix)[mask] ** 2)
    leverage = (left[:, :3] ** 2).sum(axis=1)[:, None] + (right[:3] ** 2).sum(axis=0)
    np.testing.assert_allclose(forecast.scale**2, noise * (1 + leverage / mask.mean()))


def error_of(matrix, signal, mask, **options):
    estimate = fit_masked(matrix, mask, **options)[0].forecast_all().estimate
    return np.median(np.abs(estimate - signal))


def test_de_biasing_does_not_overshoot_under_skewed_sampling():
    rng = np.random.default_rng(0)
    signal = low_rank(rng, (400, 200), noise=0)
    mask = rng.random(signal.shape) < 0.03 * rng.lognormal(0, 1.5, 200) * rng.lognormal(
        size=(400, 1)
    )
    matrix = signal + 0.7 * rng.normal(size=signal.shape)
    estimate = fit_masked(matrix, mask, solver="nuclear", reg_param=None)[0].forecast_all().estimate
    assert np.std((estimate - signal)[mask]) < 0.5 * np.std(signal[mask])


def test_robust_loss_resists_heavy_tails():
    rng = np.random.default_rng(0)
    signal, mask = low_rank(rng, noise=0), rng.random((120, 60)) < 0.8
    matrix = signal + 0.2 * rng.standard_t(1.2, signal.shape)
    robust, squared = (error_of(matrix, signal, mask, loss=one) for one in ("robust", "squared"))
    assert robust < 0.5 * squared

import numpy as np
import pytest
from matrices import fit_masked, low_rank, skewed_probabilities, training_blocks
from scipy.optimize import minimize
from scipy.special import expit

from cmc_spark.core.matrix.cells import Grid
from cmc_spark.core.propensity import one_bit
from cmc_spark.core.propensity.logistic import RIDGE, fit_logistic
from cmc_spark.core.settings import Settings


def probabilities_of(fit, block):
    odds = fit.model.odds(Grid(fit.rows(block), fit.columns))
    return (1 / (1 + odds))[np.argsort(block.rows["id"])]


def dense_likelihood_estimate(mask, q):
    n_rows = len(mask)

    def loss(point):
        p = expit(point[-1] + point[:n_rows, None] + point[n_rows:-1])
        likelihood = np.where(mask, np.log(q * p), np.log(1 - q * p)).sum()
        return RIDGE * point[:-1] @ point[:-1] / 2 - likelihood

    point = minimize(loss, np.zeros(sum(mask.shape) + 1), method="BFGS").x
    return expit(point[-1] + point[:n_rows, None] + point[n_rows:-1])


@pytest.mark.parametrize(("q", "tolerance"), [(1.0, 1e-4), (0.8, 0.01)])
def test_logistic_fit_agrees_with_the_dense_likelihood(q, tolerance):
    rng = np.random.default_rng(0)
    mask = rng.random((50, 40)) < 0.4 * q * skewed_probabilities(rng, (50, 40))
    _, census, block = training_blocks(np.ones(mask.shape), mask)
    found = probabilities_of(fit_logistic(census, q), block)
    assert np.abs(found - dense_likelihood_estimate(mask, q)).mean() < tolerance


@pytest.mark.parametrize("dense_cells", [10**6, 0], ids=["all cells", "sampled cells"])
def test_one_bit_finds_structure_within_its_limits(dense_cells, monkeypatch):
    monkeypatch.setattr(one_bit, "DENSE_CELLS", dense_cells)
    rng = np.random.default_rng(0)
    true = expit(-1.5 + 0.9 * np.outer(rng.choice([-1, 1], 400), rng.choice([-1, 1], 300)))
    blocks, census, block = training_blocks(true, rng.random(true.shape) < 0.8 * true)
    fit = one_bit.fit_one_bit(blocks, census, Settings(propensity_rank=1))
    plain = probabilities_of(fit_logistic(census, 0.8), block)
    assert np.abs(probabilities_of(fit, block) - true).mean() < 0.6 * np.abs(plain - true).mean()
    low_rank_part = fit.rows(block)["logit_factors"] @ fit.columns["logit_factors"].T
    assert np.linalg.norm(low_rank_part, "nuc") <= 1.02 * np.sqrt(true.size)


@pytest.mark.parametrize("propensity", ["uniform", "logistic", "one-bit"])
def test_largest_odds_bound_every_cell(propensity):
    rng = np.random.default_rng(0)
    matrix = low_rank(rng)
    mask = rng.random(matrix.shape) < skewed_probabilities(rng, matrix.shape)
    model, _ = fit_masked(matrix, mask, propensity=propensity)
    assert model.forecast_all()["odds"].max() <= model.predictor.propensity.largest_odds * (
        1 + 1e-9
    )

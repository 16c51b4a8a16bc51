import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from matrices import fit_masked, low_rank, skewed_probabilities, training_blocks
from scipy.special import expit

from cmc_spark.matrix.cells import Grid
from cmc_spark.matrix.statistics import local_statistics
from cmc_spark.options.settings import Settings
from cmc_spark.propensity import one_bit
from cmc_spark.propensity.logistic import fit_logistic


def grid_of(fit, block):
    return Grid(fit.rows(block), fit.columns(local_statistics(block).columns.parameters))


def probabilities_of(fit, block):
    odds = fit.model.odds(grid_of(fit, block))
    return (1 / (1 + odds))[np.argsort(block.rows["id"])]


def logistic_error(true, q=0.8, seed=0):
    mask = np.random.default_rng(seed).random(true.shape) < q * true
    _, stats, block = training_blocks(true, mask)
    found = probabilities_of(fit_logistic(stats, q), block)
    counted = np.outer(mask.sum(axis=1), mask.sum(axis=0)) / mask.sum() / q
    return np.abs(found - true).mean(), np.abs(counted - true).mean()


@pytest.mark.parametrize("shape", [(3_000, 5), (300, 200)], ids=str)
def test_counts_that_differ_by_chance_are_shrunk_away(shape):
    found, counted = logistic_error(np.full(shape, 0.3))
    assert found < 0.3 * counted


def test_rates_that_really_differ_are_kept():
    true = skewed_probabilities(np.random.default_rng(1), (400, 300)) ** 2
    found, counted = logistic_error(true)
    assert found < counted and found < 0.15 * true.mean()


@pytest.mark.parametrize("dense_cells", [10**6, 0], ids=["all cells", "sampled cells"])
def test_one_bit_finds_structure_within_its_limits(dense_cells, monkeypatch):
    monkeypatch.setattr(one_bit, "DENSE_CELLS", dense_cells)
    rng = np.random.default_rng(0)
    true = expit(-1.5 + 0.9 * np.outer(rng.choice([-1, 1], 400), rng.choice([-1, 1], 300)))
    blocks, stats, block = training_blocks(true, rng.random(true.shape) < 0.8 * true)
    fit = one_bit.fit_one_bit(blocks, stats, Settings(propensity_rank=1))
    plain = probabilities_of(fit_logistic(stats, 0.8), block)
    assert np.abs(probabilities_of(fit, block) - true).mean() < 0.6 * np.abs(plain - true).mean()
    low_rank_part = grid_of(fit, block).dot("logit_factors")
    assert np.linalg.norm(low_rank_part, "nuc") <= 1.02 * np.sqrt(true.size)


@pytest.mark.parametrize("propensity", ["uniform", "logistic", "one-bit"])
def test_largest_odds_bound_every_cell(propensity):
    rng = np.random.default_rng(0)
    matrix = low_rank(rng)
    mask = rng.random(matrix.shape) < skewed_probabilities(rng, matrix.shape)
    model, _ = fit_masked(matrix, mask, propensity=propensity)
    assert model.forecast_all().odds.max() <= model.predictor.propensity.largest_odds * (1 + 1e-9)


SPANS = st.tuples(st.floats(0, 1), st.floats(0, 1), st.sampled_from([1, 1, 2, 7]))


@given(
    st.sampled_from([(300, 100), (1_000, 140), (40, 900), (9, 5)]),
    st.sampled_from([0.02, 0.5, 1.0]),
    st.lists(st.tuples(SPANS, SPANS, st.booleans()), min_size=1, max_size=3),
    st.sampled_from([0.5, 0.8, 0.95]),
)
def test_the_count_equations_are_solved_on_blocks_stripes_and_full_rows(shape, density, patches, q):
    rng = np.random.default_rng(0)
    mask = rng.random(shape) < density
    for *spans, is_full in patches:
        ends = [
            (sorted(int(one * size) for one in span), step)
            for (*span, step), size in zip(spans, shape, strict=True)
        ]
        mask[tuple(slice(*span, step) for span, step in ends)] = is_full
    mask &= rng.random(shape) < q
    assume(mask.any())
    _, stats, block = training_blocks(mask * 1.0, mask)
    with np.errstate(over="raise", invalid="raise"):
        fit = fit_logistic(stats, q)
        found = probabilities_of(fit, block)
    assert np.isfinite([fit.effective_ratings, fit.model.largest_odds]).all() and found.min() > 0
    assert mask.sum() < 500 or q * found.sum() == pytest.approx(mask.sum(), rel=0.15)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matrices import fit_masked, low_rank, training_blocks

from cmc_spark.conformal.scales import Predictive
from cmc_spark.experiments.worlds import simulated
from cmc_spark.matrix.block import Segments
from cmc_spark.matrix.cells import Grid, with_unseen
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.bayes import inference, noise, sweep
from cmc_spark.solvers.bayes.fit import fit_bayes
from cmc_spark.solvers.bayes.inference import infer
from cmc_spark.solvers.bayes.moments import moments
from cmc_spark.solvers.bayes.posterior import Posterior, Prior, predict
from cmc_spark.solvers.bayes.priors import with_new_priors
from cmc_spark.solvers.bayes.start import NoiseLaw
from cmc_spark.solvers.parameters import bayes_parameters

LEARNED = {"rank": None, "reg_param": None}


def covariances(rng, size, width):
    roots = rng.normal(size=(size, width, width))
    return 0.2 * roots @ roots.transpose(0, 2, 1) + 0.05 * np.eye(width)


@given(
    st.lists(st.integers(0, 9) | st.integers(30, 34), min_size=1, max_size=8),
    st.booleans(),
    st.sampled_from([3, 10]),
    st.integers(0, 99),
)
def test_posteriors_equal_one_regression_at_a_time(counts, is_correlated, rank, seed):
    rng, counts, width = np.random.default_rng(seed), np.array(counts), rank + 1
    full = covariances(rng, 12, width) * (1 if is_correlated else np.eye(width))
    above = full[:, *np.triu_indices(width, 1)] if is_correlated else None
    other = Posterior(
        rng.normal(size=(12, width)), np.einsum("nii->ni", full), rng.uniform(0.5, 2, 12), above
    )
    prior = Prior(rng.normal(size=(2, width)), covariances(rng, 1, width)[0])
    partner = rng.integers(12, size=counts.sum())
    value, weight = rng.normal(size=len(partner)), rng.uniform(0.1, 3, len(partner))
    precision = rng.uniform(0.5, 4, len(counts))
    runs = moments(Segments(counts, partner), other, value, weight, np.float64)
    found = infer(np.vstack([sums for _, sums in runs]), {"count": counts}, prior, precision)

    # The residual is value - (x, 1) . (partner's factors, its bias) - own bias.
    for owner, entries in enumerate(np.split(np.arange(len(partner)), np.cumsum(counts)[:-1])):
        system = np.linalg.inv(prior.covariance)
        pull = system @ (prior.trend[0] + np.log1p(counts[owner]) * prior.trend[1])
        for k in entries:
            m = other.mean[partner[k]]
            c = full[partner[k]]
            w = weight[k] * other.precision[partner[k]]
            x = np.append(m[:-1], 1)
            system = system + precision[owner] * w * (np.outer(x, x) + np.pad(c[:-1, :-1], (0, 1)))
            pull = pull + precision[owner] * w * (x * (value[k] - m[-1]) - np.append(c[:-1, -1], 0))
        mean, covariance, squares = np.linalg.solve(system, pull), np.linalg.inv(system), 0
        for k in entries:
            m = other.mean[partner[k]]
            c = full[partner[k]]
            w = weight[k] * other.precision[partner[k]]
            x, own = np.append(m[:-1], 1), np.append(mean[:-1], 1)
            unsure = x @ covariance @ x + own @ c @ own + np.sum(covariance[:-1, :-1] * c[:-1, :-1])
            squares += w * ((value[k] - m[-1] - x @ mean) ** 2 + unsure)
        np.testing.assert_allclose(found.mean[owner], mean, atol=1e-9)
        np.testing.assert_allclose(found.covariance[:, :, owner], covariance, atol=1e-9)
        assert found.squares[owner] == pytest.approx(squares, abs=1e-8)


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    blocks, stats, block = training_blocks(low_rank(rng), rng.random((120, 60)) < 0.5)
    return fit_bayes(blocks, stats, Settings(max_iter=4), NoiseLaw())[0], blocks, stats, block


def test_parameters_give_the_posterior_mean_and_variance_also_of_unseen_ids(fitted):
    fit, _, _, block = fitted
    parameters, unrated = bayes_parameters(fit), {"count": np.zeros(1)}
    columns = parameters.columns.parameters
    grid = Grid(with_unseen(parameters.rows(block, columns)), with_unseen(columns))
    mean = parameters.offset + grid.dot("factors") + grid.sum("bias")
    scale = Predictive(parameters.noise, parameters.variance).of(grid, mean)
    for rows, row in (
        (fit.fit_rows(block).posterior, 7),
        (fit.row_prior.cold_start.posterior(unrated), -1),
    ):
        for columns, column in (
            (fit.columns, 5),
            (fit.column_prior.cold_start.posterior(unrated), -1),
        ):
            (m,), (v,) = predict(rows, columns, np.array([row]), np.array([column]))
            v += 1 / (fit.precision * rows.precision[row] * columns.precision[column])
            assert mean[row, column] == pytest.approx(fit.centre + fit.spread * m)
            assert scale[row, column] == pytest.approx(fit.spread * np.sqrt(v))


def test_new_priors_whiten_the_rows_and_sort_the_columns(fitted):
    fit, blocks, _, block = fitted
    swept = sweep.sweep(blocks, fit)
    moved, squares = with_new_priors(swept.fit, *swept.populations, has_biases=True)
    np.testing.assert_allclose(squares, np.mean(moved.columns.mean[block.column, :-1] ** 2, axis=0))
    np.testing.assert_allclose(moved.row_prior.covariance[:-1, :-1], np.eye(fit.rank), atol=1e-8)
    columns = moved.column_prior.covariance[:-1, :-1]
    np.testing.assert_allclose(columns, np.diag(np.sort(np.diag(columns))[::-1]), atol=1e-8)


def test_a_sweep_in_stretches_of_columns_equals_a_whole_one(fitted, monkeypatch):
    fit, blocks, _, _ = fitted
    whole = sweep.sweep(blocks, fit)
    monkeypatch.setattr("cmc_spark.matrix.columns.MAX_SUM_BYTES", 2_000)
    parts = sweep.sweep(blocks, fit)
    np.testing.assert_allclose(parts.fit.columns.mean, whole.fit.columns.mean, atol=1e-10)
    assert parts.precision == pytest.approx(whole.precision)


def test_the_noise_laws_are_recovered():
    rng = np.random.default_rng(0)
    freedom, squared_scale = noise.fit_student(noise.size_histogram(2 * rng.standard_t(3, 50_000)))
    assert (freedom, squared_scale) == (3, pytest.approx(4, rel=0.05))
    counts = rng.integers(1, 30, 5_000)
    for shape, precision in ((4, rng.gamma(4, 1 / 4, 5_000)), (np.inf, 1)):
        evidence = noise.shape_evidence(counts, rng.chisquare(counts) / precision)
        assert 1 / noise.likeliest_shape(evidence) == pytest.approx(1 / shape, abs=0.01)


def test_finds_the_rank_in_any_unit():
    rng = np.random.default_rng(0)
    matrix, mask = low_rank(rng), rng.random((120, 60)) < 0.7
    small, large = (fit_masked(one, mask, **LEARNED)[0] for one in (matrix, 1_000 * matrix - 50))
    assert small.evidence.facts["fit"]["chosen"] == large.evidence.facts["fit"]["chosen"]
    assert (
        small.evidence.facts["fit"]["chosen"]["rank"]
        == small.items.parameters["factors"].shape[1]
        == 3
    )
    estimates = small.forecast_all().estimate, large.forecast_all().estimate
    np.testing.assert_allclose(1_000 * estimates[0] - 50, estimates[1], atol=0.1)


def test_the_rank_grows_beyond_its_start():
    rng = np.random.default_rng(0)
    matrix = low_rank(rng, (250, 200), rank=22)
    model = fit_masked(matrix, rng.random(matrix.shape) < 0.8, **LEARNED)[0]
    assert model.evidence.facts["fit"]["chosen"]["rank"] == 22


@pytest.mark.parametrize(("name", "loss"), [("coherent", "squared"), ("heavy_tail", "robust")])
def test_tells_huge_signal_from_huge_noise(name, loss):
    worlds = [simulated(name, np.random.default_rng(seed), size=300) for seed in range(5)]
    models = [fit_masked(one.matrix, one.is_observed, **LEARNED)[0] for one in worlds]
    chosen = [one.evidence.facts["fit"]["chosen"] for one in models]
    # Now and then a factor is nearly one cell, and goes unseen because the inner part holds that.
    ranks = sorted(one["rank"] for one in chosen)
    assert all(one["loss"] == loss for one in chosen) and 8 <= ranks[1] <= ranks[-1] <= 9


def error_on_missing(matrix, mask, **options):
    estimate = fit_masked(matrix, mask, **options)[0].forecast_all().estimate
    return np.sqrt(np.mean((estimate - matrix)[~mask] ** 2))


def test_rows_with_a_rating_or_two_do_not_mislead_the_columns():
    rng = np.random.default_rng(0)
    traits = np.array([[0.2, -0.4, -0.2, 0.8, 0.5, 0.4], [1.5, 0.2, 1.8, -1.1, -0.5, 0.2]])
    matrix = rng.normal(size=(8_000, 2)) @ traits + rng.normal(size=(8_000, 6))
    mask = rng.random(matrix.shape) < 0.3
    assert error_on_missing(matrix, mask, **LEARNED, units="shared") < 0.96 * matrix.std()


def test_a_pile_of_top_ratings_does_not_pull_predictions_to_the_top():
    rng = np.random.default_rng(0)
    liking = 6.5 + rng.normal(0, 1.2, (500, 1)) + rng.normal(size=200)
    matrix = (liking + rng.normal(0, 1.8, liking.shape)).round().clip(1, 5)
    mask = rng.random(matrix.shape) < 0.2
    estimate = fit_masked(matrix, mask, **LEARNED)[0].forecast_all().estimate
    assert abs((estimate - matrix)[~mask].mean()) < 0.03


def test_many_small_systems_are_inverted_as_lapack_would():
    systems = covariances(np.random.default_rng(0), 200, 7)
    found = inference.inverses(systems.transpose(1, 2, 0).copy())
    np.testing.assert_allclose(found.transpose(2, 0, 1), np.linalg.inv(systems), atol=1e-10)

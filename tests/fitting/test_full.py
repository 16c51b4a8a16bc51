from dataclasses import replace

import numpy as np
from matrices import brute_quantile, fit_masked, low_rank

from cmc_spark.fitting.full import conforms
from cmc_spark.matrix.records import Entries
from cmc_spark.options.settings import Settings

SETTINGS = Settings(solver="native", rank=1, reg_param=0.1, max_iter=4, confidence=(0.8,))


def entries_of(matrix, mask):
    row, column = np.nonzero(mask)
    return Entries(row, column, matrix[mask])


def literal_algorithm_2(matrix, mask, cell, value):
    augmented, fitted_on = matrix.copy(), mask.copy()
    augmented[cell], fitted_on[cell] = value, True
    on_all = vars(replace(SETTINGS, train_fraction=1 - 1e-12))
    fit = fit_masked(augmented, fitted_on, **on_all)[0]
    forecast = fit.forecast_all()
    scores, odds = fit.predictor.scores(forecast, augmented), forecast.odds
    return scores[cell] <= brute_quantile(scores[mask], odds[mask], odds[cell], 0.8)


def test_equals_a_literal_algorithm_2():
    rng = np.random.default_rng(0)
    matrix, mask = low_rank(rng, (9, 7), rank=1), rng.random((9, 7)) < 0.7
    observed, verdicts = entries_of(matrix, mask), []
    for cell in map(tuple, np.argwhere(~mask)[:3]):
        for value in np.linspace(0, 6, 13):
            verdicts += conforms(observed, mask.shape, *cell, value, SETTINGS)
            assert verdicts[-1] == literal_algorithm_2(matrix, mask, cell, value)
    assert any(verdicts) and not all(verdicts)


def test_covers_over_repeated_trials():
    rng, covered = np.random.default_rng(0), []
    settings = replace(SETTINGS, propensity="uniform")
    for _ in range(400):
        matrix, mask = low_rank(rng, (10, 8), rank=1), rng.random((10, 8)) < 0.6
        cell = tuple(rng.choice(np.argwhere(~mask)))
        covered += conforms(entries_of(matrix, mask), mask.shape, *cell, matrix[cell], settings)
    assert 0.75 < np.mean(covered) < 0.87

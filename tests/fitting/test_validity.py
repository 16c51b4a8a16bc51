"""What the default, and every other solver, scale, score and propensity must satisfy."""

import numpy as np
import pytest
from matrices import low_rank, skewed_probabilities

from cmc_spark.local.fitting import fit_local
from cmc_spark.matrix.split import hashed_draws
from cmc_spark.options.settings import Settings

PLAIN_ALS = {"solver": "native", "rank": 3, "reg_param": 0.05}
VARIANTS = [
    {},
    {"rank": 3},
    {"rank": 0, "scale": "leverage"},
    {"biases": "off"},
    {"loss": "robust"},
    {"units": "per-item"},
    {"units": "per-user", "log_values": "on"},
    {"rating_range": "none"},
    {"scale": "leverage"},
    {"scale": "constant"},
    {"propensity": "one-bit"},
    {"propensity": "known"},
    {"quantile": "one-shot"},
    {"group_by": "item-popularity"},
    {"score": "poisson"},
    {"score": "categorical", "max_iter": 8},
    PLAIN_ALS,
    PLAIN_ALS | {"rank": None},
    PLAIN_ALS | {"rank": 0, "biases": "off"},
    PLAIN_ALS | {"rank": 12, "reg_param": 0.001},
    PLAIN_ALS | {"loss": "robust"},
    {"solver": "nuclear", "rank": 3},
    {"solver": "nuclear", "rank": 0},
]
pytestmark = pytest.mark.parametrize("options", VARIANTS, ids=str)


def fit_masked(matrix, mask, known, **options):
    settings = Settings(**options).for_fit()
    return fit_local(*np.nonzero(mask), matrix[mask], matrix.shape, settings, known), settings


def world(seed, options):
    rng = np.random.default_rng(seed)
    probability = skewed_probabilities(rng, (120, 80))
    # The rarest cells are the noisiest, so wrong weights would show.
    matrix = low_rank(rng, probability.shape, noise=0.15 / probability)
    if options.get("score") == "poisson":
        matrix = rng.poisson(4 * matrix.clip(0.1)).astype(float)
    if options.get("score") == "categorical":
        matrix = matrix.round().clip(0, 5)
    known = probability if options.get("propensity") == "known" else None
    return matrix, rng.random(matrix.shape) < probability, known


def test_coverage_is_neither_low_nor_high(options):
    coverages = []
    for seed in range(5):
        matrix, mask, known = world(seed, options)
        model, settings = fit_masked(matrix, mask, known, seed=seed, **options)
        region = model.predictor.region(model.forecast_all(known), 0.9, settings)
        coverages.append(region[~mask].covers(matrix[~mask]).mean())
    assert 0.88 < np.mean(coverages) < 0.925


def test_nothing_learned_sees_a_calibration_rating(options):
    matrix, mask, known = world(0, options)
    model, settings = fit_masked(matrix, mask, known, **options)
    changed = matrix.copy()
    changed[mask] += 100 * (
        hashed_draws(*np.nonzero(mask), settings.seed) >= model.settings.train_fraction
    )
    other = fit_masked(changed, mask, known, **options)[0]
    for name, values in vars(model.forecast_all(known)).items():
        np.testing.assert_array_equal(values, getattr(other.forecast_all(known), name))
    assert model.predictor.training_range == other.predictor.training_range
    assert other.evidence.sample.score.min() > np.median(model.evidence.sample.score)

"""Where the rating decides whether it is given."""

from dataclasses import replace

import numpy as np
import pytest
from matrices import low_rank
from scipy.special import expit

from cmc_spark import complete
from cmc_spark.conformal.tilt import tilted_odds
from cmc_spark.local.fitting import fit_local
from cmc_spark.matrix.split import hashed_draws
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.pull import Slope, pull_of

SHAPE = 500, 200


def selected(pull, seed=0):
    rng = np.random.default_rng(seed)
    matrix = low_rank(rng, SHAPE, noise=0.8, rank=2) + rng.normal(0, 0.6, SHAPE[1])
    rates = 0.5 * (rng.normal(size=(SHAPE[0], 1)) + rng.normal(size=SHAPE[1]))
    return matrix, rng.random(SHAPE) < expit(rates - 1.8 + pull * (matrix - 3))


@pytest.mark.parametrize("pull", [0.8, -0.8])
def test_one_end_moves_out_and_the_missing_ratings_are_covered(pull):
    matrix, is_seen = selected(pull)
    given, end = np.where(is_seen, matrix, np.nan), "lower" if pull > 0 else "upper"
    own, paper = (complete(given, atLeast=3.5, **options) for options in ({}, {"sensitivity": 1}))
    assert own.summary["pull"]["value"] == pytest.approx(pull, rel=0.25)
    assert own.summary["pull"]["bound"] == end and not paper.summary["pull"]["moved"]
    for name in {"prediction", "lower", "upper"} - {end}:
        np.testing.assert_array_equal(getattr(own, name), getattr(paper, name))
    assert (own.lower <= paper.lower).all() and (own.upper >= paper.upper).all()
    covered = [
        ((found.lower <= matrix) & (matrix <= found.upper))[~is_seen].mean()
        for found in (own, paper)
    ]
    assert covered[1] < 0.87 and 0.885 < covered[0] < 0.95
    assert (own.chance <= paper.chance).all()
    assert own.chance[~is_seen].mean() < np.mean(matrix[~is_seen] >= 3.5) + 0.02


@pytest.mark.parametrize(("pull", "end"), [(0.8, "lower"), (-0.8, "upper")])
def test_a_one_sided_bound_moves_too(pull, end):
    shares = []
    for matrix, is_seen in (selected(pull, seed) for seed in range(3)):
        bound = getattr(complete(np.where(is_seen, matrix, np.nan), bounds=end), end)
        shares.append(np.mean((np.sign(pull) * (matrix - bound))[~is_seen] >= 0))
    assert np.mean(shares) > 0.87


@pytest.mark.parametrize("seed", range(3))
def test_uneven_rates_alone_show_no_pull(seed):
    matrix, is_seen = selected(0, seed)
    pull = complete(np.where(is_seen, matrix, np.nan)).summary["pull"]
    assert pull is None or pull["moved"] < 0.02


def test_no_calibration_rating_moves_the_pull_and_other_propensities_have_none():
    matrix, is_seen = selected(0.8)
    settings, cells = Settings(train_fraction=0.8).for_fit(), np.indices(SHAPE)
    is_held = hashed_draws(*cells.reshape(2, -1), 0).reshape(SHAPE) >= 0.8
    moved = np.where(is_held, np.roll(is_seen, 1), is_seen)
    pulls = [
        fit_local(*np.nonzero(mask), values[mask], SHAPE, own).predictor.pull
        for values, mask, own in (
            (matrix, is_seen, settings),
            (matrix + 5 * is_held, moved, settings),
            (matrix, is_seen, replace(settings, propensity="uniform")),
        )
    ]
    assert pulls[0] == pulls[1] > 0 == pulls[2]


def test_the_tilt_moves_a_gaussians_mean_by_the_pull_times_its_variance():
    estimate, error = np.random.default_rng(0).normal(size=(2, 200_000))
    odds = tilted_odds(0.5, estimate, error, np.ones(len(error)))
    assert np.average(error, weights=odds) == pytest.approx(-0.5, abs=0.02)
    assert odds[estimate > np.median(estimate)].mean() == pytest.approx(1)


@pytest.mark.parametrize(
    ("within", "between", "pull"),
    [
        (Slope(4.4, 0.05), Slope(0.05, 0.1), 0),
        (Slope(0.0, 0.001), Slope(0.05, 0.001), 0),
        (Slope(1.7, 0.03), Slope(0.7, 0.1), 0.8),
        (Slope(), Slope(-0.3, 0.05), -0.3),
        (Slope(0.08, 0.01), Slope(0.01, 0.06), 0.09),
        (Slope(0.08, 0.01), Slope(), 0),
    ],
    ids=["taste", "season", "value and taste", "no factors", "few items", "equal items"],
)
def test_only_both_slopes_together_are_a_pull(within, between, pull):
    assert pull_of(within, between) == pytest.approx(pull)

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from matrices import fit_masked, low_rank

from cmc_spark.local.fitting import fit_local
from cmc_spark.matrix.cells import Grid
from cmc_spark.matrix.records import Ratings
from cmc_spark.options.settings import Settings


def as_new_users(model, matrix, mask):
    sides, never = (
        (model.users.at(np.full(len(mask), -1)), model.items.parameters),
        np.zeros(len(mask), bool),
    )
    return model.fit.fold_in.users(sides, Ratings(*np.nonzero(mask), matrix[mask]), never, never)


def test_the_error_of_thinly_rated_items_is_not_taken_for_a_new_users_noise():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=3_000) + rng.uniform(0.4, 0.9, (120, 1)) * rng.normal(
        size=(120, 3_000)
    )
    mask = rng.random(matrix.shape) < 0.04
    settings = Settings(solver="native", rank=1, units="shared", log_values="off")
    model = fit_local(*np.nonzero(mask[:80]), matrix[:80][mask[:80]], (80, 3_000), settings)
    found = as_new_users(model, matrix[80:], mask[80:])
    assert found["log_noise"].mean() == pytest.approx(
        model.users.parameters["log_noise"].mean(), abs=0.2
    )


def test_a_new_user_has_the_propensity_of_fitted_users_who_rated_as_much():
    rng = np.random.default_rng(0)
    mask = rng.random((600, 300)) < rng.uniform(0.05, 0.5, (600, 1))
    matrix = low_rank(rng, mask.shape)
    model = fit_masked(matrix, mask, train_fraction=0.5)[0]
    found = as_new_users(model, matrix, mask)
    assert found["logit"].mean() == pytest.approx(model.users.parameters["logit"].mean(), abs=0.05)


@pytest.mark.parametrize("shape", [(1_500, 200), (300, 900)], ids=["many users", "many items"])
def test_an_unknown_user_is_like_those_who_rate(shape):
    rng = np.random.default_rng(0)
    activity = rng.normal(size=(shape[0], 1))
    # Busy users are harsh, as critics are.
    matrix = 6 - 0.8 * activity + rng.normal(size=shape[1]) + rng.normal(size=shape)
    mask = rng.random(shape) < 0.04 * np.exp(activity)
    model = fit_masked(matrix, mask, rank=None, reg_param=None)[0]
    unknown = replace(model, users=model.users.among(pa.array([-1]))[0])
    errors = (unknown.forecast_all().estimate - matrix)[mask]
    assert abs(errors.mean()) < 0.1


@pytest.mark.parametrize("side", ["user", "item"])
def test_an_arriving_id_gets_units_of_its_own(side):
    rng = np.random.default_rng(0)
    spread, centre = np.exp(rng.normal(size=(120, 1))), rng.normal(0, 20, (120, 1))
    matrix, mask = centre + spread * low_rank(rng), rng.random((120, 60)) < 0.6
    is_new = np.broadcast_to(np.arange(120)[:, None] >= 100, mask.shape)
    if side == "item":
        matrix, mask, is_new, spread = matrix.T, mask.T, is_new.T, spread.T
    model = fit_masked(matrix, mask & ~is_new, rank=None, reg_param=None, units=f"per-{side}")[0]
    arrived, sides = mask & is_new, (model.users.parameters, model.items.parameters)
    users, items = model.fit.fold_in.learned(sides, Ratings(*np.nonzero(arrived), matrix[arrived]))[
        1
    ]
    errors = (model.predictor.forecast(Grid(users, items)).estimate - matrix) / spread
    assert errors[~mask & is_new].std() < 1.3 * errors[~mask & ~is_new].std()

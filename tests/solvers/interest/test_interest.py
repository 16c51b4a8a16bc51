"""Who rates what: the factors, the propensity's interaction and their use."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from make_case import choices
from matrices import low_rank, training_blocks
from scipy.special import expit, ndtr

from cmc_spark.fitting.fold_in import FoldIn
from cmc_spark.local.fitting import fit_local
from cmc_spark.local.lists.ranking import best
from cmc_spark.local.lists.relevance import Contest, Criterion
from cmc_spark.local.lists.screening import Matches
from cmc_spark.matrix.orientation import first
from cmc_spark.matrix.records import Ratings
from cmc_spark.matrix.split import hashed_draws
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.interacting import Partners, margin_shifts
from cmc_spark.solvers.interest import factors as interest_factors
from cmc_spark.solvers.interest.factors import ImplicitAls

SETTINGS = Settings(
    solver="native", train_fraction=0.8, units="shared", log_values="off", max_iter=12
)


@pytest.fixture(scope="module")
def world():
    return choices(np.random.default_rng(0), users=900, items=250, density=0.1)


@pytest.fixture(scope="module")
def fitted(world):
    return fit_local(*world[0], (900, 250), SETTINGS, is_listed=False)


def dense_solution(mask, other, ridge):
    confidence = np.where(mask, interest_factors.CONFIDENCE, 1)
    systems = np.einsum("ij,jk,jl->ikl", confidence, other, other) + ridge * np.eye(other.shape[1])
    return np.linalg.solve(systems, ((confidence * mask) @ other)[:, :, None])[:, :, 0]


@given(st.integers(0, 99))
def test_two_conjugate_gradient_steps_solve_a_row_of_rank_two(seed):
    rng = np.random.default_rng(seed)
    mask, columns = rng.random((12, 9)) < 0.4, rng.normal(size=(9, 2))
    block = training_blocks(mask * 1.0, mask)[2]
    rows, fitted = ImplicitAls(None, columns.T @ columns, 0.5).rough_rows(block, columns)
    np.testing.assert_allclose(
        rows, dense_solution(mask, columns, 0.5)[block.rows["id"]], atol=1e-4
    )
    np.testing.assert_allclose(fitted, (rows @ columns.T)[block.row(), block.column], atol=1e-4)


def test_the_columns_steps_end_at_their_exact_solution():
    mask = low_rank(np.random.default_rng(0), (60, 40), rank=2) > 3.3
    blocks, stats, block = training_blocks(mask * 1.0, mask)
    start = np.random.default_rng(1).normal(size=(40, 2))
    fit = ImplicitAls(stats.columns.map(lambda _: {"interest": start}), start.T @ start, 3.0)
    for _ in range(150):
        fit = fit.swept(blocks)
    columns = fit.columns.parameters
    expected = dense_solution(mask[block.rows["id"]].T, fit.rows(block, columns["interest"]), 3.0)
    np.testing.assert_allclose(columns["interest"], expected, atol=1e-3)


@given(st.sampled_from([-6, 0]), st.integers(0, 99))
def test_the_interaction_leaves_each_ids_expected_count(level, seed):
    rng = np.random.default_rng(seed)
    others = Partners(
        rng.uniform(1, 9, 50),
        level + rng.normal(size=50),
        rng.normal(0, 0.3, 50),
        rng.normal(size=(50, 3)),
    )
    logit, own = rng.normal(size=(7, 1)), 0.5 * rng.normal(size=(7, 3))
    shifted = logit + margin_shifts(logit[:, 0], own, others)[:, None] + own @ others.factors.T
    counts = expit(shifted + others.plain_logit + others.shift) @ others.weight
    np.testing.assert_allclose(counts, expit(logit + others.plain_logit) @ others.weight, rtol=0.01)


def test_where_people_pick_what_suits_them_predictions_and_coverage_gain():
    def judged(seed, interest):
        observed, (*cells, truth) = choices(
            np.random.default_rng(seed), users=900, items=250, density=0.1
        )
        model = fit_local(
            *observed, (900, 250), replace(SETTINGS, interest=interest), is_listed=False
        )
        forecast = model.forecast_all()
        covered = model.predictor.region(forecast, 0.9, SETTINGS)[tuple(cells)].covers(truth)
        return covered.mean(), np.mean((forecast.estimate[*cells] - truth) ** 2)

    (coverage, error), (plain_coverage, plain_error) = (
        np.mean([judged(seed, interest) for seed in range(10)], axis=0)
        for interest in ("auto", "off")
    )
    assert coverage > max(0.865, plain_coverage + 0.02) and error < 0.88 * plain_error


@pytest.mark.parametrize("level", [-3, 1], ids=["sparse", "dense"])
def test_activity_and_popularity_alone_are_no_interest(level):
    rng = np.random.default_rng(0)
    mask = rng.random((500, 200)) < expit(level + rng.normal(size=(500, 1)) + rng.normal(size=200))
    model = fit_local(
        *np.nonzero(mask), rng.normal(size=mask.sum()), mask.shape, replace(SETTINGS, rank=0)
    )
    assert (
        not model.evidence.facts["fit"]["interest"]["kept"]
        and "interest" not in model.items.parameters
    )


def test_changing_or_moving_calibration_entries_leaves_the_interest_bit_identical(world, fitted):
    user, item, rating = (np.concatenate(pair) for pair in zip(*world, strict=True))
    is_observed = np.arange(len(user)) < len(world[0][0])
    is_held = hashed_draws(user, item, 0) >= 0.8
    kept = np.where(is_held, np.random.default_rng(1).random(len(user)) < 0.05, is_observed)
    moved = fit_local(
        user[kept], item[kept], (rating + 9 * is_held)[kept], (930, 260), SETTINGS, is_listed=False
    )
    for side in ("users", "items"):
        for name in ("interest", "logit_factors", "logit"):
            expected = getattr(fitted, side).parameters[name]
            np.testing.assert_array_equal(
                getattr(moved, side).parameters[name][: len(expected)], expected
            )
    assert moved.predictor.interest == fitted.predictor.interest


def test_a_user_added_with_its_training_ratings_gets_the_parameters_that_it_had(world, fitted):
    user, item, rating = (one[hashed_draws(*world[0][:2], 0) < 0.8] for one in world[0])
    saved = json.loads(json.dumps(fitted.fit.fold_in.saved() | {"training_share": 1}))
    sides, is_known = (
        (fitted.users.at(np.full(900, -1)), fitted.items.parameters),
        np.ones(900, bool),
    )
    fold_in = FoldIn.restored(saved, fitted.fit.fold_in.orientation)
    found = fold_in.users(sides, Ratings(user, item, rating), is_known, ~is_known)
    # The fit ends by widening the posterior of an item with hardly any ratings.
    is_thin = fitted.items.parameters["count"][item] < 2
    is_rated = (found["count"] > 0) & (np.bincount(user, is_thin, 900) == 0)
    for name in ("interest", "logit_factors", "logit", "factors", "bias"):
        np.testing.assert_allclose(
            found[name][is_rated],
            fitted.users.parameters[name][is_rated],
            atol=1e-4,
        )


@pytest.mark.parametrize("rank_by", ["liked", "interest"])
@pytest.mark.parametrize("for_users", [True, False])
def test_screened_lists_equal_sorting_every_cell(fitted, rank_by, for_users):
    users, items, forecast = fitted.users.parameters, fitted.items.parameters, fitted.forecast_all()
    merit = (users["interest"] @ items["interest"].T).clip(
        0
    ) + fitted.predictor.interest.count_weight * items["count"]
    merit *= ndtr((forecast.estimate - 3.5) / forecast.scale) if rank_by == "liked" else 1
    side, unseen = "user" if for_users else "item", Matches(np.zeros(0, int), np.zeros(0, int))
    criterion = Criterion(fitted.predictor, replace(SETTINGS, at_least=4), rank_by, side)
    lists = best(Contest(criterion, *first(side, users, items)), unseen, 3)[0]
    expected = -np.sort(-(merit if for_users else merit.T), axis=1)[:, :3]
    np.testing.assert_allclose(lists.relevance, expected.ravel())


def test_groups_that_keep_to_their_own_items_are_found():
    rng = np.random.default_rng(0)
    mask = (rng.random((600, 300)) < 0.4) & (np.arange(600)[:, None] % 15 == np.arange(300) % 15)
    model = fit_local(
        *np.nonzero(mask), rng.normal(size=mask.sum()), mask.shape, replace(SETTINGS, rank=0)
    )
    assert model.evidence.facts["fit"]["interest"]["gain"] > 1.5

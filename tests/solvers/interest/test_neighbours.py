import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matrices import low_rank, sequels

from cmc_spark.local.fitting import fit_local
from cmc_spark.matrix.split import hashed_draws
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.interest import neighbours as module
from cmc_spark.solvers.interest.neighbours import Neighbours, as_matrix, history_of, shared_users


@given(st.sampled_from([3, 31, 32, 70]), st.sampled_from([0.05, 0.6]), st.integers(0, 99))
def test_weights_equal_one_ridge_regression_per_item(size, density, seed):
    rng = np.random.default_rng(seed)
    mask = np.column_stack([np.zeros(150), rng.random((150, size)) < density])
    history = history_of(*np.nonzero(mask), 150, size)
    rated = as_matrix(history, size)
    np.testing.assert_array_equal(rated.toarray(), mask)
    fit = Neighbours.fitted(shared_users(rated), 7.0)
    expected = np.zeros((size + 1, size + 1))
    for item in range(size + 1):
        others = np.delete(mask, item, axis=1)
        system = others.T @ others + np.diag(7 + module.DROPOUT_RIDGE * others.sum(axis=0))
        expected[np.arange(size + 1) != item, item] = np.linalg.solve(
            system, others.T @ mask[:, item]
        )
    np.testing.assert_allclose(fit.matrix.toarray(), expected, atol=2e-5)
    user, item = np.indices(mask.shape).reshape(2, -1)
    by_pair = fit.item_item(history[user], item)
    in_grid = fit.item_item_grid(rated, np.arange(size + 1))
    np.testing.assert_array_equal(by_pair, in_grid.ravel())
    np.testing.assert_allclose(in_grid, (mask @ expected).clip(0), atol=1e-3)
    contributions = mask[user] * fit.matrix.toarray().T[item]
    np.testing.assert_array_equal(
        fit.top_neighbour(history[user], item), contributions.argmax(axis=1) * (by_pair > 0)
    )


def fitted(table, shape, **options):
    entries = (table[name].to_numpy() for name in ("user", "item", "rating"))
    return fit_local(*entries, shape, Settings(rank=1, max_iter=3, **options), is_listed=False)


@pytest.mark.parametrize("shape", [(900, 400), (300, 800)], ids=["many users", "many items"])
def test_sequels_are_found_from_the_training_mask_alone(shape):
    table = sequels(*shape)
    model = fitted(table, shape)
    interest, place = model.predictor.interest, model.items.parameters["place"]
    placed = np.flatnonzero((place > 0) & (place[np.arange(shape[1]) ^ 1] > 0))
    lender = interest.neighbours.matrix.toarray().argmax(axis=0)
    assert np.mean(lender[place[placed]] == place[placed ^ 1]) > 0.9
    is_training = hashed_draws(table["user"].to_numpy(), table["item"].to_numpy(), 0) < 0.8
    alone = fitted(table[is_training], shape)
    assert alone.predictor.interest.saved()[0] == interest.saved()[0]
    np.testing.assert_array_equal(
        alone.users.parameters["history"], model.users.parameters["history"]
    )
    np.testing.assert_array_equal(
        alone.predictor.interest.neighbours.weights, interest.neighbours.weights
    )


@pytest.mark.parametrize("seed", range(3))
def test_they_are_dropped_where_they_do_not_help(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random((900, 300)) < rng.uniform(0.01, 0.3, 300)
    model = fit_local(
        *np.nonzero(mask), low_rank(rng, mask.shape)[mask], mask.shape, Settings(rank=0)
    )
    assert model.predictor.interest.neighbours is None and "history" not in model.users.parameters

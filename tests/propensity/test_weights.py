from itertools import product

import numpy as np
import pytest

from cmc_spark.diagnostics import metrics
from cmc_spark.local.fitting import fit_local
from cmc_spark.matrix.block import pack
from cmc_spark.matrix.records import Entries
from cmc_spark.matrix.statistics import local_statistics
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.weights import stands_for_missing


@pytest.mark.parametrize(
    ("rows", "columns"),
    [([0, 0], [0, 0, 0]), ([1, 1], [1, 1, 1]), ([1, 0], [0, 1, 0])],
    ids=["no catalogue", "catalogues", "partial catalogues"],
)
def test_expected_weight_of_every_cell_is_its_chance_of_being_missing(rows, columns):
    """Over all 3^6 ways for a 2 x 3 matrix to be missing, training or calibration."""
    rows, columns, q = np.array(rows, bool), np.array(columns, bool), 0.7
    p = np.random.default_rng(0).uniform(0.1, 0.9, (2, 3))
    weight, missing = np.zeros(p.shape), np.zeros(p.shape)
    for states in product(range(3), repeat=p.size):
        state = np.reshape(states, p.shape)
        if not (state == 1).any():
            continue
        # Whatever is learned from the training cells may multiply both sides.
        chance = np.choose(state, [1 - p, q * p, (1 - q) * p]).prod() * (state == 1).sum() ** 2
        in_matrix = np.outer(rows | state.any(axis=1), columns | state.any(axis=0))
        missing += chance * ((state == 0) & in_matrix)
        row, column = np.nonzero(state)
        entries = Entries(row, column, p[state > 0], draw=state[state > 0] - 1)
        block = pack(entries, {"id": np.arange(2), "listed": rows}, 3, q)
        stands = stands_for_missing(
            block, local_statistics(block).columns.parameters | {"_listed": columns}
        )
        cell = block.rows["id"][block.calibration.row], block.calibration.column
        weight[cell] += chance * stands * (1 - p[cell]) / p[cell]
    np.testing.assert_allclose(weight, (1 - q) * missing)


@pytest.mark.parametrize("is_listed", [False, True], ids=["no catalogue", "catalogues"])
def test_cold_cells_weigh_what_they_are_on_a_long_tail(is_listed):
    rng, shape = np.random.default_rng(0), (20_000, 10_000)
    rates = rng.lognormal(0, 1, shape[0]), rng.lognormal(0, 1.5, shape[1])
    drawn = (rng.choice(len(rate), 80_000, p=rate / rate.sum()) for rate in rates)
    user, item = np.divmod(np.unique(next(drawn) * shape[1] + next(drawn)), shape[1])
    if not is_listed:
        user, item = (np.unique(side, return_inverse=True)[1] for side in (user, item))
        shape = user.max() + 1, item.max() + 1
    settings = Settings(solver="native", rank=1, reg_param=1.0, max_iter=2, scale="constant")
    model = fit_local(user, item, rng.normal(size=len(user)), shape, settings, is_listed=is_listed)
    sample = model.evidence.sample
    warm = np.mean(model.users.parameters["count"] > 0) * np.mean(
        model.items.parameters["count"] > 0
    )
    cold_weight = metrics.weighted_mean(sample.cold.astype(float), sample.odds)
    assert cold_weight == pytest.approx(1 - warm, rel=0.2)

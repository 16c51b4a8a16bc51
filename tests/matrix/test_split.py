import numpy as np
import pytest
from make_case import choices
from matrices import fit_masked, low_rank
from scipy.special import expit

from cmc_spark.fitting.algorithm import conformalize
from cmc_spark.fitting.problem import Problem
from cmc_spark.matrix.block import pack
from cmc_spark.matrix.cells import select
from cmc_spark.matrix.collection import LocalBlocks
from cmc_spark.matrix.records import Entries
from cmc_spark.matrix.split import AMPLE_CALIBRATION, hashed_draws
from cmc_spark.matrix.statistics import local_statistics
from cmc_spark.options.settings import Settings
from cmc_spark.stopwatch import Stopwatch

BRIEF = {"rank": 1, "max_iter": 2}


def fitted(probability, is_known=False, **options):
    rng = np.random.default_rng(0)
    matrix = low_rank(rng, (500, 400))
    known = np.broadcast_to(probability, matrix.shape) if is_known else None
    options |= {"propensity": "known"} if is_known else {}
    return fit_masked(matrix, rng.random(matrix.shape) < probability, known, **BRIEF, **options)[0]


@pytest.mark.parametrize("is_known", [False, True])
def test_an_ample_calibration_part_gives_way_to_training(is_known):
    model = fitted(0.5, is_known)
    assert 0.88 <= model.settings.train_fraction <= 0.9
    assert 0.95 < model.evidence.facts["data"]["calibration"] / AMPLE_CALIBRATION < 1.2
    fixed = fitted(0.5, is_known, train_fraction=model.settings.train_fraction)
    for name in ("scores", "cumulative"):
        np.testing.assert_allclose(
            *(getattr(one.predictor.curves[0], name) for one in (fixed, model)), atol=1e-9
        )


def test_uneven_weights_groups_and_a_given_share_keep_theirs():
    assert fitted(expit(np.linspace(-4, 4, 400))).settings.train_fraction == 0.8
    assert fitted(0.5, group_by="user-activity").settings.train_fraction == 0.8
    assert fitted(0.5, train_fraction=0.8).settings.train_fraction == 0.8


@pytest.mark.parametrize("density", [0.05, 0.5])
def test_blocks_that_were_packed_at_the_largest_share_come_to_the_same_fit(density):
    rng = np.random.default_rng(0)
    matrix = low_rank(rng, (500, 400))
    user, item = np.nonzero(rng.random(matrix.shape) < density * rng.uniform(0.5, 1.5, 400))
    entries = Entries(user, item, matrix[user, item], hashed_draws(user, item, 0))

    def fit(packed_share):
        block = pack(entries, {"id": np.arange(500)}, 400, packed_share or 0.8)
        problem = Problem(LocalBlocks([block]), local_statistics(block), packed_share=packed_share)
        settings = Settings(
            solver="native", reg_param=0.05, interest="off", scale="constant", **BRIEF
        )
        with conformalize(problem, settings, Stopwatch()) as found:
            return found.settings.train_fraction, found.predictor.curves[0].scores

    (share, scores), (expected_share, expected) = fit(0.95), fit(None)
    assert share == expected_share < 0.95
    np.testing.assert_allclose(scores, expected, atol=1e-9)


@pytest.mark.parametrize("packed_share", [None, 0.95])
def test_where_the_calibration_entries_lie_moves_nothing_that_is_fitted(packed_share):
    parts = choices(np.random.default_rng(0), users=900, items=250, density=0.1)
    user, item, rating = (np.concatenate(pair) for pair in zip(*parts, strict=True))
    draw, is_observed = hashed_draws(user, item, 0), np.arange(len(user)) < len(parts[0][0])

    def fit(is_kept, n_items):
        entries = Entries(user, item, rating, draw)[is_kept]
        rows = {"id": np.arange(900), "listed": np.zeros(900, bool)}
        block = pack(entries, rows, n_items, packed_share or 0.8)
        problem = Problem(
            LocalBlocks([block]), local_statistics(block, False), packed_share=packed_share
        )
        with conformalize(problem, Settings(max_iter=6), Stopwatch()) as found:
            assert found.settings.train_fraction == 0.8
            return select(rows := found.rows.items[0].rows, np.argsort(rows["id"]))

    elsewhere = np.where(draw < 0.8, is_observed, np.random.default_rng(1).random(len(user)) < 0.05)
    first, second = fit(is_observed, 250), fit(elsewhere, 300)
    assert "logit_factors" in first
    for name, values in first.items():
        np.testing.assert_allclose(second[name], values, atol=1e-9, err_msg=name)

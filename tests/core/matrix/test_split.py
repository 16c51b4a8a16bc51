import numpy as np
import pytest
from matrices import fit_masked, low_rank
from scipy.special import expit

from cmc_spark.core.matrix.split import AMPLE_CALIBRATION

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

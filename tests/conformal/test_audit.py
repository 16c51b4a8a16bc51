from dataclasses import replace

import numpy as np
import pytest

from cmc_spark.conformal.audit import AuditCells, audited
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.scales import Constant
from cmc_spark.conformal.scores import Absolute
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.models import Uniform
from cmc_spark.solvers.models import LowRank

PLAIN = Predictor(LowRank(0.0), Constant(), Uniform(1.0), Absolute())


def sample(size, slope=1.0, by_count=0.0, seed=0):
    rng = np.random.default_rng(seed)
    cells = {"estimate": rng.normal(3, 1, size), "scale": np.ones(size), "draw": rng.random(size)}
    cells |= {name: rng.geometric(0.05, size) for name in ("user_count", "item_count")}
    mean = slope * cells["estimate"] + by_count * np.log1p(cells["user_count"])
    value = mean + 0.5 * rng.normal(size=size)
    return AuditCells(**cells, odds=np.ones(size), group=np.zeros(size), value=value)


def test_a_real_bias_is_found_and_chance_is_shrunk_away():
    found = audited(PLAIN, sample(9_000, 0.6, 0.3), Settings()).correction
    assert (found.slope, found.user_count, found.item_count) == pytest.approx(
        (0.6, 0.3, 0), abs=0.03
    )
    slopes = [audited(PLAIN, sample(500, seed=n), Settings()).correction.slope for n in range(40)]
    assert np.median(slopes) == 1


def test_no_cell_both_corrects_and_calibrates():
    cells = sample(1_000, 0.6)
    calibrates = cells.draw >= 0.3
    first = audited(PLAIN, cells, Settings())
    second = audited(PLAIN, replace(cells, value=cells.value + 9 * calibrates), Settings())
    assert first.correction == second.correction
    assert first.audit_curves[0].total == calibrates.sum()


def test_a_small_sample_only_calibrates():
    small = audited(PLAIN, sample(60, 0.6), Settings())
    assert small.correction is None and small.audit_curves[0].total == 60


def test_the_widths_are_those_of_the_corrected_predictions():
    cells = sample(5_000, slope=0.3)
    predictor = audited(PLAIN, cells, Settings())
    # What the correction leaves is normal noise of spread 0.5.
    assert predictor.threshold(cells, 0.9, Settings()) == pytest.approx(0.5 * 1.645, rel=0.05)


def test_a_few_outliers_do_not_steer_the_correction():
    cells, rng = sample(2_000), np.random.default_rng(1)
    spoilt = replace(cells, value=cells.value + 100 * (rng.random(2_000) < 0.01))
    clean, found = (
        audited(PLAIN, one, Settings()).threshold(one, 0.9, Settings()) for one in (cells, spoilt)
    )
    assert (found < 1.06 * clean).all()

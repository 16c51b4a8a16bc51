import numpy as np
import pandas as pd
import pytest
from matrices import low_rank

from cmc_spark import complete
from cmc_spark.matrix.unrated import suspected_unrated

RNG = np.random.default_rng(0)
STARS = RNG.choice([1.0, 2, 3, 4, 5], 5_000, p=[0.05, 0.1, 0.25, 0.35, 0.25])
ORDINARY = {
    "stars": STARS,
    "from zero": STARS - 1,
    "signed": STARS - 3,
    "half stars": RNG.integers(1, 11, 5_000) / 2,
    "percent": RNG.integers(0, 101, 5_000),
    "counts": RNG.poisson(0.7, 5_000),
    "spread counts": RNG.negative_binomial(0.3, 0.02, 5_000),
    "heavy tail": RNG.standard_t(1.2, 5_000),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_silent_on_ordinary_values(name):
    assert suspected_unrated(ORDINARY[name].astype(float)) is None


def test_silent_on_jester(data):
    values = pd.read_csv(data / "jester" / "ratings.csv", index_col=0).to_numpy()
    assert suspected_unrated(values[~np.isnan(values)]) is None


@pytest.mark.parametrize(("code", "count"), [(0, 5_000), (-1, 500), (99, 50), (-999, 5)])
def test_a_code_for_unrated_is_named(code, count):
    assert suspected_unrated(np.append(STARS, [code] * count))[0] == code


def test_complete_takes_missing_values():
    matrix = low_rank(RNG)
    is_missing = RNG.random(matrix.shape) < 0.5
    coded, blank = (np.where(is_missing, one, matrix) for one in (99, np.nan))
    options = {"rank": 3, "regParam": 0.05}
    found = complete(coded, missingValues=99, **options)
    np.testing.assert_array_equal(found.upper, complete(blank, **options).upper)
    beside_another = complete(np.where(np.eye(120, 60), -5, coded), missingValues=-5, **options)
    assert "missingValues=[-5, 99]" in beside_another.summary["warnings"][0]["message"]

import numpy as np
import pytest

from cmc_spark.core.conformal.newcomers import Newcomers
from cmc_spark.core.local import fit_local
from cmc_spark.core.matrix.block import pack
from cmc_spark.core.settings import Settings


def test_the_error_of_thinly_rated_items_is_not_taken_for_a_new_users_noise():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=3_000) + rng.uniform(0.4, 0.9, (120, 1)) * rng.normal(
        size=(120, 3_000)
    )
    mask = rng.random(matrix.shape) < 0.04
    settings = Settings(solver="native", rank=1, units="shared", log_values="off")
    model = fit_local(*np.nonzero(mask[:80]), matrix[:80][mask[:80]], (80, 3_000), settings)
    row, column = np.nonzero(mask[80:])
    entries = {"row": row, "column": column, "value": matrix[80:][mask[80:]], "training": row >= 0}
    block = pack(entries, {"id": np.arange(40)}, 3_000)
    newcomers = Newcomers(model.evidence.facts["newcomers"], model.users_are_rows)
    found = newcomers.terms(block, model.items, np.zeros(40, bool))
    assert found["log_noise"].mean() == pytest.approx(model.users["log_noise"].mean(), abs=0.2)

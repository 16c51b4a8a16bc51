import numpy as np
import pandas as pd
import pytest
from pyspark.sql import Row

from cmc_spark.core.memory.listed_ids import id_table
from cmc_spark.errors import InputError


@pytest.mark.parametrize(
    "ids",
    [
        [1, 2],
        [1, 2.0],
        np.array([[1], [2]]),
        [Row(user=1, age=9), Row(user=2, age=9)],
        pd.DataFrame({"age": [9, 9], "User": [1, 2]}),
        pd.Series([1, 2], [5, 6]),
    ],
)
def test_any_container_gives_its_ids(ids):
    assert [str(one) for one in id_table(ids, "user", "user")["id"].to_pylist()] == ["1", "2"]


def test_floats_name_known_users(model):
    assert not any(row.cold for row in model.recommendForUserSubset([1.0, 2.0], 1).collect())


def test_a_table_without_the_ids_is_refused():
    with pytest.raises(InputError, match="not one named 'user'"):
        id_table(pd.DataFrame({"a": [1], "b": [2]}), "user", "user")

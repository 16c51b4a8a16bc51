import pytest

from cmc_spark.engine import versions
from cmc_spark.errors import InputError


def test_absent_and_old_libraries_are_named():
    found = {"numpy": "1.9.3", "scipy": None, "pandas": "2.0.0rc1", "pyarrow": "21.0.0"}
    assert versions.shortfalls(found) == [
        "numpy 1.24 or newer (it has 1.9.3)",
        "scipy 1.10 or newer (it has none)",
    ]


def test_a_worker_is_asked_for_its_own(spark, monkeypatch):
    versions.check_worker(spark)
    monkeypatch.setattr(versions, "FLOORS", {"numpy": (99,), "no_such_library": (1,)})
    with pytest.raises(InputError, match=r"workers need numpy 99 .*no_such_library 1 .*none"):
        versions.check_worker(spark)

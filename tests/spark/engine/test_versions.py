import numpy as np
import pytest

from cmc_spark.errors import InputError
from cmc_spark.spark.engine import versions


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


def test_workers_need_the_drivers_major_numpy_and_distutils():
    found = {"numpy": np.__version__, "scipy": "1.10", "pandas": "2.0", "pyarrow": "17.0"}
    versions.check_workers_versions(found)
    with pytest.raises(InputError, match="same major version"):
        versions.check_workers_versions(found | {"numpy": "9.0"})
    with pytest.raises(InputError, match="setuptools"):
        versions.check_workers_versions(found | {"distutils": None})


@pytest.mark.parametrize(
    ("java", "cause"), [(21, "fails on Java 21"), (None, "client of PySpark 4")]
)
def test_spark_3_is_refused_on_a_new_java_and_through_connect(monkeypatch, java, cause):
    monkeypatch.setattr(versions.pyspark, "__version__", "3.5.1")
    monkeypatch.setattr(versions.runtime, "java_version", lambda spark: java)
    with pytest.raises(InputError, match=cause):
        versions.check_spark(None)

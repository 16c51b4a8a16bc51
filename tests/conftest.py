import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from matrices import ratings_table
from processes import ICEBERG, connect_server
from pyspark.sql import SparkSession

from cmc_spark import ConformalMatrixCompletion
from cmc_spark.cli.main import main
from cmc_spark.stopwatch import Stopwatch

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
SECOND_SESSION = ("test_contract.py", "test_saved.py")


def pytest_addoption(parser):
    parser.addoption("--ansi", choices=["on", "off"], help="ANSI mode; unset: Spark's default")
    parser.addoption("--connect", action="store_true", help="test through a Spark Connect server")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.jvm)
            # One worker has the contract and then the mathematics, and the other the rest.
            group = "contract" if item.path.name in SECOND_SESSION else "jvm"
            item.add_marker(pytest.mark.xdist_group(group))
        if config.getoption("--connect") and item.get_closest_marker("classic"):
            item.add_marker(pytest.mark.skip(reason="needs the JVM, which Connect does not expose"))


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    options = {
        "spark.master": "local[2]",
        "spark.driver.memory": "3g",
        "spark.driver.host": "127.0.0.1",
        # The quick compiler alone starts sooner, but its stack frames are twice as large, and by
        # default it has too little room for the code of Spark and of so many queries.
        "spark.driver.extraJavaOptions": (
            "-XX:TieredStopAtLevel=1 -Xss2m -XX:ReservedCodeCacheSize=400m -XX:+UseSerialGC"
        ),
        "spark.sql.codegen.cache.maxEntries": "2000",
        # Tiny jobs spend their time on planning, to which these two add notes that nobody reads.
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.ui.explainMode": "simple",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        # A file system other than file:, so that Hadoop's own path is exercised.
        "spark.hadoop.fs.viewfs.mounttable.test.link./mounted": folder.as_uri(),
    }
    if ICEBERG:
        options["spark.driver.extraClassPath"] = str(ICEBERG[-1])
        options["spark.sql.catalog.lake"] = "org.apache.iceberg.spark.SparkCatalog"
        options["spark.sql.catalog.lake.type"] = "hadoop"
        options["spark.sql.catalog.lake.warehouse"] = str(folder / "lake")
    if ansi := request.config.getoption("--ansi"):
        options["spark.sql.ansi.enabled"] = str(ansi == "on").lower()
    if request.config.getoption("--connect"):
        with connect_server(options, folder) as address:
            yield (session := SparkSession.builder.remote(address).getOrCreate())
            session.stop()
    else:
        yield (session := SparkSession.builder.config(map=options).getOrCreate())
        session.stop()


@pytest.fixture(scope="session")
def data():
    if "CMC_SPARK_DATA" not in os.environ:
        pytest.skip("CMC_SPARK_DATA does not name the directory of public data")
    return Path(os.environ["CMC_SPARK_DATA"])


@pytest.fixture(scope="session")
def tables():
    """Observed and hidden ratings of a 120 x 60 matrix, in pandas."""
    return ratings_table()


@pytest.fixture(scope="session")
def files(tables, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ratings")
    for name, table in zip(("observed", "hidden"), tables, strict=True):
        table.to_parquet(folder / f"{name}.parquet")
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.fixture(scope="session")
def ratings(spark, files):
    return spark.read.parquet(str(files / "observed.parquet"))


@pytest.fixture(scope="session")
def hidden(spark, files):
    return spark.read.parquet(str(files / "hidden.parquet"))


@pytest.fixture(scope="session")
def model(ratings):
    return ConformalMatrixCompletion().fit(ratings)


@pytest.fixture
def cli(spark, capsys):
    """Runs a command on the shared session; gives its exit status, output and log."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def stages(monkeypatch):
    """The stages of work that have started, however briefly they ran."""
    started, stage = [], Stopwatch.stage
    monkeypatch.setattr(
        Stopwatch, "stage", lambda self, name: started.append(name) or stage(self, name)
    )
    return started

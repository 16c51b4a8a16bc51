"""A real standalone master and two workers, whose Python does not have the package."""

import json
import re
from contextlib import ExitStack, suppress

import numpy as np
import pandas as pd
import psutil
import pytest
from matrices import PLAIN_ALS_FLAGS, assert_same, ratings_table
from processes import (
    COMMAND,
    ROOT,
    SPARK_HOME,
    connect_server,
    environment,
    free_port,
    is_listening,
    package_zip,
    python_without_package,
    started,
    wait_for,
)

pytestmark = pytest.mark.deployment
SECRET = "not-for-the-log"
PROPERTIES = re.findall("^spark.*", (ROOT / "conf" / "standalone.properties").read_text(), re.M)


@pytest.fixture
def cluster(tmp_path, request):
    """With the parameter "apart", the second worker has a `disk` of its own."""
    env = environment(PYSPARK_PYTHON=str(python_without_package(tmp_path)))
    port = free_port()
    url = f"spark://127.0.0.1:{port}"
    env["SPARK_MASTER_OPTS"] = "-Dspark.master.rest.enabled=false"

    def daemon(kind, log, *arguments):
        name = f"org.apache.spark.deploy.{kind.lower()}.{kind}"
        address = "--host", "127.0.0.1", "--webui-port", free_port()
        command = [SPARK_HOME / "bin" / "spark-class", name, *address, *arguments]
        if log == "b" and getattr(request, "param", None) == "apart":
            for name in ("disk", "own"):
                (tmp_path / name).mkdir()
            mount = 'mount --bind own disk && exec "$@"'
            command = ["unshare", "-m", "sh", "-c", mount, "sh", *command]
        return running.enter_context(started(command, tmp_path / f"{log}.log", env))

    with ExitStack() as running:
        master = daemon("Master", "master", "--port", port)
        wait_for(lambda: is_listening(port), master)
        size = "--cores", 1, "--memory", "2g"
        workers = [daemon("Worker", n, *size, "--work-dir", tmp_path / n, url) for n in "ab"]
        yield url, env, workers


def kill_executor(worker):
    """Kill the worker's executor, which need not be its only child."""

    def killed_one():
        for child in psutil.Process(worker.pid).children():
            with suppress(psutil.NoSuchProcess):
                if "--executor-id" in child.cmdline():
                    child.kill()
                    return True
        return False

    wait_for(killed_one, worker)


def test_killed_executors_change_no_interval(cluster, tmp_path):
    url, env, workers = cluster
    observed, hidden = ratings_table(shape=(4_000, 1_500))
    observed.to_parquet(tmp_path / "in.parquet")
    submit = [
        SPARK_HOME / "bin" / "spark-submit",
        *(part for line in PROPERTIES for part in ("--conf", line)),
        *("--master", url),
        *("--executor-cores", 1, "--executor-memory", "1500m", "--driver-memory", "1g"),
        *("--conf", "spark.driver.host=127.0.0.1", "--conf", "spark.ui.enabled=false"),
        *("--conf", f"spark.hadoop.fs.s3a.secret.key={SECRET}"),
        *("--py-files", package_zip(tmp_path / "cmc_spark.zip"), ROOT / "jobs" / "run.py"),
        *(
            "--input",
            tmp_path / "in.parquet",
            *PLAIN_ALS_FLAGS,
            "--solver",
            "mllib",
            "--max-iter",
            3,
            "--verbose",
        ),
    ]
    log, env = tmp_path / "job.log", env | {"SPARK_CONF_DIR": str(tmp_path)}
    (tmp_path / "spark-defaults.conf").write_text("spark.sql.parquet.compression.codec gzip\n")
    with started([*submit, "--output", tmp_path / "calm"], log, env) as job:
        assert job.wait() == 0, log.read_text()
    with started([*submit, "--output", tmp_path / "rough"], log, env) as job:
        wait_for(lambda: "splitting and packing:" in log.read_text(), job)
        kill_executor(workers[0])
        staged = tmp_path / "rough" / ".cmc-work" / "new" / "intervals"
        wait_for(lambda: any(staged.rglob("part-*")), job)
        kill_executor(workers[1])
        assert job.wait() == 0, log.read_text()

    assert any((tmp_path / "calm" / "intervals").glob("*.gz.parquet")), "the defaults still apply"
    text = log.read_text()
    losses = [found.start() for found in re.finditer("Lost executor", text)]
    assert losses[0] < text.index("calibrating:") < losses[-1] < text.index("scoring:")
    calm, rough = (pd.read_parquet(tmp_path / name / "intervals") for name in ("calm", "rough"))
    assert_same(rough[["user", "item"]], hidden[["user", "item"]])
    assert_same(rough, calm, 1e-4)
    summary = (tmp_path / "rough" / "summary.json").read_text()
    assert json.loads(summary)["output"]["rows"] == len(hidden)
    assert SECRET not in text + summary + (tmp_path / "rough" / "report.html").read_text()


def test_the_command_ships_the_package_to_a_master(cluster, files, tmp_path):
    url, env, _ = cluster
    paths = "--input", files / "observed.csv", "--output", tmp_path / "out"
    spark = "--master", url, "--spark-conf", "spark.driver.host=127.0.0.1", "spark.ui.enabled=false"
    with started([COMMAND, "run", *paths, *PLAIN_ALS_FLAGS, *spark], tmp_path / "log", env) as job:
        assert job.wait() == 0, (tmp_path / "log").read_text()


@pytest.mark.parametrize("cluster", ["apart"], indirect=True)
def test_a_disk_that_a_worker_does_not_share_is_refused(cluster, files, tmp_path):
    url, env, _ = cluster
    paths = "--input", files / "observed.csv", "--output", f"file://{tmp_path}/disk/out"
    settings = "spark.driver.host=127.0.0.1", "spark.ui.enabled=false", "spark.cores.max=2"
    waiting = "spark.scheduler.minRegisteredResourcesRatio=1"
    command = [COMMAND, "run", *paths, "--master", url, "--spark-conf", *settings, waiting]
    with started(command, tmp_path / "log", env) as job:
        assert job.wait() == 2, (tmp_path / "log").read_text()
    assert "every worker share" in (tmp_path / "log").read_text()
    assert not (tmp_path / "disk" / "out" / "summary.json").exists()


def test_the_command_ships_the_package_to_a_connect_server(files, tmp_path):
    env = environment(PYSPARK_PYTHON=str(python_without_package(tmp_path)))
    options = {"spark.master": "local[2]", "spark.ui.enabled": "false"}
    paths = "--input", files / "observed.csv", "--output", tmp_path / "out"
    with connect_server(options, tmp_path, env) as address:
        command = [COMMAND, "run", *paths, *PLAIN_ALS_FLAGS, "--num-blocks", 2, "--remote", address]
        with started(command, tmp_path / "log") as job:
            assert job.wait() == 0, (tmp_path / "log").read_text()


@pytest.fixture
def long_ratings(tmp_path):
    """Over 100,000 ids on each side."""
    rng = np.random.default_rng(0)
    user, item = np.divmod(np.unique(rng.integers(130_000**2, size=400_000)), 130_000)
    rating = 3 + np.sin(user) + np.cos(item) + 0.3 * rng.normal(size=len(user))
    table = pd.DataFrame({"user": user, "item": item, "rating": rating})
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    table[2_000:].to_parquet(tmp_path / "long.parquet")
    table[:2_000].to_parquet(tmp_path / "pairs.parquet")
    return [
        *("--input", tmp_path / "long.parquet", "--pairs", tmp_path / "pairs.parquet"),
        *("--max-iter", 5, "--units", "shared", "--log-values", "off", "--num-blocks", 2),
    ]


def was_long(folder):
    return json.loads(next((folder / "model" / "metadata").glob("part-*")).read_text())[
        "bothSidesLong"
    ]


def test_a_long_fit_survives_losing_one_executor_and_then_both(cluster, long_ratings, tmp_path):
    url, env, workers = cluster
    sizes = "spark.executor.memory=1500m", "spark.executor.cores=1"
    spark = "--master", url, "--spark-conf", "spark.driver.host=127.0.0.1", "spark.ui.enabled=false"
    run = [COMMAND, "run", *long_ratings, "--solver", "native", "--verbose", *spark, *sizes]
    log = tmp_path / "log"
    with started([*run, "--output", tmp_path / "calm"], log, env) as job:
        assert job.wait() == 0, log.read_text()
    for name, lost in (("one", workers[:1]), ("both", workers)):
        with started([*run, "--output", tmp_path / name], log, env) as job:
            wait_for(lambda: "sweep 3" in log.read_text().partition("units:")[2], job)
            for worker in lost:
                kill_executor(worker)
            assert job.wait() == 0, log.read_text()
        assert ("Starting again" in log.read_text()) == (name == "both")
        results = (pd.read_parquet(tmp_path / one / "intervals") for one in (name, "calm"))
        assert_same(*results, 1e-6)
    assert was_long(tmp_path / "calm")


def test_with_a_checkpoint_directory_a_fit_outlives_all_executors_three_times(
    cluster, long_ratings, tmp_path
):
    url, env, workers = cluster
    settings = (
        "spark.driver.host=127.0.0.1",
        "spark.ui.enabled=false",
        "spark.executor.memory=1500m",
        "spark.executor.cores=1",
    )
    paths = ("--checkpoint-dir", tmp_path / "state", "--output", tmp_path / "out")
    log = tmp_path / "log"
    run = [
        COMMAND,
        "run",
        *long_ratings,
        *paths,
        "--solver",
        "native",
        "--verbose",
        "--master",
        url,
        "--spark-conf",
        *settings,
    ]
    with started(run, log, env) as job:
        for moment in ("units:", "fitting the model:", "building the model's tables:"):
            wait_for(lambda moment=moment: moment in log.read_text(), job)
            for worker in workers:
                kill_executor(worker)
        assert job.wait() == 0, log.read_text()
    assert [(tmp_path / f"{n}.log").read_text().count("exitStatus 137") for n in "ab"] == [3, 3]
    assert not list((tmp_path / "state").iterdir())
    assert "Starting again" not in log.read_text() and was_long(tmp_path / "out")
    cells = pd.read_parquet(tmp_path / "out" / "intervals")
    assert 0.87 < cells["rating"].between(cells["lower"], cells["upper"]).mean() < 0.93


def test_a_long_fit_runs_through_connect(long_ratings, tmp_path):
    options = {"spark.master": "local[2]", "spark.ui.enabled": "false", "spark.driver.memory": "3g"}
    # No plan may carry a side.
    options["spark.connect.grpc.maxInboundMessageSize"] = str(8 * 2**20)
    with connect_server(options, tmp_path) as address:
        command = [COMMAND, "run", *long_ratings, "--output", tmp_path / "out", "--remote", address]
        with started(command, tmp_path / "log") as job:
            assert job.wait() == 0, (tmp_path / "log").read_text()
    cells = pd.read_parquet(tmp_path / "out" / "intervals")
    assert was_long(tmp_path / "out") and len(cells) == 2_000
    assert 0.87 < cells["rating"].between(cells["lower"], cells["upper"]).mean() < 0.93

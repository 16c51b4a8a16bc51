"""A standalone cluster whose master, workers and driver each have a network namespace.

The namespaces are joined only to each other, so nothing here can be reached from outside them.
"""

import os
import shutil
import subprocess
from contextlib import ExitStack

import pandas as pd
import pytest
from matrices import assert_same, ratings_table
from processes import COMMAND, SPARK_HOME, environment, python_without_package, started, wait_for

pytestmark = pytest.mark.deployment
ADDRESSES = {name: f"10.77.0.{n}" for n, name in enumerate(("master", "a", "b", "driver"), 1)}
MASTER = f"spark://{ADDRESSES['master']}:7077"


def namespace(host):
    return f"cmc-{os.getpid()}-{host}"


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True)


def on_switch(*arguments):
    ip("-n", namespace("switch"), "link", *arguments)


@pytest.fixture
def network():
    if os.geteuid() or not shutil.which("ip"):
        pytest.skip("network namespaces need root, and iproute2")
    with ExitStack() as made:
        for host in ("switch", *ADDRESSES):
            ip("netns", "add", namespace(host))
            made.callback(ip, "netns", "delete", namespace(host))
        on_switch("add", "bridge0", "up", "type", "bridge")
        for host, address in ADDRESSES.items():
            peer = "peer", "name", "eth0", "netns", namespace(host)
            on_switch("add", f"to-{host}", "up", "master", "bridge0", "type", "veth", *peer)
            ip("-n", namespace(host), "address", "add", f"{address}/24", "dev", "eth0")
            for link in ("lo", "eth0"):
                ip("-n", namespace(host), "link", "set", link, "up")
        yield


def test_a_cut_link_changes_no_interval(network, tmp_path):
    python = str(python_without_package(tmp_path))

    def on(host, *command):
        address = ADDRESSES[host]
        env = environment(
            PYSPARK_PYTHON=python, SPARK_LOCAL_IP=address, SPARK_LOCAL_HOSTNAME=address
        )
        inside = ["ip", "netns", "exec", namespace(host), *command]
        return started(inside, tmp_path / f"{host}.log", env)

    def logged(host, text):
        return text in (tmp_path / f"{host}.log").read_text()

    ratings_table(shape=(4_000, 500))[0].to_parquet(tmp_path / "in.parquet")
    settings = (
        "spark.ui.enabled=false",
        "spark.executor.memory=1500m",
        "spark.cores.max=2",
        "spark.scheduler.minRegisteredResourcesRatio=1",
        # A silent host is given up sooner than by default.
        "spark.network.timeout=20s",
        "spark.network.timeoutInterval=5s",
        "spark.executor.heartbeatInterval=5s",
        "spark.shuffle.io.maxRetries=0",
    )
    run = COMMAND, "run", "--input", tmp_path / "in.parquet", "--num-blocks", 4, "--verbose"
    run += "--master", MASTER, "--spark-conf", *settings
    daemon = SPARK_HOME / "bin" / "spark-class"
    with ExitStack() as running:
        master = running.enter_context(
            on("master", daemon, "org.apache.spark.deploy.master.Master")
        )
        wait_for(lambda: logged("master", "ALIVE"), master)
        for host in "ab":
            size = "--cores", 1, "--memory", "2g", "--work-dir", tmp_path / host
            running.enter_context(
                on(host, daemon, "org.apache.spark.deploy.worker.Worker", *size, MASTER)
            )
        with on("driver", *run, "--output", tmp_path / "calm") as job:
            assert job.wait() == 0, (tmp_path / "driver.log").read_text()
        with on("driver", *run, "--output", tmp_path / "rough") as job:
            wait_for(lambda: logged("driver", "splitting and packing:"), job)
            on_switch("set", "to-a", "down")
            assert job.wait(600) == 0, (tmp_path / "driver.log").read_text()
    assert logged("driver", "Lost executor")
    calm, rough = (pd.read_parquet(tmp_path / name / "intervals") for name in ("calm", "rough"))
    assert_same(rough, calm, 1e-4)

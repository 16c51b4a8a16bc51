"""A real HDFS on loopback, as an ordinary user, since the superuser hides permission errors."""

import json
import os
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from processes import is_listening, wait_for

from cmc_spark import ALSModel, InputError
from cmc_spark.io.files import locate
from cmc_spark.io.publishing.runs import follow

pytestmark = pytest.mark.deployment
SERVER, HOME = "hdfs://127.0.0.1:19000", "hdfs://127.0.0.1:19000/user/etl"


def administer(*arguments, check=True):
    script, env = Path(__file__).with_name("hdfs.sh"), dict(os.environ)
    env.pop("HADOOP_USER_NAME", None)
    command = ["bash", script, os.environ["CMC_SPARK_HDFS"], *map(str, arguments)]
    return subprocess.run(command, env=env, check=check, stdout=subprocess.DEVNULL).returncode


def set_quota(option, size, path):
    admin = "org.apache.hadoop.hdfs.tools.DFSAdmin"
    command = ["jdk8/bin/java", "-cp", "conf:spark2/pyspark/jars/*", admin, option, str(size), path]
    env = {name: one for name, one in os.environ.items() if name != "HADOOP_USER_NAME"}
    subprocess.run(command, cwd=os.environ["CMC_SPARK_HDFS"], env=env, check=True)


@pytest.fixture(scope="session", autouse=True)
def hdfs(files):
    """It comes before the Spark session, whose JVM takes its user from the environment."""
    if "CMC_SPARK_HDFS" not in os.environ:
        pytest.skip("needs the server that `make test-hdfs` installs")
    assert not is_listening(19_000), "the server's port is taken"
    administer("start")
    try:
        wait_for(lambda: is_listening(19_000))
        wait_for(lambda: not administer("-put", "-f", __file__, "/ready", check=False))
        administer("-rm", "-r", "-f", "/user")
        administer("-mkdir", "-p", "/user/etl/few", "/user/etl/small", "/user/other")
        administer("-put", files / "observed.csv", "/user/etl")
        administer("-chown", "-R", "etl", "/user/etl")
        administer("-chmod", "700", "/user/other")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HADOOP_USER_NAME", "etl")
            yield
    finally:
        administer("stop")


def test_a_fit_a_nightly_update_and_scoring(spark, cli, tables):
    rng, models = np.random.default_rng(0), f"{HOME}/models"
    for name, table, days in (("past", tables[0], (0, 10)), ("night", tables[1][::3], (10, 11))):
        timed = table.assign(timestamp=1.7e9 + 86_400 * rng.uniform(*days, len(table)))
        locate(spark, f"{HOME}/{name}.csv").write(timed.to_csv(index=False))
    commands = [
        f"fit --input {HOME}/past.csv --model {models} --horizon 1d --run-id 1",
        f"update --append --model {models} --input {HOME}/night.csv --output {models} --run-id 2",
        f"predict --model {models} --top-k 3 --output {HOME}/lists --checkpoint-dir {HOME}/state",
    ]
    for command in commands:
        status, _, log = cli(*command.split())
        assert status == 0, log
    summary = json.loads(locate(spark, f"{HOME}/lists/summary.json").read())
    assert summary["output"]["rows"] == spark.read.parquet(f"{HOME}/lists/intervals").count() == 360
    assert summary["record"][-1]["ratings"] == len(tables[1][::3])
    assert not locate(spark, f"{HOME}/state").children()
    locate(spark, f"{models}/2/users/part-00000.parquet").delete()
    with pytest.raises(InputError, match="users/ has 0 rows"):
        ALSModel.load(f"{models}/2")


@pytest.mark.parametrize(
    ("source", "target", "quota", "words"),
    [
        ("other/in.csv", "etl/out", None, "'etl' has no EXECUTE permission for /user/other"),
        ("etl/observed.csv", "out", None, "'etl' has no WRITE permission for /user"),
        ("etl/observed.csv", "etl/few/out", ("-setQuota", 6), "/user/etl/few: its quota of files"),
        ("etl/observed.csv", "etl/small/out", ("-setSpaceQuota", 9), "its quota of space"),
    ],
)
def test_permissions_and_quotas_are_named(cli, source, target, quota, words):
    if quota:
        set_quota(*quota, f"/user/{Path(target).parent}")
    paths = "--input", f"{SERVER}/user/{source}", "--output", f"{SERVER}/user/{target}"
    status, _, log = cli("run", *paths)
    assert status == (1 if quota else 2) and words in log and "Py4J" not in log, log


def test_a_reader_always_finds_a_run(spark):
    root, found = locate(spark, f"{HOME}/pointed"), []
    (pointer := root / "LATEST").write("0\n")
    writer = threading.Thread(target=lambda: [pointer.write(f"{n}\n") for n in range(60)])
    writer.start()
    while writer.is_alive():
        found.append(pointer.exists() and follow(root).name.isdecimal())
    assert len(found) > 20 and all(found)

"""The scheduled job on an S3 server on loopback, through Hadoop's S3A connector."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matrices import DAY, FIRST_DAY, PLAIN_ALS_FLAGS
from processes import (
    COMMAND,
    ROOT,
    SPARK_HOME,
    environment,
    free_port,
    is_listening,
    kill_tree,
    started,
    wait_for,
)
from pyarrow import fs

pytestmark = pytest.mark.deployment
KEY, SECRET = "made-up-key", "made-up-secret"
JARS = [
    jar
    for name in ("hadoop-aws", "aws-java-sdk-bundle")
    for jar in SPARK_HOME.parent.glob(f"sagemaker_pyspark/jars/{name}-*.jar")
]
NO_LOOKUPS = {"AWS_EC2_METADATA_DISABLED": "true"}


class Store:
    """A bucket with the ratings in it, read here by Arrow's client and not by the product's."""

    def __init__(self, port, folder):
        self.files = fs.S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region="us-east-1",
            endpoint_override=f"http://127.0.0.1:{port}",
            allow_bucket_creation=True,
        )
        s3a = {
            "endpoint": f"http://127.0.0.1:{port}",
            "path.style.access": "true",
            "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
            "access.key": KEY,
            "secret.key": SECRET,
        }
        settings = {f"spark.hadoop.fs.s3a.{name}": value for name, value in s3a.items()}
        settings["spark.driver.extraClassPath"] = ":".join(map(str, JARS))
        lines = (f"{name} {value}\n" for name, value in settings.items())
        (folder / "spark-defaults.conf").write_text("".join(lines))
        self.env = environment(SPARK_CONF_DIR=str(folder), **NO_LOOKUPS)

    def write_ratings(self, table):
        with self.files.open_output_stream("bucket/ratings.csv") as file:
            file.write(table.to_csv(index=False).encode())

    def read(self, path):
        with self.files.open_input_stream(f"bucket/{path}") as file:
            return file.read()

    def names(self, folder):
        listed = self.files.get_file_info(fs.FileSelector(f"bucket/{folder}", True, True))
        return [one.path.removeprefix("bucket/") for one in listed if one.is_file]

    def published(self, folder):
        names = (name for name in self.names(folder) if "/." not in name)
        return {name: self.read(name) for name in names}

    def intervals(self, folder):
        return pd.read_parquet(f"bucket/{folder}/intervals", filesystem=self.files)

    def command(self, folder, *flags):
        paths = "--input", "s3a://bucket/ratings.csv", "--output", f"s3a://bucket/{folder}"
        return [str(part) for part in (COMMAND, "run", *paths, *flags)]

    def run(self, command):
        result = subprocess.run(command, env=self.env, capture_output=True, text=True, check=False)
        assert SECRET not in result.stdout + result.stderr
        return result.returncode, result.stdout + result.stderr


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    if not (shutil.which("weed") and JARS):
        pytest.skip("needs SeaweedFS's `weed` on the PATH and the S3A jars; use `make test-s3`")
    folder, port = tmp_path_factory.mktemp("s3"), free_port()
    identity = {
        "name": "tests",
        "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
        "actions": ["Admin", "Read", "List", "Write"],
    }
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    ports = ["s3.port.grpc"]
    ports += [
        f"{one}.port{kind}" for one in ("master", "volume", "filer") for kind in ("", ".grpc")
    ]
    command = [
        *("weed", "server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"),
        *(f"-dir={folder}", "-master.volumeSizeLimitMB=64", "-volume.max=32"),
        *("-s3", f"-s3.port={port}", "-s3.port.iceberg=0", f"-s3.config={folder}/s3.json"),
        *(f"-{name}={free_port()}" for name in ports),
    ]
    with pytest.MonkeyPatch.context() as patch, started(command, folder / "server.log") as weed:
        patch.setenv(*next(iter(NO_LOOKUPS.items())))
        wait_for(lambda: is_listening(port), weed)
        found = Store(port, folder)
        found.files.create_dir("bucket")
        yield found


@pytest.fixture
def store(server, tables):
    server.write_ratings(tables[0])
    return server


def test_the_scheduled_job_runs_is_repeated_and_is_judged(store, tables):
    store.write_ratings(
        tables[0].assign(timestamp=FIRST_DAY + np.arange(len(tables[0])) % 10 * DAY)
    )
    config = "--config", str(ROOT / "conf" / "nightly.toml")
    command = store.command("nightly", *config, "--run-id", "2026-03-01T02:30")
    status, log = store.run(command)
    assert status == 0, log
    run_id = store.read("nightly/LATEST").decode().strip()
    top_ten = tables[1].groupby("user").size().clip(upper=10).sum()
    assert run_id == "2026-03-01T02-30" and len(store.intervals(f"nightly/{run_id}")) == top_ten
    before = store.published("nightly")
    assert set(store.names("nightly")) == set(before), "no lock or staged file is left"
    assert not any(SECRET.encode() in content for content in before.values())

    status, log = store.run(command)
    assert status == 0 and "already finished" in log and store.published("nightly") == before

    store.write_ratings(pd.concat([tables[0], tables[1][:1_000]]))
    paths = "--model", "s3a://bucket/nightly", "--truth", "s3a://bucket/ratings.csv"
    page = "--output", "s3a://bucket/judged/day.html"
    status, log = store.run([COMMAND, "evaluate", *config, *paths, *page])
    assert status == 0 and b"1,000" in store.read("judged/day.html"), log


def test_a_killed_run_spares_the_last_result_and_its_lease_is_taken_over(store, tables, tmp_path):
    assert store.run(store.command("killed", *PLAIN_ALS_FLAGS))[0] == 0
    before = store.published("killed")
    command = store.command("killed", *PLAIN_ALS_FLAGS, "--overwrite", "--seed", 1)
    with started(command, tmp_path / "log", store.env) as job:
        wait_for(lambda: store.names("killed/.cmc-work/new/intervals"), job)
        kill_tree(job)
    assert store.published("killed") == before

    status, log = store.run(command)
    assert status == 0 and "is locked" in log and "reusing the fit" in log, log
    assert json.loads(store.read("killed/summary.json"))["settings"]["seed"] == 1
    assert len(store.intervals("killed")) == len(tables[1])


def test_of_two_writers_one_is_refused(store, tables, tmp_path):
    command = store.command("raced", *PLAIN_ALS_FLAGS, "--run-id", "same")
    logs = tmp_path / "a", tmp_path / "b"
    with started(command, logs[0], store.env) as one, started(command, logs[1], store.env) as other:
        statuses = sorted([one.wait(), other.wait()])
    text = "".join(log.read_text() for log in logs)
    assert statuses == [0, 2] and "Another run is writing" in text, text
    assert len(store.intervals("raced/same")) == len(tables[1])

"""Real processes for tests: all on loopback, and ended by their own ids."""

import os
import socket
import subprocess
import sys
import time
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pyspark

ROOT = Path(__file__).parent.parent
SPARK_HOME = Path(pyspark.__file__).parent
COMMAND = Path(sys.executable).with_name("cmc-spark")
ICEBERG = sorted(SPARK_HOME.parent.glob("*iceberg/jars/iceberg-spark-runtime-3.5_2.12-*.jar"))


def environment(**changes):
    return os.environ | {"SPARK_HOME": str(SPARK_HOME), "SPARK_LOCAL_IP": "127.0.0.1"} | changes


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, process=None, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, f"{process.args} ended too early"
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def kill_tree(process):
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        for member in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


@contextmanager
def started(command, log, env=None):
    with log.open("w") as file:
        process = subprocess.Popen(
            [str(part) for part in command],
            stdout=file,
            stderr=subprocess.STDOUT,
            cwd=log.parent,
            env=env or environment(),
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            kill_tree(process)


@contextmanager
def connect_server(options, folder, env=None):
    port = free_port()
    binding = {"address": "127.0.0.1", "port": port}
    options = options | {f"spark.connect.grpc.binding.{key}": one for key, one in binding.items()}
    command = [
        SPARK_HOME / "bin" / "spark-submit",
        *("--class", "org.apache.spark.sql.connect.service.SparkConnectServer"),
        *(part for key, value in options.items() for part in ("--conf", f"{key}={value}")),
        "spark-internal",
    ]
    with started(command, folder / "server.log", env) as server:
        wait_for(lambda: is_listening(port), server)
        yield f"sc://127.0.0.1:{port}"


def package_zip(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        for file in (ROOT / "cmc_spark").rglob("*"):
            if file.suffix in (".py", ".jinja"):
                archive.write(file, file.relative_to(ROOT))
    return path


def python_without_package(folder):
    """An interpreter that has our dependencies, but not the editable install's hook."""
    script, libraries = folder / "bare-python", SPARK_HOME.parent
    script.write_text(
        f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH:{libraries}" exec "{sys.executable}" -S "$@"\n'
    )
    script.chmod(0o755)
    check = subprocess.run([script, "-c", "import cmc_spark"], cwd=folder, capture_output=True)
    assert b"No module named 'cmc_spark'" in check.stderr
    return script

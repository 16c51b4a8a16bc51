"""The settings in conf/ are ones that a cluster with default limits accepts."""

import re

from processes import ROOT


def settings(name):
    return dict(re.findall(r"^(spark\S+?)=(.*)", (ROOT / "conf" / name).read_text(), re.M))


def test_yarn_containers_are_within_the_default_limits():
    yarn = settings("yarn.properties")
    for role in ("driver", "executor"):
        parts = (yarn[f"spark.{role}.{name}"] for name in ("memory", "memoryOverhead"))
        assert sum(int(size.removesuffix("g")) for size in parts) <= 8
    assert int(yarn["spark.executor.cores"]) <= 4


def test_kubernetes_has_a_port_and_an_upload_path():
    kubernetes = settings("kubernetes.properties")
    assert re.search(r":\d+$", kubernetes["spark.master"])
    assert "spark.kubernetes.file.upload.path" in kubernetes

"""The README's commands, in a fresh copy and a fresh environment."""

import os
import re
import subprocess
import sys

import pandas as pd
import pytest
from matrices import assert_same, ratings_table
from processes import ROOT

pytestmark = pytest.mark.deployment


def test_the_readmes_commands_work_word_for_word(tmp_path):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path], check=True)
    ratings_table()[0].to_csv(tmp_path / "ratings.csv", index=False)
    lines = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.S))
    # `.ci/run` runs the tests from a clean checkout.
    script = lines.replace("make test\n", ". .venv/bin/activate\n")
    env = {name: value for name, value in os.environ.items() if "SPARK" not in name}
    env |= {"PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1", "PYTHONPATH": ""}
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=env, check=True)
    assert (tmp_path / "out" / "demo" / "report.html").exists()
    assert_same(*(pd.read_parquet(tmp_path / name / "intervals") for name in ("best", "submitted")))

"""The manual's examples run word for word, each page in a folder of its own."""

import os
import re
import shlex
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
from matrices import between_days, low_rank, timed_ratings
from processes import ROOT

from cmc_spark.cli.config import read_config

pytestmark = pytest.mark.classic
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TABLE = timed_ratings((150, 80), days=12)
PAST, TODAY = between_days(TABLE, 0, 11), between_days(TABLE, 11, 12)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


@pytest.fixture
def folder(spark, tmp_path, monkeypatch):
    """The working directory of both Python and the JVM."""
    hadoop = spark._jvm.org.apache.hadoop.fs
    disk = hadoop.FileSystem.getLocal(spark._jsc.hadoopConfiguration())
    before = disk.getWorkingDirectory()
    disk.setWorkingDirectory(hadoop.Path(str(tmp_path)))
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    disk.setWorkingDirectory(before)


@pytest.fixture
def follow(spark, cli, folder, monkeypatch):
    """Runs a page's Python and its commands. Each comment's step is done by hand."""
    PAST.to_csv("ratings.csv", index=False)
    matrix = low_rank(rng := np.random.default_rng(0))
    matrix[rng.random(matrix.shape) < 0.5] = np.nan
    ratings = spark.read.csv("ratings.csv", header=True, inferSchema=True)
    names = {"ratings": ratings, "pairs": ratings.select("user", "item"), "matrix": matrix}

    def run(name, *by_hand, after_python=lambda names: None):
        page, steps = ROOT / name, list(by_hand)
        exec("\n".join(blocks(page, "python")), names)
        after_python(names)
        for line in "".join(blocks(page, "sh")).splitlines():
            if line.startswith("#"):
                steps.pop(0)()
            elif line.startswith("cmc-spark"):
                status, _, log = cli(*shlex.split(line)[1:])
                assert status == 0, f"{line}\n{log}"
        return names

    return run


def test_the_readme(follow, folder):
    follow("README.md")
    lists = pd.read_parquet(folder / "best" / "intervals")
    assert len(lists) == 10 * PAST["user"].nunique() and (folder / "best" / "report.html").exists()


def test_the_tutorial(follow, data):
    os.remove("ratings.csv")
    os.symlink(data / "movielens-small" / "ratings.csv", "ratings.csv")
    summary = follow("docs/tutorial.md")["loaded"].summary
    record = pd.DataFrame(summary["record"])
    assert summary["data"]["ratings"] == 100_004 and len(record) > 8
    assert 0.87 < np.average(record["coverage"], weights=record["ratings"]) < 0.93


def test_guarantees(follow):
    def answer():
        asked = pd.read_parquet("ask/cells")
        asked.assign(rating=3 + np.sin(np.arange(len(asked)))).to_csv("answers.csv", index=False)

    assert follow("docs/guarantees.md", answer)["result"].summary["settings"]["method"] == "paper"
    assert pd.read_json("audited/summary.json", typ="series")["guarantee"] == "audit"


def test_nightly_use(follow):
    TODAY.to_csv("today.csv", index=False)
    pd.DataFrame({"user": [3, 4]}).to_csv("leavers.csv", index=False)
    follow("docs/nightly.md")
    assert set(pd.read_parquet("best/intervals")["user"]) == set(TABLE["user"]) - {3, 4}


def test_series(follow, data, folder):
    def export(names):
        few = names["kept"]["station"].isin(names["wide"].index[:30])
        names["kept"][few].to_csv("readings.csv", index=False)

    os.symlink(data / "weather" / "temperatures.csv", "temperatures.csv")
    names = follow("docs/series.md", after_python=export)
    lost, months = names["lost"], names["months"].astype({"month": str})
    assert names["model"].summary["data"]["runs"] and (folder / "gap.png").exists()
    by_month = lost.assign(month=lost["day"].str[:8] + "01").groupby(["station", "month"])
    months = months.merge(by_month["degrees"].sum().reset_index())
    assert 0.86 < months["degrees"].between(months["lower"], months["upper"]).mean() < 0.94
    assert 0.06 < (names["hot"].merge(lost)["degrees"] < 75).mean() < 0.14
    assert len(names["odd"].merge(names["kept"].loc[names["typos"]])) >= 18
    assert len(names["odd"]) < 30


def test_python(follow, folder, monkeypatch):
    """tests/test_loaded.py sends requests to the page's web service."""
    monkeypatch.setenv("MODELS", str(folder))
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DFS_TMP", str(folder / "scratch"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (folder / "runs").as_uri())
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert not np.isnan(follow("docs/python.md")["result"].filled).any()


def test_the_command_line(follow, folder):
    def predict():
        cells = pd.read_parquet("parts/calibration")[["user", "item"]]
        cells.assign(prediction=3.0).to_csv("predicted.csv", index=False)

    TODAY.to_csv("today.csv", index=False)
    TODAY[["user", "item"]].to_csv("wanted.csv", index=False)
    TODAY[["user", "item"]].assign(prediction=3.0).to_csv("further.csv", index=False)
    follow("docs/commands.md", predict)
    assert (
        TODAY.merge(pd.read_parquet("bounded/intervals")).eval("lower <= rating <= upper").mean()
        > 0.8
    )
    (config,) = blocks(ROOT / "docs" / "commands.md", "toml")
    (folder / "config.toml").write_text(config)
    assert list(read_config("config.toml")["confidence"]) == tomllib.loads(config)["confidence"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_no_example_is_left_out(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
    if "```" in page.read_text():
        assert f'follow("{page.relative_to(ROOT)}"' in (ROOT / "tests/test_manual.py").read_text()

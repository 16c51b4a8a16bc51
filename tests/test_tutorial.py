"""The guides' code runs, and gives what they say."""

import re
from pathlib import Path

import numpy as np


def run_guide(name, **paths):
    page = (Path(__file__).parent.parent / "docs" / name).read_text()
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.S))
    for shown, path in paths.items():
        code = code.replace(f'"{shown}"', repr(str(path)))
    exec(code, names := {})
    return names


def test_the_tutorial_runs(spark, data, tmp_path):
    paths = {"ratings.csv": data / "movielens-small" / "ratings.csv", "model": tmp_path / "model"}
    summary = run_guide("tutorial.md", **paths)["loaded"].summary
    assert summary["data"]["ratings"] == 100_004 and len(summary["record"]) > 8
    assert 0.87 < np.mean([line["coverage"] for line in summary["record"]]) < 0.93


def test_the_guide_to_sales_and_sensors_runs(spark, data, tmp_path):
    paths = {
        "temperatures.csv": data / "weather" / "temperatures.csv",
        "gap.png": tmp_path / "gap.png",
    }
    names = run_guide("sensors.md", **paths)
    lost, months = names["lost"], names["months"].astype({"month": str})
    assert names["model"].summary["data"]["runs"] and paths["gap.png"].exists()
    by_month = lost.assign(month=lost["day"].str[:8] + "01").groupby(["station", "month"])
    months = months.merge(by_month["degrees"].sum().reset_index())
    assert 0.86 < months["degrees"].between(months["lower"], months["upper"]).mean() < 0.94
    assert 0.06 < (names["hot"].merge(lost)["degrees"] < 75).mean() < 0.14
    assert (
        len(names["odd"].merge(names["kept"].loc[names["typos"]])) >= 18 and len(names["odd"]) < 30
    )

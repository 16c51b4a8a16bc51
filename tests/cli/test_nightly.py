"""Runs that are retried, overlap, are killed or are corrected, and `nightly` on top of them."""

import json
import shutil

import numpy as np
import pytest
from matrices import between_days, timed_ratings

from cmc_spark import load
from cmc_spark.cli.main import main
from cmc_spark.cli.publishing import Output
from cmc_spark.io.files import LocalLocation

TABLE = timed_ratings((150, 60), days=16)
NIGHTS = {day: between_days(TABLE, n, n + 1) for n, day in enumerate(("tue", "wed", "thu"), 12)}
FIT = "--horizon", "1d", "--rank", "1", "--max-iter", "3"


@pytest.fixture(scope="module")
def monday(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("monday")
    for day, table in (NIGHTS | {"mon": between_days(TABLE, 0, 12)}).items():
        table.to_parquet(folder / day, index=False)
    assert not main(
        [
            "fit",
            *FIT,
            "--input",
            str(folder / "mon"),
            "--model",
            str(folder / "models"),
            "--run-id",
            "mon",
        ]
    )
    return folder


@pytest.fixture
def models(monday, tmp_path):
    return shutil.copytree(monday / "models", tmp_path / "models")


@pytest.fixture
def update(cli, monday, models):
    def run(day, *flags, given=None):
        paths = "--input", monday / (given or day), "--model", models, "--output", models
        return cli("update", "--append", *paths, "--run-id", day, *flags)

    return run


def assert_holds(models, *days):
    expected = len(between_days(TABLE, 0, 12)) + sum(len(NIGHTS[day]) for day in days)
    assert load(models).summary["data"]["ratings"] == expected


def test_a_night_that_failed_its_gate_is_added_on_top(update, models):
    assert update("tue", "--min-effective-size", 1e9)[0] == 3 and update("wed")[0] == 0
    assert update("tue")[0] == 0
    assert_holds(models, "tue", "wed")
    assert "already finished" in update("wed")[1]
    assert update("wed", "--min-coverage", 0.5)[0] == 2
    assert "builds on run wed" in update("wed", "--overwrite", given="thu")[2]


def test_a_run_that_is_overtaken_starts_again_from_the_newer_model(update, models, monkeypatch):
    publish = Output.publish

    def overtaken(*arguments, **named):
        monkeypatch.setattr(Output, "publish", publish)
        assert update("wed")[0] == 0
        return publish(*arguments, **named)

    monkeypatch.setattr(Output, "publish", overtaken)
    assert update("tue")[0] == 0
    assert_holds(models, "tue", "wed")


def test_a_run_that_was_killed_before_the_pointer_is_not_lost(update, models):
    assert update("tue")[0] == 0
    for later in ([], ["wed"]):
        (models / "LATEST").write_text("mon\n")
        assert not any(update(day)[0] for day in [*later, "tue"])
        assert_holds(models, "tue", *later)


def test_a_corrected_night_starts_from_its_parent_and_readers_always_find_a_model(
    update, cli, monday, models, monkeypatch
):
    rename, found = LocalLocation.rename, []

    def watched(source, target):
        rename(source, target)
        found.append(load(models).summary["data"]["ratings"])

    monkeypatch.setattr(LocalLocation, "rename", watched)
    refit = "fit", *FIT, "--input", monday / "mon", "--model", models, "--seed", 1
    assert cli(*refit, "--run-id", "mon", "--overwrite")[0] == 0
    assert update("tue", given="thu")[0] == 0 and update("tue", "--overwrite")[0] == 0
    assert_holds(models, "tue")
    assert len(found) > 20 and {run.name for run in models.iterdir()} == {"mon", "tue", "LATEST"}


def test_nightly_fits_updates_refits_scores_and_keeps_the_last_runs(cli, tmp_path):
    root = tmp_path / "shop [new]"

    def night(end, table=TABLE, *flags):
        between_days(table, 0, end).to_parquet(tmp_path / "ratings", index=False)
        paths = (
            "--input",
            tmp_path / "ratings",
            "--model",
            root / "models",
            "--output",
            root / "lists",
        )
        plan = "--refit-after", 1, "--keep", 2, "--top-k", 2, "--min-coverage", 0.8
        status, _, log = cli("nightly", *FIT, *paths, *plan, "--run-id", f"day:{end}", *flags)
        summary = json.loads((root / "models" / f"day-{end}" / "summary.json").read_text())
        assert (root / "lists" / "LATEST").read_text() == f"day-{end}\n", log
        return status, summary["command"], summary["record"][-1]["ratings"]

    assert night(12)[:2] == (0, "fit")
    opposite = 3 + 2.5 * np.sign(3 - TABLE["rating"])
    spoilt = TABLE.assign(
        rating=TABLE["rating"].mask(TABLE.index.isin(NIGHTS["tue"].index), opposite)
    )
    assert night(13, spoilt) == (3, "update", len(NIGHTS["tue"]))
    assert night(13, TABLE, "--overwrite") == (0, "update", len(NIGHTS["tue"]))
    assert night(14) == (0, "fit", len(NIGHTS["wed"]))
    for name in ("models", "lists"):
        assert {run.name for run in (root / name).iterdir()} == {"day-13", "day-14", "LATEST"}


def test_forget_removes_users(cli, models, tmp_path):
    (tmp_path / "leavers.csv").write_text("user\n3\n4\n")
    paths = "--model", models, "--users", tmp_path / "leavers.csv", "--output", models
    status, shown, log = cli("forget", *paths, "--run-id", "erased")
    assert status == 0 and "2 users removed" in shown, log
    assert not load(models).userFactors["id"].isin([3, 4]).any()

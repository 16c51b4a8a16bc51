"""The installed command in processes of its own: killed, out of disk, raced, and under cron."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from matrices import PLAIN_ALS_FLAGS, between_days, timed_ratings
from processes import COMMAND, ROOT, kill_tree, started, wait_for

pytestmark = pytest.mark.deployment


def run_command(files, folder, *flags):
    paths = "--input", files / "observed.parquet", "--output", folder
    return [str(part) for part in (COMMAND, "run", *paths, *PLAIN_ALS_FLAGS, *flags)]


def snapshot(folder):
    files = (path for part in folder.glob("[!.]*") for path in (part, *part.rglob("*")))
    return {path: path.read_bytes() for path in files if path.is_file()}


@pytest.fixture(scope="module")
def good_run(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("good") / "out"
    subprocess.run(run_command(files, folder), check=True)
    return folder


def test_kill_9_at_each_stage_spares_the_last_result(files, tables, good_run, tmp_path):
    out, log = shutil.copytree(good_run, tmp_path / "out"), tmp_path / "log"
    before = snapshot(out)
    command = run_command(files, out, "--overwrite", "--seed", 1, "--verbose")
    staged = out / ".cmc-work" / "new"
    moments = [
        lambda: "checking the ratings:" in log.read_text(),
        lambda: any(staged.glob("model/*")),
        lambda: (staged / "intervals").exists(),
        lambda: "scoring:" in log.read_text(),
    ]
    for has_come in moments:
        with started(command, log) as job:
            wait_for(has_come, job)
            kill_tree(job)
        assert snapshot(out) == before
    retry = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reusing the fit" in retry.stderr
    assert json.loads((out / "summary.json").read_text())["settings"]["seed"] == 1
    assert len(pd.read_parquet(out / "intervals")) == len(tables[1])


def test_a_killed_update_leaves_the_last_good_model(files, tmp_path):
    models, log = tmp_path / "models", tmp_path / "log"
    paths = "--input", files / "observed.parquet", "--model", models
    subprocess.run([COMMAND, "fit", *paths, "--run-id", "a"], check=True)
    before = snapshot(models / "a")
    paths = "--input", files / "hidden.parquet", "--model", models, "--output", models
    command = [str(one) for one in (COMMAND, "update", "--append", *paths, "--run-id", "b")]
    with started(command, log) as job:
        wait_for(lambda: any((models / "b" / ".cmc-work" / "new").glob("*")), job)
        kill_tree(job)
    assert snapshot(models / "a") == before and (models / "LATEST").read_text() == "a\n"
    subprocess.run(command, check=True)
    assert len(json.loads((models / "b" / "summary.json").read_text())["record"]) == 1


def test_a_full_disk_spares_the_last_result(files, good_run, tmp_path):
    out = shutil.copytree(good_run, tmp_path / "out")
    before = snapshot(out)
    # Writing past a limit on file size fails as on a full disk, and needs no mount.
    limited = ["sh", "-c", 'ulimit -f 2500; exec "$@"', "sh"]
    levels = "--confidence", *(n / 40 for n in range(8, 40)), "--output-format", "csv"
    command = limited + run_command(files, out, "--overwrite", *levels)
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 1 and "units:" in result.stderr, result.stderr
    assert "disk is full" in result.stderr and snapshot(out) == before


def test_of_two_runs_at_once_one_is_refused(files, tables, tmp_path):
    command = run_command(files, tmp_path / "out", "--run-id", "same")
    with started(command, tmp_path / "a") as first, started(command, tmp_path / "b") as second:
        assert sorted([first.wait(), second.wait()]) == [0, 2]
    assert "Another run is writing" in (tmp_path / "a").read_text() + (tmp_path / "b").read_text()
    assert len(pd.read_parquet(tmp_path / "out" / "same" / "intervals")) == len(tables[1])


def test_the_crontab_runs_in_crons_bare_environment(tmp_path):
    table = timed_ratings(days=15).query("user < 295 and item < 117")
    lines = re.findall(r"^\d.*", (ROOT / "conf" / "crontab").read_text(), re.M)
    assert not re.search(r"(?<!\\)%", "".join(lines))
    env = {"PATH": "/usr/bin:/bin", "HOME": tmp_path, "SHELL": "/bin/sh", "DATA": tmp_path}
    env |= {"VENV": sys.prefix, "CONF": ROOT / "conf"}
    env["JAVA_HOME"] = Path(shutil.which("java")).resolve().parent.parent

    def mailed(line, day):
        command = (
            line.split(maxsplit=5)[5].replace("\\%", "%").replace("date +", f"date -d {day} +")
        )
        return subprocess.check_output(
            ["/bin/sh", "-c", command], env=env, cwd=tmp_path, stdin=subprocess.DEVNULL
        )

    (run,), commands = lines, []
    for end, day in enumerate(("2026-01-02", "2026-01-03"), 12):
        between_days(table, 0, end).to_csv(tmp_path / "ratings.csv", index=False)
        assert not mailed(run, day)
        summary = json.loads((tmp_path / "models" / day / "summary.json").read_text())
        commands.append(summary["command"])
    assert commands == ["fit", "update"] and not mailed(run, day)
    table.eval("rating = 6 - rating").to_csv(tmp_path / "ratings.csv", index=False)
    day = "2026-01-04"
    assert b"did not pass" in mailed(run, day)
    log = (tmp_path / "cmc-spark.log").read_text()
    assert (tmp_path / "intervals" / "LATEST").read_text().strip() == day
    assert "already finished" in log and log.replace("\n", "").isprintable()

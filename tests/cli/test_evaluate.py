"""Judging a saved model on the ratings that arrived since."""

import json

import pandas as pd
import pytest

DAY, NEW_YEAR = 86_400, 1_767_225_600


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    model.save(str(folder := tmp_path_factory.mktemp("judged") / "model"))
    return folder


def test_arrivals_are_judged_by_user_and_period_and_gated(cli, saved, tables, tmp_path):
    observed, hidden = tables
    later = hidden.assign(timestamp=1_000 * (NEW_YEAR + hidden.index % 59 * DAY))
    later.loc[later["timestamp"] >= 1_000 * (NEW_YEAR + 32 * DAY), "rating"] -= 1
    later.loc[later["user"] < 10, "user"] += 1_000
    pd.concat([observed.assign(timestamp=0), later]).to_csv(tmp_path / "all.csv", index=False)
    flags = "--model", saved, "--truth", tmp_path / "all.csv", "--output", tmp_path / "page.html"
    status, shown, log = cli("evaluate", *flags, "--min-coverage", 0.8)

    found = json.loads(shown)
    assert status == 3 and "--min-coverage 0.8" in log
    assert found["coverage_interval"][0] < found["coverage"] < found["coverage_interval"][1] < 0.8
    assert [one["cells"] for one in found["by"]["user"]] == [
        (hidden["user"] >= 10).sum(),
        (hidden["user"] < 10).sum(),
    ]
    weeks = {one["name"]: one["coverage"] for one in found["by"]["period"]}
    assert weeks["week of 2026-01-26"] > 0.8 > 0.3 > weeks["week of 2026-02-02"]
    page = (tmp_path / "page.html").read_text()
    assert "covered too little" in page and "week of 2026-02-02" in page


def test_a_schedule_may_have_nothing_to_judge_yet(cli, saved, files, tmp_path):
    (tmp_path / "job.toml").write_text(f'output = "{tmp_path / "run"}"')
    truth = "--truth", files / "observed.csv", "--config", tmp_path / "job.toml"
    for folder in (saved, tmp_path / "none"):
        status, shown, _ = cli("evaluate", "--model", folder, *truth, "--if-any")
        assert status == 0 and "skipped" in json.loads(shown)
    assert cli("evaluate", "--model", tmp_path / "none", *truth)[0] == 2


def test_the_latest_arrivals_restore_coverage_after_a_drift(cli, saved, tables, tmp_path):
    drifted = tables[1].assign(rating=0.8 * tables[1]["rating"]).sample(frac=1, random_state=0)
    drifted[:1_500].to_csv(tmp_path / "latest.csv", index=False)
    drifted[1_500:].to_csv(tmp_path / "next.csv", index=False)
    (tmp_path / "job.toml").write_text(f'output = "{tmp_path / "run"}"\nmin-coverage = 0.87')
    flags = "--model", saved, "--truth", tmp_path / "next.csv", "--config", tmp_path / "job.toml"
    assert cli("evaluate", *flags)[0] == 3
    status, shown, _ = cli("evaluate", *flags, "--audit-sample", tmp_path / "latest.csv")
    assert status == 0 and json.loads(shown)["coverage"] < 0.93
    assert not (tmp_path / "run").exists(), "a config's output belongs to `run`"

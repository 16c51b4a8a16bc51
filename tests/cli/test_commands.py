import json

import pandas as pd
import pytest
from matrices import assert_same, ratings_table, sequels

from cmc_spark.figures import percent
from cmc_spark.io.files import locate


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def test_fit_predict_evaluate_sample_and_report(cli, files, tables, model, tmp_path):
    saved, out = tmp_path / "models", tmp_path / "out"
    fit = "fit", "--input", files / "observed.csv", "--model", saved
    assert cli(*fit, "--run-id", "manual__2026-01-01T00:00:00+00:00")[0] == 0

    pairs = tables[1][["user", "item"]].astype(str).set_axis(["User ID", "movieId"], axis=1)
    pairs.to_parquet(tmp_path / "pairs.parquet")
    predict = "predict", "--model", saved, "--output", out, "--pairs", tmp_path / "pairs.parquet"
    status, shown, log = cli(*predict, "--output-format", "csv")
    assert status == 0 and "user='User ID'" in log and "\x1b" not in log
    assert f"{len(pairs):,} cells" in shown
    written = pd.concat(map(pd.read_csv, (out / "intervals").glob("*.csv")))
    assert_same(written, model.predictMissing())
    assert summary_of(out)["output"]["mean_length"] == pytest.approx(
        (written["upper"] - written["lower"]).mean()
    )
    status, _, log = cli(*predict)
    assert status == 2 and "--overwrite" in log

    assert cli("sample", "--model", saved, "--size", 500, "--output", tmp_path / "ask")[0] == 0
    pd.read_parquet(tmp_path / "ask" / "cells").merge(tables[1]).to_parquet(tmp_path / "audit")
    truth = "--truth", files / "hidden.csv", "--audit-sample", tmp_path / "audit"
    figures = json.loads(cli("evaluate", "--model", saved, *truth, "--confidence", 0.5)[1])
    assert 0.43 < figures["coverage"] < 0.57

    assert cli("report", "--model", saved, "--output", tmp_path / "page.html")[0] == 0
    assert "Example intervals" in (tmp_path / "page.html").read_text()


def test_runs_gates_and_retries(cli, files, tmp_path):
    run = "run", "--input", files / "observed.parquet", "--output", tmp_path
    assert cli(*run, "--run-id", "a", "--top-k", 2)[0] == 0

    status, _, log = cli(*run, "--run-id", "b", "--max-mean-length", 0.1)
    assert status == 3 and "--max-mean-length 0.1" in log
    assert {path.name for path in (tmp_path / "b").glob("[!.]*")} == {
        "diagnostics.json",
        "diagnostics.html",
    }
    assert (tmp_path / "LATEST").read_text() == "a\n"

    status, _, log = cli(*run, "--run-id", "b", "--max-mean-length", 9)
    assert status == 0 and "reusing the fit" in log
    names = {path.name for path in (tmp_path / "b").iterdir()}
    assert names == {"model", "intervals", "report.html", "summary.json"}

    before = summary_of(tmp_path / "a")
    status, shown, _ = cli(*run, "--run-id", "a", "--top-k", 2, "--seed", 0)
    assert status == 0 and "already finished" in shown
    assert (tmp_path / "LATEST").read_text() == "b\n"
    for change in (("--seed", 1), ("--input", files / "hidden.parquet")):
        status, _, log = cli(*run, "--run-id", "a", "--top-k", 2, *change)
        assert status == 2 and "different input or settings" in log
    assert cli(*run, "--run-id", "a", "--overwrite", "--min-effective-size", 1e6)[0] == 3
    assert summary_of(tmp_path / "a") == before and (tmp_path / "a" / "intervals").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--input", "absent.csv"), "No such file"),
        (("--user-col", "usr"), "Did you mean 'user'"),
        (("--max-cells", 10), "missing cells to score"),
        (("--min-audit-coverage", 0.8), "needs an --audit-sample"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(cli, files, tmp_path, stages, flags, message):
    status, _, log = cli(
        "run", "--input", files / "observed.parquet", "--output", tmp_path / "o", *flags
    )
    assert status == 2 and message in log
    assert "Traceback" not in log and "complete" not in stages and not list(tmp_path.iterdir())


def test_predictions_made_elsewhere(cli, files, tables, tmp_path):
    split, saved = tmp_path / "split", tmp_path / "model"
    assert (
        cli("split", "--input", files / "observed.parquet", "--output", split, "--seed", 3)[0] == 0
    )
    training, cells = (pd.read_parquet(split / name) for name in ("training", "calibration"))
    assert list(cells) == ["user", "item"] and len(training) + len(cells) == len(tables[0])
    guess = {"prediction": training["rating"].mean(), "scale": 2.0}
    cells.assign(**guess).to_csv(tmp_path / "guesses.csv", index=False)
    tables[1].assign(**guess).to_csv(tmp_path / "further.csv", index=False)

    calibrate = "calibrate", "--predictions", tmp_path / "guesses.csv", "--model", saved
    status, _, log = cli(*calibrate, "--input", files / "observed.parquet")
    assert status == 2 and "no row among the predictions" in log
    assert cli(*calibrate, "--split", split)[0] == 0
    further = "--pairs", tmp_path / "further.csv", "--output", tmp_path / "out"
    assert cli("predict", "--model", saved, *further)[0] == 0
    found = pd.read_parquet(tmp_path / "out" / "intervals")
    assert 0.86 < found["rating"].between(found["lower"], found["upper"]).mean() < 0.94


def test_full(cli, tmp_path):
    observed, hidden = ratings_table(shape=(12, 10))
    observed.to_parquet(tmp_path / "in")
    hidden[:2].to_parquet(tmp_path / "pairs")
    paths = "--input", tmp_path / "in", "--pairs", tmp_path / "pairs", "--output", tmp_path / "out"
    status, _, log = cli("full", *paths, "--grid", -2, 8, 11)
    assert status == 0 and "22 refits" in log
    assert pd.read_parquet(tmp_path / "out" / "intervals")["values"].map(len).min() > 0


def test_tables_in_and_out(cli, spark, ratings, model):
    ratings.write.saveAsTable("ratings_in")
    run = "run", "--input", "table:default.ratings_in", "--overwrite", "--output"
    assert cli(*run, "table:default.scored", "--top-k", 1)[0] == 0
    assert cli(*run, "table:default.scored")[0] == 0
    assert_same(spark.table("scored"), model.predictMissing())
    status, _, log = cli(*run, "table:ratings_in")
    assert status == 2 and "not written by cmc-spark" in log
    assert not any("_cmc_" in table.name for table in spark.catalog.listTables())


@pytest.mark.classic
def test_every_path_goes_through_hadoop(cli, spark, files, model):
    root = locate(spark, "viewfs://test/mounted/job")
    (root / "in.csv").write((files / "observed.csv").read_bytes())
    status, _, log = cli(
        "run", "--input", root / "in.csv", "--output", root / "out", "--run-id", "1:2"
    )
    assert status == 0, log
    assert (root / "out" / "LATEST").read() == b"1-2\n" and (root / "out/1-2/report.html").exists()
    assert cli("predict", "--model", root / "out", "--output", root / "again")[0] == 0
    assert_same(spark.read.parquet(str(root / "again" / "intervals")), model.predictMissing())


def test_reproduce_resumes(cli, tmp_path):
    command = "reproduce", "--output", tmp_path, "--studies", "quantiles", "--ranks", 8, "--trials"
    assert cli(*command, 1)[0] == 0
    assert "1 trials to run; 1 are already done" in cli(*command, 2)[2]
    table = pd.read_csv(tmp_path / "results.csv")
    assert (table["trials"] == 2).all() and table["coverage"].between(0.89, 0.91).all()
    assert (tmp_path / "quantiles.png").read_bytes().startswith(b"\x89PNG")


def test_a_column_name_is_never_expanded_and_unnamed_pairs_are_refused(cli, tables, tmp_path):
    names = {"user": "who ${usd}", "rating": "price ${env:HOME}"}
    tables[0].rename(columns=names).to_csv(tmp_path / "in.csv", index=False)
    flags = "--user-col", names["user"], "--rating-col", names["rating"], "--rank", 1, "--top-k", 2
    status, _, log = cli(
        "run", "--input", tmp_path / "in.csv", *flags, "--output", tmp_path / "out"
    )
    assert status == 0, log
    assert names["user"] in pd.read_parquet(tmp_path / "out" / "intervals")
    (tmp_path / "shown.csv").write_text("shopper,item\n1,2\n3,4\n")
    lists = "predict", "--model", tmp_path / "out", "--output", tmp_path / "lists", "--top-k", 2
    status, _, log = cli(*lists, "--exclude", tmp_path / "shown.csv")
    assert status == 2 and "'shopper'" in log
    status, _, log = cli(*lists, "--max-cells", 100)
    assert status == 2 and "--max-cells" in log


def test_a_list_models_report_shows_lists_the_hit_rate_and_the_share_listed(cli, tmp_path):
    sequels(300, 80).assign(rating=1).to_parquet(tmp_path / "plays")
    run = "--input", tmp_path / "plays", "--implicit", "--top-k", 10, "--output", tmp_path / "out"
    assert cli("run", *run)[0] == 0
    assert cli("report", "--model", tmp_path / "out/model", "--output", tmp_path / "p.html")[0] == 0
    share = pd.read_parquet(tmp_path / "out" / "intervals")["item"].nunique() / 80
    assert summary_of(tmp_path / "out")["output"]["listed_share"] == share
    for page in ("out/report.html", "p.html"):
        text = (tmp_path / page).read_text()
        assert "Hit rate" in text and "a few users&#39; lists" in text
        assert f"Items ever listed</dt><dd>{percent(share)}" in text

"""Totals, picks, p-values and runs on Spark, where they meet the other features."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matrices import as_table, assert_same

from cmc_spark import ALSModel, ConformalMatrixCompletion, InputError
from cmc_spark.spark.engine.arrow import to_table
from cmc_spark.spark.prepare import layout

SAVED = Path(__file__).parent.parent / "saved"


def table_of(frame):
    return to_table(frame).to_pandas()


def test_a_total_of_one_cell_is_that_cells_interval(model):
    open_ended = model.copy().setParams(ratingRange="none", confidence=[0.5, 0.9], sensitivity=2)
    found = open_ended.totals(["user", "item"]).drop("cells", "observed")
    assert_same(found, open_ended.predictMissing().drop("cold"), 1e-9)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda model: model.totals(["shop"]), "takes the columns 'user' and 'item'"),
        (lambda model: model.totals("user % 2 AS lower"), "Rename it with AS"),
        (lambda model: model.selectCells(), "atLeast"),
        (lambda model: model.selectCells(10), "falseShare must be above 0 and below 1"),
        (lambda _: ALSModel.load(str(SAVED / "format-1/run/model")).totals("user"), "A refit"),
    ],
)
def test_what_cannot_be_answered_says_why(model, ask, cause):
    with pytest.raises(InputError, match=cause):
        ask(model)


def test_an_audit_sample_calibrates_the_picks_and_the_p_values(model, hidden, tables):
    bar = float(tables[0]["rating"].median())
    lowered = hidden.withColumn("rating", hidden["rating"] - tables[0]["rating"].std())
    truth, shares = table_of(lowered), []
    for third in range(3):
        audited = model.withAudit(lowered.where(f"(user + item) % 3 = {third}")).setAtLeast(bar)
        picks = table_of(audited.selectCells(0.2)).merge(truth)
        shares.append((picks["rating"] < bar).mean())
    assert len(picks) > 100 and 0.1 < np.mean(shares) < 0.25
    assert 0.07 < (table_of(audited.pValues(lowered))["p_value"] <= 0.1).mean() < 0.13
    with pytest.raises(InputError, match="too scattered"):
        audited.totals("user")


def test_the_commands_find_fitted_typos_and_add_up_with_both_sides_long(
    cli, tables, tmp_path, monkeypatch
):
    monkeypatch.setattr(layout, "WHOLE_COLUMNS", 10)
    spoiled = tables[0].assign(
        rating=tables[0]["rating"] + 50 * (np.arange(len(tables[0])) % 100 == 0)
    )
    spoiled.loc[spoiled.index[1], "rating"] = None
    spoiled.to_parquet(tmp_path / "in", index=False)
    model, source = ("--model", tmp_path / "model"), ("--input", tmp_path / "in")
    commands = {
        "fit": (*source, "--num-blocks", 2, "--max-iter", 6),
        "outliers": (*source, "--output", tmp_path / "odd"),
        "totals": (
            "--by",
            "item DIV 2 AS pair",
            "user % 9 AS ninth",
            "--output",
            tmp_path / "sums",
        ),
        "select": ("--at-least", spoiled["rating"].median(), "--output", tmp_path / "sure"),
    }
    for name, flags in commands.items():
        status, _, log = cli(name, *model, *flags)
        assert status == 0, log
    judged = pd.read_parquet(tmp_path / "odd" / "ratings")
    assert len(judged) == len(spoiled) and judged["p_value"].isna().sum() == 1
    assert judged.query("rating > 30")["outlier"].all()
    summary = json.loads((tmp_path / "odd" / "summary.json").read_text())
    assert summary["output"]["outliers"] < 1.3 * (spoiled["rating"] > 30).sum()
    assert pd.read_parquet(tmp_path / "sums" / "totals")["cells"].sum() == len(tables[1]) + 1
    assert len(pd.read_parquet(tmp_path / "sure" / "cells").merge(tables[1])) > len(tables[1]) / 5


@pytest.mark.parametrize("written", ["%Y-%m-%d", "%d/%m/%Y"])
def test_the_split_follows_gaps_that_come_in_runs(spark, written):
    rng, day = np.random.default_rng(0), np.arange(100)
    since = day - rng.integers(1, 88, (60, 1))
    table = as_table(rng.normal(size=since.shape), (since < 0) | (since >= 10))
    dates = pd.date_range("2024-01-20", periods=100).strftime(written)
    model = ConformalMatrixCompletion(rank=0).fit(
        spark.createDataFrame(table.assign(item=dates[table["item"]]))
    )
    assert model.summary["data"]["runs"] == {"along": "item", "side": "item", "lengths": [10] * 8}
    assert "propensity-misfit" not in str(model.summary["warnings"])
    held = table_of(model._state.tables.held_entries())
    cells = np.sort(held["user"] * 1_000 + dates.get_indexer(held["item"]))
    assert (np.diff(cells) == 1).mean() > 0.85 and 0.14 < len(held) / len(table) < 0.26

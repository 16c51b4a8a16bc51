"""Each release's models give the answers that they gave, whatever their shape."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from matrices import assert_same, in_order
from releases import OPERATIONS, SAVED, SHAPES, ZONE, Matrix, answer, in_zone, offered, opened

from cmc_spark import InputError, load
from cmc_spark.figures import percent
from cmc_spark.io.files import LocalLocation
from cmc_spark.io.publishing.destination import read_summary
from cmc_spark.report.page import render
from cmc_spark.report.text import describe

MODELS = [
    (version, name)
    for version in range(1, 5)
    for name, shape in SHAPES.items()
    if shape.since <= version
]
NEED_SPARK = {"sample", "audit"}
# Spark shares the migration and the mathematics. These operations read the saved tables.
ON_SPARK = {"transform", "lists", "new_users", "arrivals", *NEED_SPARK}
BOUNDS = ["lower", "upper"]


def improved_columns(version, operation):
    """Return the columns that a later release works out better from the same model."""
    if operation == "audit" and version < 3:
        return ["prediction", *BOUNDS]  # the sample now corrects the predictions
    return BOUNDS if operation in ("totals", "arrivals") else []


class PandasMatrix(Matrix):
    def frame(self, table):
        if self.name != "timestamps":
            return table
        instants = pd.to_datetime(table["item"] * 3_600 + 19 * 10**8, unit="s", utc=True)
        return table.assign(item=instants.dt.tz_convert(ZONE))

    def items(self, *numbers):
        return self.frame(pd.DataFrame({"item": numbers}))


def factor_products(model, matrix):
    users, items = model.userFactors.query("id < 3"), model.itemFactors
    pairs = users.merge(items, "cross").set_axis(["user", "u", "item", "v"], axis=1)
    return pairs[["user", "item"]].assign(
        product=[np.sum(u * v, dtype=float) for u, v in zip(pairs["u"], pairs["v"], strict=True)]
    )


ON_PANDAS = {name: operation for name, (_, operation) in OPERATIONS.items()} | {
    "factors": factor_products,
    "picks": lambda model, matrix: model.setAtLeast(3).selectCells(0.2).query("user < 3"),
}


def loaded_answer(model, matrix, operation):
    found = ON_PANDAS[operation](model, matrix)
    for name in {"item", "similar_item"} & {*found} if matrix.name == "timestamps" else ():
        found[name] = pd.to_datetime(found[name], format="mixed").dt.strftime("%Y-%m-%d %H:%M:%S")
    return found.astype({"name": str, "value": float}) if "name" in found else found


def loaded(folder):
    stages = sorted((folder / "model" / "stages").glob("*"))
    return load(stages[0] if stages else folder / "model")


@pytest.fixture(params=MODELS, ids=lambda model: f"format-{model[0]}-{model[1]}")
def released(request):
    version, name = request.param
    return version, SAVED / f"format-{version}" / name


def answered(folder):
    operations = sorted(file.stem for file in (folder / "answers").iterdir())
    assert "transform" in operations
    return operations


def assert_as_released(found, version, folder, operation):
    expected = pd.read_parquet(folder / "answers" / f"{operation}.parquet")
    improved = [name for name in improved_columns(version, operation) if name in expected]
    assert list(expected.columns) == [name for name in found.columns if name in expected]
    kept = expected.columns.drop(improved)
    assert_same(found[kept], expected[kept], 1e-6, operation)
    found, expected = in_order(found), in_order(expected)
    for name in improved:
        assert np.isfinite(found[name]).sum() >= np.isfinite(expected[name]).sum()


def test_every_operation_of_its_release_gives_what_it_gave(released, tmp_path):
    version, folder = released
    matrix = PandasMatrix(None, folder.name)
    loaded(folder).save(tmp_path / "model")
    for model in (loaded(folder), loaded(tmp_path)):
        for operation in sorted(set(answered(folder)) - NEED_SPARK):
            assert_as_released(loaded_answer(model, matrix, operation), version, folder, operation)


def test_later_operations_work_or_ask_for_a_refit(released):
    _, folder = released
    model, matrix = loaded(folder), PandasMatrix(None, folder.name)
    for operation in sorted(set(offered(4, folder.name)) - set(answered(folder)) - NEED_SPARK):
        try:
            found = loaded_answer(model, matrix, operation)
        except InputError as refusal:
            assert re.search("A refit gives it|or fit again", str(refusal)), operation
        else:
            assert len(found) or operation == "picks"
            assert "prediction" not in found or found["prediction"].notna().all()


def test_spark_gives_those_answers_and_saves_it_again(released, spark, tmp_path):
    version, folder = released
    with in_zone(spark):
        model, matrix = opened(folder), Matrix(spark, folder.name)
        for operation in sorted(
            set(answered(folder))
            & (ON_SPARK if version == 4 or folder.name == "default" else {"transform"})
        ):
            assert_as_released(answer(model, matrix, operation), version, folder, operation)
        model.save(str(tmp_path / "model"))
    again, matrix = loaded(tmp_path), PandasMatrix(None, folder.name)
    for operation in sorted(set(answered(folder)) - NEED_SPARK):
        assert_as_released(loaded_answer(again, matrix, operation), version, folder, operation)


@pytest.mark.parametrize("version", range(1, 5))
def test_an_evaluation_by_that_release_is_reported(version):
    summary = read_summary(LocalLocation(SAVED / f"format-{version}" / "demo"))
    page, coverage = render(summary), percent(summary["evaluation"]["coverage"])
    assert f"They cover {coverage} of" in page and coverage in describe(summary, "")
    assert "Realised coverage at each confidence level" in page
    # Version 3 has the lists' NDCG, which is far ahead, but no interval for that lead.
    assert ("NDCG@10 is 0.865" in page) == (version >= 3) and "within chance" not in page


@pytest.mark.parametrize("version", range(1, 5))
def test_a_run_of_that_release_is_reported_and_followed_by_a_night(version, cli, tmp_path):
    models, matrix = tmp_path / "models", Matrix(None, "horizon")
    shutil.copytree(SAVED / f"format-{version}" / "run", models / "earlier")
    (models / "LATEST").write_text("earlier\n")
    status, _, log = cli("report", "--model", models, "--output", tmp_path / "page.html")
    assert status == 0 and "Coverage" in (tmp_path / "page.html").read_text(), log

    ratings = pd.concat([matrix.observed, matrix.night, matrix.hidden])
    ratings.to_parquet(tmp_path / "ratings", index=False)
    paths = "--input", tmp_path / "ratings", "--model", models, "--output", tmp_path / "lists"
    # Only a run with a horizon is updated. The others are evaluated, and then replaced by a fit.
    flags = ("--horizon", "1d") if version == 4 else ("--rank", 1)
    status, _, log = cli("nightly", *paths, *flags, "--top-k", 2, "--run-id", "tonight")
    assert status == 0, log
    summary = json.loads((models / "tonight" / "summary.json").read_text())
    assert summary["parent"] == "earlier"
    if version == 4:
        assert summary["command"] == "update"
        assert summary["record"][-1]["ratings"] == len(matrix.hidden)
    else:
        assert summary["last_model"]["cells"] > 0

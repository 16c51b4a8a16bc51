import json
import shutil

import numpy as np
import pandas as pd
import pytest
from matrices import assert_same, in_order
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import SQLTransformer
from pyspark.sql import functions as F
from releases import SAVED, SCORED_RUNS

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel, InputError, load


def test_transform_keeps_every_row_and_column(spark, model):
    rows = [("3", 4, [1]), ("3", 4, [2]), ("new", 4, []), (None, 999, None)]
    scored = model.transform(spark.createDataFrame(rows, "user string, item int, tags array<int>"))
    assert scored.columns == ["user", "item", "tags", "prediction", "lower", "upper", "cold"]
    found = sorted(scored.collect(), key=lambda row: (str(row.user), str(row.tags)))
    assert [row.cold for row in found] == [False, False, True, True]
    assert all(row.lower < row.prediction < row.upper for row in found)


def test_levels_nest_and_change_without_a_refit(model):
    plain = in_order(model.predictMissing())
    changed = model.copy().setParams(confidence=[0.8, 0.9, 0.975], ratingRange=[0, 6])
    several = in_order(changed.predictMissing())
    np.testing.assert_allclose(several["upper_90"], plain["upper"].clip(0, 6))
    assert (several["lower_97_5"] <= several["lower_80"]).all()
    one_shot = in_order(model.copy().setQuantile("one-shot").predictMissing())
    assert (one_shot["upper"] >= plain["upper"]).all()
    with pytest.raises(InputError, match="rank cannot change"):
        model.copy().setRank(5).predictMissing()


def test_subsets_and_the_limit_on_cells(model):
    everything = in_order(model.predictMissing())
    chosen = everything[everything["user"].isin([1, 2]) & (everything["item"] < 30)]
    assert_same(model.predictMissing([1, "2"], range(30)), chosen)
    with pytest.raises(
        InputError, match=f"{len(everything):,} missing cells.*recommendForAllUsers"
    ):
        model.copy().setMaxCells(10).predictMissing()


def test_evaluate_equals_the_definitions(model, ratings, hidden):
    cells = in_order(model.transform(hidden))
    below, above = cells["lower"] - cells["rating"], cells["rating"] - cells["upper"]
    missed_by, length = np.maximum(below, above).clip(0), cells["upper"] - cells["lower"]
    found = model.evaluate(hidden.union(ratings.limit(7)))
    assert found["observed_left_out"] == 7
    assert [found[name] for name in ("coverage", "mean_length", "interval_score", "rmse")] == (
        pytest.approx(
            [
                (missed_by == 0).mean(),
                length.mean(),
                (length + 20 * missed_by).mean(),
                ((cells["prediction"] - cells["rating"]) ** 2).mean() ** 0.5,
            ]
        )
    )
    # Reweighting favours rare cells, whose intervals are longer.
    assert model.evaluate(hidden, "observed")["mean_length"] > found["mean_length"]


def test_sample_is_uniform_over_the_missing_cells(model, tables):
    drawn = in_order(model.sampleMissing(1_500, seed=1))
    assert len(drawn.drop_duplicates().merge(tables[1])) == 1_500
    by_user = tables[1].groupby("user").size()
    expected, found = (by_user[one["user"]].mean() for one in (tables[1], drawn))
    assert found == pytest.approx(expected, rel=0.015)


def test_audit_corrects_what_the_ordinary_intervals_miss(model, ratings, hidden, tmp_path):
    disliked = hidden.withColumn("rating", F.col("rating") - 0.5)
    audited = model.withAudit(disliked.where("user % 3 = 0").union(ratings.limit(5)))
    audit = audited.summary["audit"]
    assert audit["observed_left_out"] == 5 and audit["implied_sensitivity"] > 2
    assert audit["ordinary_coverage"] < audit["ordinary_coverage_interval"][1] < 0.8
    assert [warning["code"] for warning in audited.summary["warnings"]] == ["ordinary-undercovers"]
    uncorrected = audited.copy().setAuditCorrection("off")
    on, off = (one.evaluate(disliked.where("user % 3 != 0")) for one in (audited, uncorrected))
    assert 0.87 < on["coverage"] < 0.93 and 0.87 < off["coverage"] < 0.93
    assert on["rmse"] < 0.7 * off["rmse"] and on["mean_length"] < 0.8 * off["mean_length"]
    assert 0.65 < audit["calibration_cells"] / audit["cells"] < 0.75
    audited.save(str(tmp_path / "model"))
    loaded = ConformalMatrixCompletionModel.load(str(tmp_path / "model"))
    best = loaded.recommendForUserSubset([1, 2], 3).drop("position")
    assert_same(best, audited.transform(best.select("user", "item")))


def test_a_pipeline_saves_and_loads(ratings, hidden, model, tmp_path):
    keep = SQLTransformer(statement="SELECT * FROM __THIS__")
    Pipeline(stages=[keep, ConformalMatrixCompletion()]).save(str(tmp_path / "pipeline"))
    Pipeline.load(str(tmp_path / "pipeline")).fit(ratings).save(str(tmp_path / "fitted"))
    loaded = PipelineModel.load(str(tmp_path / "fitted"))
    assert_same(loaded.transform(hidden), model.transform(hidden), 0)
    assert loaded.stages[1].summary["estimate"] == model.summary["estimate"]
    kinds = {file.suffix for file in tmp_path.rglob("*") if file.is_file()}
    assert kinds <= {"", ".parquet", ".crc", ".txt"}


@pytest.mark.classic
def test_overwriting_is_explicit_and_spares_other_directories(model, hidden, tmp_path):
    path = str(shutil.copytree(SAVED / "format-1/run/model", tmp_path / "model [1]"))
    loaded = ConformalMatrixCompletionModel.load(path)
    before = in_order(loaded.transform(hidden))
    with pytest.raises(InputError, match="already exists"):
        loaded.save(path)
    loaded.write().overwrite().save(path)
    assert_same(loaded.transform(hidden), before, 0)
    with pytest.raises(InputError, match="not a saved model"):
        model.write().overwrite().save(str(tmp_path))


@pytest.mark.parametrize("folder", SCORED_RUNS, ids=lambda run: run.parent.name)
def test_every_released_format_gives_the_intervals_that_it_gave(cli, folder, tmp_path):
    model = ConformalMatrixCompletionModel.load(str(folder / "model"))
    assert_same(model.predictMissing(), pd.read_parquet(folder / "intervals"))
    saved = json.loads((folder / "summary.json").read_text())
    assert model.summary["estimate"]["coverage"] == pytest.approx(saved["estimate"]["coverage"])
    assert model.similarItems([1], 2).count() == 2
    assert cli("report", "--model", folder, "--output", tmp_path / "page.html")[0] == 0


def test_a_newer_format_is_refused(spark, tmp_path):
    folder = shutil.copytree(SAVED / "format-1/run/model", tmp_path / "model")
    file = folder / "metadata" / "part-00000"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"formatVersion": 99}))
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        ConformalMatrixCompletionModel.load(str(folder))


def test_own_units_and_logarithms_save_and_the_range_can_be_lifted(cli, files, hidden, tmp_path):
    flags = "--solver", "native", "--max-iter", 5, "--units", "per-item", "--log-values", "on"
    status, shown, log = cli("run", "--input", files / "observed.csv", "--output", tmp_path, *flags)
    assert status == 0 and "units: per-item, logarithms" in log and "per-item units" in shown
    loaded = ConformalMatrixCompletionModel.load(str(tmp_path / "model"))
    clipped = in_order(pd.read_parquet(tmp_path / "intervals"))
    assert_same(loaded.transform(hidden).drop("rating"), clipped)
    lifted = "--output", tmp_path.with_name("lifted"), "--rating-range", "none"
    assert cli("predict", "--model", tmp_path, *lifted)[0] == 0
    assert pd.read_parquet(lifted[1] / "intervals")["upper"].max() > clipped["upper"].max()


def test_held_out_ratings_of_unknown_ids_stand_for_no_missing_cell(model, hidden):
    strangers = hidden.selectExpr("user + 500 AS user", "item", "rating + 99 AS rating")
    alone, beside = (model.evaluate(one, "observed") for one in (hidden, hidden.union(strangers)))
    assert beside["coverage"] == pytest.approx(alone["coverage"])
    assert beside["unweighted_cells"] == alone["cells"]


@pytest.mark.parametrize("params", [{}, {"regParam": 0.1, "numBlocks": 2}])
def test_biases_alone_score_rank_save_and_take_users(params, ratings, hidden, tmp_path):
    ConformalMatrixCompletion(rank=0, maxIter=2, **params).fit(ratings).save(
        str(tmp_path / "model")
    )
    model = ConformalMatrixCompletionModel.load(str(tmp_path / "model")).withUsers(
        hidden.where("user = 1")
    )
    best = model.setTopKIntervals("ordinary").recommendForUserSubset([1, 999], 2).drop("position")
    assert_same(best, model.transform(best.select("user", "item")))
    assert model.rank == 0 and len(model.userFactors.head().features) == 2


def test_format_3_keeps_its_lists_and_its_new_users(spark):
    folder = SAVED / "format-3/run"
    model = ConformalMatrixCompletionModel.load(str(folder / "model"))
    assert_same(model.recommendForAllUsers(3, "liked"), pd.read_parquet(folder / "liked.parquet"))
    visitor = spark.createDataFrame(
        [(999, 1, 5.0), (999, 4, 2.0), (999, 9, 4.0)], "user int, item int, rating double"
    )
    found = model.withUsers(visitor).predictMissing([999])
    assert_same(found, pd.read_parquet(folder / "visitor.parquet"))


@pytest.mark.parametrize(
    ("user", "item", "advice"),
    [
        ("user + 500", "item", "are new"),
        ("lpad(user, 5, '0')", "item", "zeros"),
        ("item", "user", "swapped"),
    ],
)
def test_the_advice_on_unknown_ids_names_their_cause(model, hidden, user, item, advice, tmp_path):
    cells = hidden.where("user > 50").selectExpr(f"{user} AS user", f"{item} AS item")
    (warning,) = model.evaluate(truth := cells.selectExpr("*", "1 AS rating"))["warnings"]
    model.save(str(tmp_path / "model"))
    (own,) = load(tmp_path / "model").evaluate(truth.toPandas())["warnings"]
    found = warning["message"]
    assert own["message"].rpartition(". ")[2] == found.rpartition(". ")[2]
    assert advice in found and ("swapped" in found) == (advice == "swapped")

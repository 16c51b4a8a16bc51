"""Lists by interest on Spark: candidates, chances, their judging, and long sides."""

import json
from pathlib import Path

import make_case
import numpy as np
import pandas as pd
import pytest
from make_case import choices
from matrices import in_order

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel, InputError
from cmc_spark.spark.engine import runtime
from cmc_spark.spark.prepare import layout

BRIEF = {"solver": "native", "rank": 3, "maxIter": 4, "units": "shared", "logValues": "off"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("choices")
    make_case.write(choices(np.random.default_rng(0), users=300, items=120, density=0.25), folder)
    return folder


@pytest.fixture(scope="module")
def observed(spark, folder):
    return spark.read.parquet(str(folder / "observed.parquet"))


@pytest.fixture(scope="module")
def liking(observed):
    return ConformalMatrixCompletion(**BRIEF, atLeast=4).fit(observed)


def test_candidates_rule_the_lists_and_their_calibration(liking, observed, route):
    training, held = map(in_order, ConformalMatrixCompletion().split(observed))
    counts = training.groupby("item").size()
    allowed = set(counts.index[counts >= 40]) & set(range(60))
    model = liking.copy().setTopKIntervals("selected")
    # Lists as long as the catalogue hold every candidate, and so every one's calibration ratings.
    lists = in_order(model.recommendForAllUsers(120, "liked", range(60), minRatings=40))
    assert set(lists["item"]) == allowed and lists["chance"].between(0, 1).all()
    assert model.summary["top_k"]["calibration"] == held["item"].isin(allowed).sum()
    with pytest.raises(InputError, match="No item is left"):
        model.recommendForAllUsers(3, minRatings=10**6)


def test_a_run_and_its_evaluation_judge_the_lists_by_their_definitions(
    cli, liking, observed, folder, tmp_path
):
    liking.save(str(tmp_path / "model"))
    flags = "--model", tmp_path / "model", "--top-k", 5, "--rank-by", "liked", "--bounds", "lower"
    status, shown, log = cli("predict", *flags, "--output", tmp_path / "out")
    assert status == 0 and "the most popular items" in shown, log
    found = json.loads(cli("evaluate", *flags, "--truth", folder / "truth.parquet")[1])["top_k"]

    truth = pd.read_parquet(folder / "truth.parquet")
    truth = truth[truth["user"].isin(in_order(observed)["user"])]
    cells = pd.read_parquet(tmp_path / "out" / "intervals").merge(truth)
    possible, hits = truth[truth["rating"] >= 4].groupby("user").size(), cells[cells["rating"] >= 4]
    gain = (1 / np.log2(hits["position"] + 1)).groupby(hits["user"]).sum()
    ideal = np.cumsum(1 / np.log2(np.arange(2, 7)))[possible.clip(upper=5) - 1]
    assert found["ndcg"] == pytest.approx(
        (gain.reindex(possible.index, fill_value=0) / ideal).mean()
    )
    assert found["precision"] == pytest.approx(len(hits) / 5 / len(possible))
    assert found["coverage"] == pytest.approx((cells["lower"] <= cells["rating"]).mean())
    assert found["ndcg"] > found["most_popular"]["ndcg"] > 0 and found["coverage"] > 0.84


def test_long_sides_learn_and_rank_as_whole_ones_do(liking, observed, monkeypatch):
    if not runtime.can_cut_lineage(observed.sparkSession):
        pytest.skip("Spark Connect 3.5 cannot shard")
    monkeypatch.setattr(layout, "WHOLE_COLUMNS", 100)
    long = ConformalMatrixCompletion(**BRIEF | {"rank": 0, "maxIter": 1}, numBlocks=2).fit(observed)
    assert long.summary["fit"]["interest"]["kept"] and long._state.tables.spread is not None
    lists = [
        in_order(one.recommendForAllUsers(5, "interest"))[["user", "item"]]
        for one in (liking, long)
    ]
    assert len(lists[0].merge(lists[1])) > 0.7 * len(lists[0])
    arrived = observed.where("user < 3").selectExpr("user + 900 AS user", "item", "rating")
    assert (
        long.withUsers(arrived)
        .setTopKIntervals("ordinary")
        .recommendForUserSubset([901], 5, "liked")
        .count()
        == 5
    )


def test_an_older_model_says_that_a_refit_gives_what_it_lacks(spark):
    model = ConformalMatrixCompletionModel.load(
        str(Path(__file__).parents[2] / "saved/format-2/run/model")
    )
    with pytest.raises(InputError, match="A refit gives it"):
        model.recommendForAllUsers(3, "liked")
    assert in_order(model.setAtLeast(3).predictMissing())["chance"].between(0, 1).all()

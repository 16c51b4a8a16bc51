"""Every kind of fit meets every operation, and gives a sound result or a refusal."""

import json
import pickle
import re
from dataclasses import dataclass
from operator import methodcaller
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from make_case import stars
from matrices import DAY, FIRST_DAY, PLAIN_ALS, as_table, assert_same
from pyspark.ml import Pipeline
from pyspark.ml.evaluation import Evaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.ml.tuning import ParamGridBuilder, TrainValidationSplit
from pyspark.sql import DataFrame

from cmc_spark import (
    ALS,
    ALSModel,
    ConformalMatrixCompletion,
    ConformalMatrixCompletionModel,
    InputError,
    complete,
    load,
)
from cmc_spark.options.plan import REFUSALS, Kind, Operation
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.prepare import entries

N_USERS, N_ITEMS, IDS = 240, 80, ["user", "item"]
KINDS = {
    "default": {},
    "plain ALS": PLAIN_ALS,
    "implicit": {"implicitPrefs": True},
    "non-negative": {"nonnegative": True},
    "labels": {"score": "categorical", "maxIter": 6},
    "counts": {"score": "poisson"},
    "another base": {},
    "horizon": {"horizon": "1d"},
    "ALS": {"rank": 6, "regParam": 0.1, "maxIter": 5},
}


ARRIVALS = "cannot follow later"
NEW_USERS = "Users cannot be added"
FACTORS = "no user or item factors"
NO_LISTS = dict.fromkeys(
    ("lists", "lists_by_a_bound", "lists_under_rules", "run_command"), "no top-k"
)
NO_DECISIONS = {
    "totals": "no totals",
    "picks": "cannot be selected",
    **dict.fromkeys(("new_p_values", "fitted_p_values"), "no p-values"),
}
NOT_LOW_RANK = {
    "factors": FACTORS,
    "arrivals": ARRIVALS,
    "in_memory": "does not work",
    **dict.fromkeys(("new_users", "update_command"), NEW_USERS),
}
NO_LEVERAGE = {"fitted_p_values": "learned from have no p-values"}
# What each kind refuses, and in which words. This is written out, and not read from the product.
REFUSED = {
    "default": {},
    "plain ALS": {"arrivals": ARRIVALS},
    "implicit": NO_DECISIONS | {"lists_by_a_bound": "no intervals", "audit": "audit sample"},
    "non-negative": {"arrivals": ARRIVALS},
    "labels": NO_LISTS | NO_DECISIONS | NOT_LOW_RANK,
    "counts": NO_LEVERAGE | {"arrivals": ARRIVALS},
    "another base": NO_LEVERAGE | NOT_LOW_RANK | {"without_spark": "cannot be loaded"},
    "horizon": {
        "totals": "no totals",
        "picks": "cannot be selected",
        "audit": "audit sample",
        "in_memory": "does not work",
    },
    "ALS": {},
}


@dataclass
class Case:
    kind: str
    params: dict
    estimator: ConformalMatrixCompletion
    model: ALSModel
    observed: pd.DataFrame
    hidden: pd.DataFrame
    ratings: DataFrame
    truth: DataFrame
    folder: Path

    @property
    def has_bounds(self):
        return self.kind != "implicit"


@pytest.fixture(scope="module", params=KINDS)
def case(request, spark, tmp_path_factory):
    folder, params = tmp_path_factory.mktemp("contract"), KINDS[request.param]
    rng, (user, item) = np.random.default_rng(0), np.indices((N_USERS, N_ITEMS))
    matrix = stars(rng, N_USERS, N_ITEMS)(user.ravel(), item.ravel()).reshape(user.shape)
    # People keep to genres, whatever they think of them, so the guarantee holds.
    mask = rng.random(user.shape) < np.where(user % 3 == item % 3, 0.65, 0.2)
    observed, hidden = as_table(matrix, mask), as_table(matrix, ~mask)
    for name, table, days in (("observed", observed, (0, 10)), ("hidden", hidden, (10, 11))):
        if "horizon" in params:
            table["timestamp"] = FIRST_DAY + DAY * rng.uniform(*days, len(table))
        table.to_parquet(folder / name, index=False)
    ratings, truth = (spark.read.parquet(str(folder / name)) for name in ("observed", "hidden"))
    if request.param == "another base":
        features = VectorAssembler(inputCols=IDS, outputCol="features")
        params = {"base": Pipeline(stages=[features, LinearRegression(labelCol="rating")])}
    estimator = (ALS if request.param == "ALS" else ConformalMatrixCompletion)(**params)
    model = estimator.fit(ratings)
    assert request.param != "default" or model.summary["fit"]["interest"]["kept"]
    model.save(str(folder / "model"))
    model.__class__ = ConformalMatrixCompletionModel  # whose lists are flat
    return Case(request.param, params, estimator, model, observed, hidden, ratings, truth, folder)


def table_of(frame):
    return to_table(frame).to_pandas()


def agreed(case, operation, *tables, on_pandas=None):
    """Return Spark's result, or raise its refusal. A loaded model must give the same."""
    spark = case.ratings.sparkSession
    frames = (
        to_frame(spark, pa.Table.from_pandas(table, preserve_index=False)) for table in tables
    )
    loaded = None if "base" in case.params else load(case.folder / "model")
    on_pandas = on_pandas or operation
    try:
        expected = operation(case.model.copy(), *frames)
    except InputError as refusal:
        if loaded:
            with pytest.raises(InputError, match=re.escape(str(refusal))):
                on_pandas(loaded, *tables)
        raise
    is_table = not isinstance(expected, dict)
    expected = table_of(expected) if is_table else expected
    if loaded and is_table:
        assert_same(on_pandas(loaded, *tables), expected)
    elif loaded:
        assert leaves(on_pandas(loaded, *tables)) == pytest.approx(leaves(expected), abs=1e-9)
    return expected


def leaves(tree, path=""):
    if not isinstance(tree, dict | list):
        return {path: tree}
    branches = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return dict(
        leaf for key, branch in branches for leaf in leaves(branch, f"{path}/{key}").items()
    )


def coverage(cells):
    if "labels" in cells:
        return np.mean([row.rating in row.labels for row in cells.itertuples()])
    return cells["rating"].between(cells["lower"], cells["upper"]).mean()


def assert_sound(case, cells, slack=0.07):
    """Check the coverage. A list calibrates on 100 ratings, whose coverage strays by 6 points."""
    cells = cells.merge(case.hidden[[*IDS, "rating"]])
    assert len(cells) and np.isfinite(cells["prediction"]).all()
    assert ("lower" in cells or "labels" in cells) == case.has_bounds
    if not case.has_bounds:
        return
    # A set of whole numbers cannot end at exactly the level.
    is_discrete = case.kind in ("labels", "counts")
    assert 0.9 - slack < coverage(cells) < 0.9 + slack + 0.03 * is_discrete
    if "labels" in cells:
        assert cells["labels"].map(len).mean() < 4
        return
    length = cells["upper"] - cells["lower"]
    assert np.isfinite(length).mean() > 0.99
    if case.kind not in ("counts", "another base"):
        assert cells["prediction"].between(cells["lower"], cells["upper"]).all()
        low, high = case.observed["rating"].quantile([0.05, 0.95])
        assert length[np.isfinite(length)].mean() < high - low
        error, plain = (
            cells["rating"] - one for one in (cells["prediction"], case.observed["rating"].mean())
        )
        assert np.square(error).mean() < np.square(plain).mean()


def transform(case, cli):
    cells = agreed(case, lambda model, pairs: model.transform(pairs), case.hidden)
    assert len(cells) == len(case.hidden)
    assert_sound(case, cells, slack=0.025)


def missing_cells(case, cli):
    cells = agreed(case, lambda model: model.predictMissing())
    assert len(cells) == len(cells.merge(case.hidden)) == len(case.hidden)
    assert_sound(case, cells, slack=0.025)


def lists(case, cli):
    for rank_by in ("prediction", "liked"):
        best = agreed(case, methodcaller("recommendForAllUsers", 3, rank_by))
        assert (best.groupby("user")["position"].agg(sorted).map(tuple) == (1, 2, 3)).all()
        assert best.merge(case.observed).empty
        assert_sound(case, best)


def lists_by_a_bound(case, cli):
    assert_sound(case, agreed(case, lambda model: model.recommendForAllItems(10, "lower")))


def lists_under_rules(case, cli):
    own = case.hidden.query("item % 2 == 0")[IDS]
    best = agreed(
        case,
        lambda model: model.recommendForAllUsers(3, "liked", own, exclude=[0, 2], explain=True),
    )
    assert len(best) == len(best.merge(own)) == 3 * N_USERS and best["item"].min() > 2
    assert_sound(case, best)


def similar_items(case, cli):
    found = agreed(case, lambda model: model.similarItems(range(30), 2))
    assert len(found) == 60 and found["similarity"].between(-1, 1).all()
    is_same_genre = found["item"] % 3 == found["similar_item"] % 3
    assert case.kind == "plain ALS" or is_same_genre.mean() > 0.9


def totals(case, cli):
    found = agreed(
        case,
        lambda model: model.totals(["user", "item DIV 5 AS shelf"]),
        on_pandas=lambda model: model.totals(
            ["user", lambda ids: (ids["item"] // 5).rename("shelf")]
        ),
    )
    by_shelf = case.hidden.assign(shelf=case.hidden["item"] // 5).groupby(["user", "shelf"])
    known = by_shelf["rating"].agg(rating="sum", cells="size").reset_index()
    assert len(found) == len(known) == len(found := found.merge(known))
    assert 0.84 < coverage(found) < 0.96


def picks(case, cli):
    bar = None if case.kind in ("implicit", "labels") else 4
    cells = agreed(case, lambda model: model.setAtLeast(bar).selectCells(0.3))
    assert len(cells := cells.merge(case.hidden)) > 1_000 or "base" in case.params
    assert (cells["rating"] < 4).sum() <= 0.34 * len(cells)


def assert_uniform(judged):
    assert 0.07 < (judged["p_value"] <= 0.1).mean() < 0.13 and judged["outlier"].mean() < 0.002


def new_p_values(case, cli):
    assert_uniform(agreed(case, lambda model, given: model.pValues(given), case.hidden))


def fitted_p_values(case, cli):
    assert_uniform(agreed(case, lambda model, given: model.pValues(given), case.observed))


def evaluate(case, cli):
    top_k = 3 if case.kind == "default" else None
    figures = agreed(case, lambda model, truth: model.evaluate(truth, topK=top_k), case.hidden)
    json.dumps(figures, allow_nan=False)
    assert figures["cells"] == len(case.hidden)
    if case.has_bounds:
        cells = table_of(case.model.transform(case.truth))
        assert figures["coverage"] == pytest.approx(coverage(cells))
    else:
        assert 0 < figures["top_k"]["ndcg"] <= 1 and figures["top_k"]["most_popular"]["ndcg"] > 0


def factors(case, cli):
    users, items = (table_of(side) for side in (case.model.userFactors, case.model.itemFactors))
    own = load(case.folder / "model").itemFactors
    np.testing.assert_allclose(
        *(np.stack(table.sort_values("id")["features"]) for table in (own, items))
    )
    assert len(users["features"][0]) == len(items["features"][0])
    assert set(users["id"]) == set(case.observed["user"])


def new_users(case, cli):
    arrived = case.observed.query("user < 60").eval("user = user + 1000")
    cells = agreed(
        case,
        lambda model, given: model.withUsers(given).predictMissing(range(1_000, 1_060)),
        arrived,
    )
    assert cells["cold"].mean() < 0.1
    assert_sound(case, cells.assign(user=cells["user"] - 1_000))


def arrivals(case, cli):
    arrived = case.hidden.query("(user + item) % 7 == 0")
    cells = agreed(case, lambda model, given: model.withRatings(given).predictMissing(), arrived)
    assert len(cells) == len(case.hidden) - len(arrived)
    assert_sound(case, cells)
    load(case.folder / "model").withRatings(arrived).save(case.folder / "after")
    model = ALSModel.load(str(case.folder / "after"))
    assert model.summary["record"][-1]["ratings"] == len(arrived)
    assert_sound(
        case, table_of(ConformalMatrixCompletionModel.recommendForAllUsers(model, 3, "liked"))
    )


def audit(case, cli):
    audited = case.model.withAudit(case.truth.where("(user + item) % 5 = 0"))
    assert audited.summary["guarantee"] == "audit"
    assert_sound(case, table_of(audited.transform(case.truth)), slack=0.02)


def save_and_load(case, cli):
    loaded, few = ALSModel.load(str(case.folder / "model")), case.truth.where("user < 9")
    assert_same(loaded.transform(few), case.model.transform(few), 0)
    assert loaded.summary["fit"] == case.model.summary["fit"]


def without_spark(case, cli):
    loaded, asked = pickle.loads(pickle.dumps(load(case.folder / "model"))), [0, 9, 999, 5_000]
    agreed(case, lambda model: model.setConfidence(0.8).predictMissing(asked, [1, 2, 500]))
    if case.kind != "labels":
        rules = range(40), 2, [(0, 3), (9, 6)]
        agreed(case, lambda model: model.recommendForUserSubset(asked, 3, "liked", *rules))
    assert loaded.summary.keys() == case.model.summary.keys()
    assert loaded.summary["data"] == case.model.summary["data"]


class MeanPrediction(Evaluator):
    def _evaluate(self, dataset):
        return dataset.selectExpr("avg(prediction)").head()[0]


def grid_search(case, cli):
    # With a regParam it is plain ALS, which takes no horizon. The drop-in sets that aside.
    estimator = ALS(**case.params) if "horizon" in case.params else case.estimator
    grid = ParamGridBuilder().addGrid(estimator.maxIter, [2, 3]).addGrid(estimator.regParam, [0.2])
    search = TrainValidationSplit(
        estimator=estimator, estimatorParamMaps=grid.build(), evaluator=MeanPrediction(), seed=0
    ).fit(case.ratings)
    winner = search.bestModel
    assert np.isfinite(search.validationMetrics).all() and winner.getRank() >= 0
    assert (winner.getRegParam(), winner.getMaxIter()) == (
        0.2,
        2 + np.argmax(search.validationMetrics),
    )


def in_memory(case, cli):
    # `complete` hashes positions and Spark hashes ids, so here it is given Spark's split.
    keyed = entries.usable_ratings(case.ratings, Settings())[0]
    drawn = table_of(keyed.select(*IDS, entries.hashed_draw(keyed, Settings()).alias("draw")))
    draws = drawn.pivot(index="user", columns="item", values="draw").to_numpy()
    matrix = case.observed.pivot(index="user", columns="item", values="rating")
    params = {"maxRank": 6} if case.kind == "ALS" else case.params
    with patch("cmc_spark.local.fitting.hashed_draws", lambda user, item, _: draws[user, item]):
        result = complete(matrix, **params)
    found = {name: getattr(result, name) for name in ("prediction", "lower", "upper")}
    stacked = {name: values.stack() for name, values in found.items() if values is not None}
    assert_sound(case, cells := pd.DataFrame(stacked).reset_index())
    ours, sparks = (
        case.hidden.merge(own) for own in (cells, load(case.folder / "model").predictMissing())
    )
    for size in ("abs(prediction - rating)", "upper - lower") if case.has_bounds else ():
        assert ours.eval(size).median() == pytest.approx(sparks.eval(size).median(), rel=0.1)
    # Their random starts still differ, and plain ALS ends in another optimum from each.
    if case.kind != "plain ALS":
        differences = (ours[list(stacked)] - sparks[list(stacked)]).abs()
        assert (differences.mean() < 0.1 * sparks["prediction"].std()).all()


def succeeded(cli, *arguments):
    status, shown, log = cli(*arguments)
    if status == 2:
        raise InputError(log)
    assert status == 0, log
    return shown


def scoring_commands(case, cli):
    saved, folder = ("--model", case.folder / "model"), case.folder
    succeeded(cli, "predict", *saved, "--pairs", folder / "hidden", "--output", folder / "scored")
    assert_sound(case, pd.read_parquet(folder / "scored" / "intervals"))
    judging = "--truth", folder / "hidden", "--output", folder / "judged.html"
    assert json.loads(succeeded(cli, "evaluate", *saved, *judging))["cells"] == len(case.hidden)
    succeeded(cli, "report", *saved, "--output", folder / "report.html")
    succeeded(cli, "sample", *saved, "--size", 9, "--output", folder / "asked")
    assert len(pd.read_parquet(folder / "asked" / "cells").merge(case.hidden)) == 9


def run_command(case, cli):
    """A base has no flag, so its saved model gives the lists."""
    flags = ["run", "--input", case.folder / "observed"]
    for name, value in case.params.items():
        flags += ["--" + re.sub("[A-Z]", r"-\g<0>", name).lower(), *[value] * (value is not True)]
    flags = ["predict", "--model", case.folder / "model"] if "base" in case.params else flags
    succeeded(cli, *flags, "--output", case.folder / "run", "--top-k", 3, "--rank-by", "liked")
    assert_sound(case, pd.read_parquet(case.folder / "run" / "intervals"))


def update_command(case, cli):
    case.observed.query("user < 3").eval("user = user + 1000").to_csv(
        case.folder / "new.csv", index=False
    )
    paths = "--model", case.folder / "model", "--input", case.folder / "new.csv"
    assert "3 users added" in succeeded(cli, "update", *paths, "--output", case.folder / "updated")


CHECKS = [
    transform,
    missing_cells,
    lists,
    lists_by_a_bound,
    lists_under_rules,
    similar_items,
    totals,
    picks,
    new_p_values,
    fitted_p_values,
    evaluate,
    factors,
    new_users,
    arrivals,
    audit,
    save_and_load,
    without_spark,
    grid_search,
    in_memory,
    scoring_commands,
    run_command,
    update_command,
]


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_a_kind_gives_a_sound_result_or_its_refusal(case, check, cli):
    if (refusal := REFUSED[case.kind].get(check.__name__)) is None:
        check(case, cli)
        return
    with pytest.raises(InputError, match=refusal):
        check(case, cli)


@pytest.mark.parametrize("operation", Operation)
def test_the_default_offers_everything_and_each_refusal_has_a_cause_and_a_remedy(operation):
    assert Settings().plan.offers(operation)
    for kind in Kind:
        plan = Settings().plan.also(kind)
        assert plan.offers(operation) == (kind not in REFUSALS[operation])
        if not plan.offers(operation):
            with pytest.raises(InputError, match=r" with .+: .+\. [A-Z].+\.$"):
                plan.require(operation)

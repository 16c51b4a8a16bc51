"""Lists with neighbours, under candidates and exclusions, against brute force."""

from dataclasses import replace

import pandas as pd
import pytest
from matrices import assert_same, frame_of, in_order, sequels
from scipy.special import ndtr

from cmc_spark import ConformalMatrixCompletion, ConformalMatrixCompletionModel, load
from cmc_spark.matrix.cells import Grid
from cmc_spark.solvers.interest.neighbours import as_matrix
from cmc_spark.spark.prepare import layout

IDS, K = ["user", "item"], 4


def every_cell(model):
    """Return each cell's relevance by `liked`, from the formula."""
    tables, interest = model._state.tables.in_memory(), model._state.fit.predictor.interest
    users, items = tables.users.parameters, tables.items.parameters
    rated = as_matrix(users["history"], interest.neighbours.n_places).toarray()
    item_item = (rated @ interest.neighbours.matrix.toarray())[:, items["place"]].clip(0)
    own = (users["interest"] @ items["interest"].T).clip(0) if interest.has_factors else 0
    share = interest.factor_share
    merit = (
        share * own + (1 - share) * item_item.astype(float) + interest.count_weight * items["count"]
    )
    forecast = model._state.fit.predictor.forecast(Grid(users, items))
    chance = ndtr((forecast.estimate - 3) / forecast.scale)
    merit = merit * chance ** (1 / interest.power)
    cells = pd.MultiIndex.from_product(
        [tables.users.ids.to_pylist(), tables.items.ids.to_pylist()], names=IDS
    )
    return pd.DataFrame({"merit": merit.ravel()}, cells).reset_index()


@pytest.fixture(scope="module", params=[(400, 160), (300, 440)], ids=["many users", "many items"])
def world(request, spark, tmp_path_factory):
    table, folder = sequels(*request.param), tmp_path_factory.mktemp("sequels")
    table.to_parquet(folder / "in")
    estimator = ConformalMatrixCompletion(rank=1, maxIter=3, atLeast=3, topKIntervals="selected")
    ratings = spark.read.parquet(str(folder / "in"))
    estimator.fit(ratings).save(str(folder / "model"))
    model = ConformalMatrixCompletionModel.load(str(folder / "model"))
    cells = every_cell(model)
    held = in_order(model._state.tables.held_entries().select(IDS))
    for name, part in (("is_rated", table), ("is_held", held)):
        cells[name] = cells.set_index(IDS).index.isin(part.set_index(IDS).index)
    return model, cells, ratings, folder


def assert_listed(model, lists, cells, side="user"):
    """Check the lists, and count the calibration ratings that they would have held."""
    other = IDS[side == "user"]
    cells = cells.sort_values([side, "merit", other], ascending=[True, False, True])
    cells = cells.assign(position=(~cells["is_rated"]).groupby(cells[side]).cumsum())
    expected = cells.query("not is_rated and position <= @K")
    assert_same(in_order(lists)[[*IDS, "position"]], expected[[*IDS, "position"]])
    assert (
        model.summary["top_k"]["calibration"] == len(cells.query("is_held and position < @K")) > 0
    )


def test_lists_and_their_calibration_follow_the_neighbours(world, route):
    model, cells, *_ = world
    model._state = replace(model._state, fit=replace(model._state.fit))  # without its memo
    assert_listed(model, model.recommendForAllUsers(K, "liked"), cells)
    assert_listed(model, model.recommendForAllItems(K, "liked"), cells, "item")


def test_own_candidates_and_excluded_items(world, route, spark):
    model, cells, *_ = world
    own = cells[(cells["user"] + cells["item"] // 3) % 7 == 0]
    lists = model.recommendForAllUsers(
        K, "liked", own[IDS].astype({"item": str}), exclude=range(20)
    )
    assert_listed(model, lists, own[own["item"] >= 20])


def test_excluded_pairs_leave_the_lists_as_long(world, route):
    model, cells, *_ = world
    shown = cells.sort_values("merit").groupby("user").tail(6).query("user % 2 == 0")
    pairs = [tuple(one) for one in shown[IDS].to_numpy().tolist()]
    assert_listed(
        model, model.recommendForAllUsers(K, "liked", exclude=pairs), cells.drop(shown.index)
    )


def test_a_stranger_and_an_audit_sample_have_exclusions_too(model, hidden, route):
    plain = model.copy().setTopKIntervals("ordinary")
    first = [(999, row.item) for row in plain.recommendForUserSubset([999], 2).collect()]
    later = plain.recommendForUserSubset([999], 2, exclude=first).collect()
    assert len(later) == 2 and not set(first) & {(row.user, row.item) for row in later}
    asked = hidden.where("item % 2 = 0")
    lists = in_order(plain.withAudit(asked).recommendForAllUsers(2))
    assert len(lists) == 240 and (lists["item"] % 2).all()


@pytest.mark.parametrize("rule", ["candidates", "exclude"])
def test_mostly_unknown_ids_draw_a_warning(model, route, rule):
    plain = model.copy().setTopKIntervals("ordinary")
    plain.recommendForUserSubset([1], 1, **{rule: ["01", "02", "3"]})
    (warning,) = plain.summary["warnings"]
    assert warning["code"] == "unknown-ids" and f"67% of the items in {rule}" in warning["message"]


def test_a_list_names_the_prequel_also_for_an_added_user(world, route, spark):
    model, cells, ratings, _ = world
    plain = model.copy().setTopKIntervals("ordinary")
    best = in_order(plain.recommendForAllUsers(1, "interest", explain=True)).dropna()
    owed = best[["user", "because"]].astype(int).set_axis(IDS, axis=1)
    assert owed.merge(cells)["is_rated"].all()
    assert (in_order(ratings).merge(owed)["rating"] >= 3).all()
    partners = best[IDS].assign(item=best["item"] ^ 1, because=owed["item"]).merge(cells)
    partners = partners.merge(in_order(ratings)).query("rating >= 3 and not is_held")
    assert len(partners) > 25 and (partners["because"] == partners["item"]).mean() > 0.9
    favourite = int(cells.groupby("item")["is_rated"].sum().idxmax())
    added = plain.withUsers(
        frame_of(spark, pd.DataFrame({"user": 9_999, "item": [favourite], "rating": 3}))
    )
    (row,) = added.recommendForUserSubset([9_999], 1, "interest", explain=True).collect()
    assert (row.item, row.because) == (favourite ^ 1, favourite)


def test_long_sides_find_the_same_sequels(world, monkeypatch):
    _, cells, ratings, _ = world
    monkeypatch.setattr(layout, "WHOLE_COLUMNS", 100)
    estimator = ConformalMatrixCompletion(
        rank=0, maxIter=1, atLeast=3, topKIntervals="selected", numBlocks=2
    )
    long = estimator.fit(ratings)
    assert long._state.tables.spread is not None
    cells = cells.drop(columns="merit").merge(every_cell(long))
    assert_listed(long, long.recommendForAllUsers(K, "liked"), cells)


def test_similar_items_are_sequels_and_an_unknown_one_gets_popular_ones(world):
    model, cells, *_ = world
    found = in_order(model.similarItems([*range(60), 9_999], 3)).sort_values(["item", "position"])
    assert (found.groupby("item").size() == 3).all() and (
        found["item"] != found["similar_item"]
    ).all()
    assert (found.groupby("item")["similarity"].diff().dropna() <= 0).all()
    first = found.query("position == 1 and item < 60")
    assert (first["similar_item"] == first["item"] ^ 1).mean() > 0.85
    unknown, counts = found.query("item == 9999"), cells.groupby("item")["is_rated"].sum()
    assert not unknown["similarity"].any()
    assert counts[unknown["similar_item"]].min() > counts.quantile(0.8)
    assert model.similarItems([], 3).count() == 0


def test_the_commands_take_pairs_without_a_header_exclusions_and_similar_items(
    world, cli, tmp_path
):
    _, cells, _, folder = world
    own = cells.query("user < 5 and not is_rated").groupby("user").sample(3, random_state=0)
    own[IDS].to_csv(tmp_path / "own.csv", header=False, index=False)
    own[["item"]][:1].to_csv(tmp_path / "gone.csv", index=False)
    saved = "--model", folder / "model", "--top-k", 5
    rules = "--candidates", tmp_path / "own.csv", "--exclude", tmp_path / "gone.csv", "--explain"
    status, _, log = cli("predict", *saved, *rules, "--output", tmp_path / "out")
    assert status == 0, log
    lists = pd.read_parquet(tmp_path / "out" / "intervals")
    assert_same(lists[IDS], own[own["item"] != own["item"].iloc[0]][IDS])
    assert "because" in lists
    assert (
        cli("similar", *saved, "--items", tmp_path / "gone.csv", "--output", tmp_path / "like")[0]
        == 0
    )
    assert len(pd.read_parquet(tmp_path / "like" / "lists")) == 5


def test_repeats_are_listed_alike_on_the_driver_and_the_cluster(spark, route, tmp_path):
    plays = sequels(200, 60).eval("rating = 1 + (user + item) % 5")
    model = ConformalMatrixCompletion(implicitPrefs=True, rank=2).fit(frame_of(spark, plays))
    model.save(str(tmp_path / "model"))
    rules = {"repeats": True, "exclude": [(0, item) for item in range(30)]}
    lists = in_order(model.recommendForAllUsers(2, **rules))
    assert_same(lists, load(tmp_path / "model").recommendForAllUsers(2, **rules))
    assert lists.merge(plays)["rating"].mean() > 4 and lists.query("user == 0 and item < 30").empty


def test_no_candidate_is_an_empty_list(model, route):
    lists = model.recommendForUserSubset([1], 3, candidates=[])
    assert lists.isEmpty() and lists.columns == model.recommendForUserSubset([1], 3).columns

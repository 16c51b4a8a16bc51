"""Saved runs without Spark. The contract test compares every kind of fit with Spark's answers."""

import gc
import json
import pickle
import re
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import pandas as pd
import pytest
from matrices import assert_same
from processes import ROOT, started, wait_for
from pyarrow import fs
from releases import SAVED, SCORED_RUNS

from cmc_spark import InputError, load, memory
from cmc_spark.local.memo import Memo
from cmc_spark.local.saving import reading

RUN = SAVED / "format-3/run"
SERVICE = re.search(r"```python\n(import json.*?)```", (ROOT / "docs/python.md").read_text(), re.S)[
    1
]
VISITOR = pd.DataFrame({"user": 999, "item": [1, 4, 9], "rating": [5.0, 2.0, 4.0]})


@pytest.fixture(scope="module")
def loaded():
    return load(RUN)


@pytest.mark.parametrize("folder", SCORED_RUNS, ids=lambda run: run.parent.name)
def test_every_released_format_gives_the_intervals_that_it_gave(folder):
    model, saved = load(folder.as_uri()), pd.read_parquet(folder / "intervals")
    assert_same(model.predictMissing(), saved)
    assert_same(model.transform(saved[["user", "item"]]), saved)
    assert len(model.recommendForUserSubset([1, 2], 3)) == 6
    json.dumps(model.summary, allow_nan=False)


def test_many_pairs_are_scored_in_slices_and_keep_their_order(loaded, monkeypatch):
    saved = pd.read_parquet(RUN / "intervals").sample(frac=1, random_state=0)
    monkeypatch.setattr("cmc_spark.local.scoring.SLICE_SIZE", 100)
    monkeypatch.setattr("cmc_spark.local.scoring.CHUNK", 30)
    scored = loaded.transform(saved[["user", "item"]])
    pd.testing.assert_frame_equal(scored, saved[scored.columns], check_dtype=False, atol=1e-5)


def test_lists_and_visitors_are_those_that_the_release_gave(loaded):
    lists = pd.read_parquet(RUN / "liked.parquet")
    assert_same(
        pd.concat(
            loaded.recommendForUserSubset([one], 3, "liked") for one in lists["user"].unique()
        ),
        lists,
    )
    visited = loaded.withUsers(VISITOR)
    assert_same(visited.predictMissing([999]), pd.read_parquet(RUN / "visitor.parquet"))
    assert visited._model.tables is loaded._model.tables
    assert loaded.predictMissing([999])["cold"].all()
    again = visited.withUsers(VISITOR.assign(user="guest"))
    both = again.recommendForUserSubset(["guest", 999, 1], 3, "liked")
    guest, first = (both[both["user"].astype(str) == one].iloc[:, 1:] for one in ("guest", "999"))
    assert_same(guest, first)
    assert len(both) == 9 and guest.merge(VISITOR).empty


def test_rows_without_an_id_are_skipped_and_counted(loaded, caplog):
    dirty = pd.concat([VISITOR, VISITOR.assign(user=None)[:2]])
    with caplog.at_level("INFO", "cmc_spark"):
        found = loaded.setMissingIds("skip").withUsers(dirty)
    assert "2 rows without an id" in caplog.text
    assert_same(found.predictMissing([999]), loaded.withUsers(VISITOR).predictMissing([999]))


def test_pairs_under_other_names_are_not_taken_for_items(loaded):
    with pytest.raises(InputError, match=r"'shopper' .* holds users"):
        loaded.recommendForAllUsers(3, exclude=pd.DataFrame({"shopper": [1, 2], "item": [3, 4]}))


def test_a_service_that_varies_its_requests_keeps_no_more_and_more():
    model, sizes = load(RUN), []
    for k in range(1, 41):
        model.setAtLeast(k / 10).recommendForUserSubset([1], k % 5 + 1, "liked")
        sizes.append(sum(isinstance(held, Memo) for held in gc.get_objects()) if k % 20 == 0 else 0)
    assert sizes[39] <= sizes[19]


def test_a_pickled_model_with_a_visitor_answers_and_saves_as_it_did(loaded, tmp_path):
    visited = loaded.setConfidence(0.7).withUsers(VISITOR)
    pickle.loads(pickle.dumps(visited)).save(tmp_path / "saved")
    assert_same(load(tmp_path / "saved").predictMissing(), visited.predictMissing())
    assert load(tmp_path / "saved").summary["data"] == visited.summary["data"]


def test_it_works_where_pyspark_cannot_be_imported():
    code = f"""import sys; sys.modules.update(pyspark=None, py4j=None); import cmc_spark
print(len(cmc_spark.load({str(RUN)!r}).recommendForUserSubset([1], 4, "liked")))"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT) == "4\n"


def test_threads_get_the_answers_that_one_gets(loaded):
    def answer(model, n):
        model = model.setConfidence(0.7 + n % 3 / 10).withUsers(
            VISITOR.assign(item=[n % 20, 21, 22])
        )
        return model.recommendForUserSubset([999, n], 1 + n % 4, "liked", exclude=[n % 7])

    shared = load(RUN)
    with ThreadPoolExecutor(8) as pool:
        for n, found in enumerate(pool.map(lambda n: answer(shared, n), range(40))):
            pd.testing.assert_frame_equal(found, answer(loaded, n))
    assert shared.getConfidence() == loaded.getConfidence() and not shared.summary["updates"]


def test_pairs_keep_their_order_and_index_and_ids_match_by_their_text(loaded):
    pairs = pd.DataFrame(
        {"USER": ["7", "x", None, "007"], "item": [3.0, 3.0, 3.0, 3.5]}, [9, 9, 2, 0]
    )
    scored = loaded.transform(pairs)
    own = loaded.transform(pd.DataFrame({"user": [7], "item": [3]}))
    pd.testing.assert_frame_equal(scored.iloc[:, :2], pairs)
    assert scored["cold"].tolist() == [False, True, True, True]
    assert scored["prediction"].iloc[0] == own["prediction"][0]
    assert len(loaded.setColdStartStrategy("drop").transform(pairs)) == 1
    assert list(loaded.transform(pairs[:0])) == list(scored)
    assert loaded.recommendForUserSubset([], 3).empty and loaded.predictMissing([]).empty


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda one: one.transform(VISITOR.drop(columns="item")), "has no column 'item'"),
        (lambda one: one.transform(VISITOR.assign(user=True)), "ids must be integers, text or"),
        (lambda one: one.transform([(1, 2)]), "must be a pandas DataFrame"),
        (lambda one: one.withUsers(VISITOR.assign(rating="good")), "is not a number"),
        (lambda one: one.withUsers(VISITOR.assign(rating=np.inf)), "is infinite"),
        (lambda one: one.withUsers(VISITOR.assign(item=1)), "duplicate cell"),
        (lambda one: one.recommendForUserSubset([1.5], 3), "a fraction"),
        (lambda one: one.setMaxCells(99).predictMissing(), "more than maxCells"),
        (lambda one: one.setMaxCells(99).recommendForAllUsers(10**5), "more than maxCells"),
        (lambda one: one.save(RUN), "already exists"),
        (lambda one: load(RUN, users=[1]).withRatings(VISITOR), "needs all of the model's users"),
        (lambda one: one.setRank(3), "cannot change after fitting"),
    ],
)
def test_bad_input_is_named(loaded, use, message):
    with pytest.raises(InputError, match=message):
        use(loaded)


@pytest.mark.parametrize(
    "damage",
    [
        Path.unlink,
        lambda part: part.write_bytes(part.read_bytes()[:99]),
        lambda part: shutil.copy(part, part.with_name("part-9")),
    ],
    ids=["deleted", "shortened", "doubled"],
)
def test_a_damaged_model_is_refused(damage, tmp_path):
    folder = shutil.copytree(RUN / "model", tmp_path / "model")
    damage(next((folder / "users").glob("part-*")))
    with pytest.raises(InputError, match="is incomplete"):
        load(folder)


def test_a_model_that_is_too_large_is_refused_and_loads_with_fewer_users(loaded):
    with pytest.raises(InputError, match=r"needs about .* MB .* users=\[\]"):
        load(RUN, maxBytes=60_000)
    files = fs.SubTreeFileSystem(str(SAVED), fs.LocalFileSystem())
    some, none = (load("format-3/run", ids, 60_000, files) for ids in ([3, "5"], []))
    assert_same(some.predictMissing(), loaded.predictMissing([3, 5]))
    ordinary = loaded.setTopKIntervals("ordinary")
    assert_same(
        *(one.withUsers(VISITOR).recommendForUserSubset([999], 3) for one in (none, ordinary))
    )


@pytest.mark.parametrize("limit", ["memory.max", "memory/memory.limit_in_bytes"])
def test_the_memory_guard_counts_what_the_container_already_uses(limit, tmp_path, monkeypatch):
    (folder := (tmp_path / limit).parent).mkdir(exist_ok=True)
    (tmp_path / limit).write_text("100000000\n")
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    for usage in ("memory.current", "memory.usage_in_bytes"):
        (folder / usage).write_text("99990000\n")
    (folder / "memory.stat").write_text("inactive_file 5000\ntotal_inactive_file 5000\n")
    assert memory.available_bytes() == 15_000
    with pytest.raises(InputError, match="needs about"):
        load(RUN)


def test_other_file_systems_open_or_name_what_they_need(loaded, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "DBFS_MOUNT", SAVED)
    assert_same(load("dbfs:/format-3/run").predictMissing([1]), loaded.predictMissing([1]))
    monkeypatch.setattr(reading, "DBFS_MOUNT", tmp_path / "absent")
    for name in ("HADOOP_HOME", "ARROW_LIBHDFS_DIR"):
        monkeypatch.delenv(name, raising=False)
    needs = {"dbfs:/m": "mount", "hdfs:/m": "libhdfs", "wasbs://box@127.0.0.1/m": "abfss://"}
    for path, need in needs.items():
        with pytest.raises(InputError, match=need):
            load(path)


def test_no_candidate_is_an_empty_list(loaded):
    columns = list(loaded.recommendForUserSubset([1], 3))
    for rules in ({"candidates": []}, {"candidates": [2], "exclude": [2]}):
        lists = loaded.recommendForUserSubset([1], 3, **rules)
        assert lists.empty and list(lists) == columns


def test_a_basket_is_added_to_a_users_history(model, tables, tmp_path):
    model.save(str(tmp_path / "model"))
    served, own = load(tmp_path / "model"), tables[0].query("user == 3")
    new = tables[1].query("user == 3")[:2]
    basket = pd.concat([new, own[:1].assign(rating=1.0), new.assign(user=999)])
    added = served.withUsers(basket, append=True)
    whole = served.withUsers(pd.concat([basket, own[1:]]))
    assert_same(added.predictMissing([3, 999]), whole.predictMissing([3, 999]), 1e-6)
    assert len(added.predictMissing([3])) == len(served.predictMissing([3])) - 2
    with pytest.raises(InputError, match="without its ratings' values"):
        load(RUN).withUsers(VISITOR.assign(user=1), append=True)


def test_the_manuals_service_answers_and_picks_up_the_next_model(loaded, tmp_path):
    (tmp_path / "service.py").write_text(SERVICE)
    for run in ("monday", "tuesday"):
        metadata = shutil.copytree(RUN / "model", tmp_path / run) / "metadata" / "part-00000"
    saved = json.loads(metadata.read_text())
    metadata.write_text(json.dumps(saved | {"paramMap": saved["paramMap"] | {"confidence": [0.5]}}))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def top(run, user, ratings=None):
        (tmp_path / "LATEST").write_text(run + "\n")
        request = Request(
            f"http://127.0.0.1:{port}/users/{user}/top",
            json.dumps(ratings).encode(),
            {"Content-Type": "application/json"},
        )
        return pd.DataFrame(json.load(build_opener(ProxyHandler({})).open(request)))

    server = (
        "-m",
        "uvicorn",
        "service:app",
        "--app-dir",
        tmp_path,
        "--host",
        "127.0.0.1",
        "--port",
        port,
    )
    with started(
        ["env", f"MODELS={tmp_path}", sys.executable, *map(str, server)], log := tmp_path / "log"
    ) as service:
        wait_for(lambda: "Uvicorn running" in log.read_text(), service)
        assert_same(top("monday", 1), loaded.recommendForUserSubset([1], 10, "liked"))
        expected = (
            loaded.withUsers(VISITOR).setConfidence(0.5).recommendForUserSubset([999], 10, "liked")
        )
        assert_same(top("tuesday", 999, {1: 5, 4: 2, 9: 4}), expected)


def test_concurrent_requests_load_a_new_model_once(tmp_path, monkeypatch):
    loads = []

    def slow_load(path):
        loads.append(path.name)
        time.sleep(0.2)
        return path.name

    monkeypatch.setenv("MODELS", str(tmp_path))
    monkeypatch.setattr("cmc_spark.load", slow_load)
    exec(SERVICE, service := {})
    for run, served in (("monday", {"monday"}), ("tuesday", {"monday", "tuesday"})):
        (tmp_path / "LATEST").write_text(run)
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(lambda _: service["latest_model"](), range(4))) == served
    assert loads == ["monday", "tuesday"]

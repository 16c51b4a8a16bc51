"""A saved model in one process without Spark, beside the `implicit` library's `recommend`."""

import argparse
import logging
import shutil
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from cases import case_folder, read_case, start_spark, timed
from scipy import sparse

import cmc_spark

REQUESTS, VISITORS_RATINGS, CELLS = 500, 20, 4_000_000


def save_model(case: str, folder: Path) -> None:
    ratings = read_case(start_spark(), case)[0]
    cmc_spark.ConformalMatrixCompletion().fit(ratings).save(str(folder))


def report(title: str, answer: Callable, requests: Iterable) -> None:
    first, *others = (1_000 * timed(lambda one=one: answer(one))[0] for one in requests)
    median, slow = np.percentile(others, [50, 99])
    print(f"{title}: median {median:.2f} ms, 99th percentile {slow:.2f} ms; first {first:.0f} ms")


def report_peer(observed: pd.DataFrame, users: np.ndarray) -> None:
    from implicit.als import AlternatingLeastSquares

    cells = (np.ones(len(observed), np.float32), (observed["user"], observed["item"]))
    rated, peer = sparse.csr_matrix(cells), AlternatingLeastSquares(32, iterations=1, use_gpu=False)
    peer.fit(rated, show_progress=False)
    report("implicit, one user", lambda user: peer.recommend(user, rated[user]), users)
    report(
        "implicit, a visitor",
        lambda user: peer.recommend(0, rated[user], recalculate_user=True),
        users,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="choices_10m")
    parser.add_argument("--reuse", action="store_true", help="keep the model of an earlier run")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    logging.getLogger("cmc_spark").setLevel(logging.ERROR)
    folder, load, process = case_folder(arguments.case) / "model", cmc_spark.load, psutil.Process()
    if not (arguments.reuse and folder.exists()):
        shutil.rmtree(folder, ignore_errors=True)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(save_model, arguments.case, folder).result()
    before, (seconds, model) = process.memory_info().rss, timed(lambda: load(folder))
    held = process.memory_info().rss - before
    size = sum(one.stat().st_size for one in folder.rglob("part-*"))
    print(f"loading: {seconds:.2f} s; {held / 1e6:.0f} MB in memory, {size / 1e6:.0f} MB on disk")

    observed = pd.read_parquet(case_folder(arguments.case) / "observed.parquet")
    users = rng.choice(observed["user"].unique(), REQUESTS)
    report("one user", lambda user: model.recommendForUserSubset([user], 10, "liked"), users)
    visits = [
        observed.iloc[rng.choice(len(observed), VISITORS_RATINGS)]
        .drop_duplicates("item")
        .assign(user=-1)
        for _ in users
    ]
    report(
        "a visitor",
        lambda one: model.withUsers(one).recommendForUserSubset([-1], 10, "liked"),
        visits,
    )
    pairs = pd.DataFrame(
        {side: rng.choice(observed[side].unique(), CELLS) for side in ("user", "item")}
    )
    print(
        f"transform: {CELLS / timed(lambda: model.transform(pairs))[0] / 1e6:.2f} million cells/s"
    )
    if find_spec("implicit"):
        report_peer(observed, users)


if __name__ == "__main__":
    main()

"""NDCG@10 of our lists beside the most popular items and three tuned peers, on real data.

Every peer is tuned on a tenth of the observed ratings, then fitted on all of them. A list leaves
out what its user has rated. The mean is over the known users with a hit in the truth.
"""

import argparse
import logging
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
from cases import available, case_folder, read_case, start_spark, timed
from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession
from scipy import linalg, sparse

from cmc_spark import ConformalMatrixCompletion
from cmc_spark.matrix.arrow import from_arrow
from cmc_spark.spark.engine.arrow import to_frame, to_table

K, EASE_ITEMS = 10, 5_000
LEAST_HIT = {"movielens": 4, "anime": 8, "tweets": 8, "books": 8, "plays": 1}
# A peer takes ratings with ids from 0 and a setting, and gives the users' and the items' factors.
Peer = Callable[..., tuple[np.ndarray, np.ndarray]]


def ndcg(lists: pd.DataFrame, truth: pd.DataFrame, least: float) -> float:
    hits = truth[truth["rating"] >= least]
    found, discount = lists.merge(hits), 1 / np.log2(np.arange(K) + 2)
    possible = hits.groupby("user").size().clip(upper=K)
    gain = pd.Series(discount[found["position"] - 1]).groupby(found["user"]).sum()
    return float(
        (gain.reindex(possible.index, fill_value=0) / discount.cumsum()[possible - 1]).mean()
    )


def judged(lists: pd.DataFrame, observed: pd.DataFrame, truth: pd.DataFrame, least: float) -> dict:
    """Return the NDCG, and the share of the items that some user with a possible hit is shown."""
    shown = lists[lists["user"].isin(truth["user"][truth["rating"] >= least])]["item"]
    return {
        "NDCG": ndcg(lists, truth, least),
        "listed": shown.nunique() / observed["item"].nunique(),
    }


def peer_figures(peer: Peer, observed: pd.DataFrame, truth: pd.DataFrame, least: float) -> dict:
    truth = truth[truth["user"].isin(observed["user"])]
    (user, users), (item, items) = (pd.factorize(observed[side]) for side in ("user", "item"))
    rated = sparse.csr_matrix((observed["rating"], (user, item)), dtype=np.float32)
    rated.data = rated.data.clip(1e-6)  # a rating of 0 is a rating
    left, right = peer(rated)
    asked, parts = users.get_indexer(truth["user"][truth["rating"] >= least].unique()), []
    for part in np.array_split(asked, len(asked) // 200 + 1):
        scores = left[part] @ right.T
        scores = scores.toarray() if sparse.issparse(scores) else scores
        scores[rated[part].nonzero()] = -np.inf
        best = np.argpartition(scores, -K)[:, -K:]
        best = np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1)), 1)
        ranks = np.tile(np.arange(1, K + 1), len(part))
        parts.append(
            pd.DataFrame(
                {"user": users[part.repeat(K)], "item": items[best.ravel()], "position": ranks}
            )
        )
    return judged(pd.concat(parts), observed, truth, least)


def ease(params: dict, rated: sparse.csr_matrix) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Fit EASE with all its weights, on as many of the most rated items as one process affords."""
    ones = (rated > 0).astype(np.float32).tocsr()
    head = np.argsort(-ones.getnnz(axis=0), kind="stable")[:EASE_ITEMS]
    ones = ones[:, head]
    inverse = linalg.inv(
        (ones.T @ ones).toarray() + params["ridge"] * np.eye(len(head), dtype=np.float32)
    )
    weights = inverse / -np.diag(inverse)
    np.fill_diagonal(weights, 0)
    place = sparse.csr_matrix(
        (np.ones(len(head), np.float32), (head, np.arange(len(head)))), (rated.shape[1], len(head))
    )
    return ones @ weights, place


def most_popular(rated: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    return np.ones((rated.shape[0], 1), np.float32), rated.getnnz(axis=0)[:, None].astype(
        np.float32
    )


def mllib(spark: SparkSession, params: dict, rated: sparse.csr_matrix) -> tuple[np.ndarray, ...]:
    cells = rated.tocoo()
    table = pa.table({"user": cells.row, "item": cells.col, "rating": cells.data})
    model = ALS(implicitPrefs=True, numUserBlocks=2, numItemBlocks=2, seed=0, **params).fit(
        to_frame(spark, table).localCheckpoint()
    )
    return tuple(
        from_arrow(to_table(one).sort_by("id"))["features"]
        for one in (model.userFactors, model.itemFactors)
    )


def implicit_library(params: dict, rated: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    from implicit.als import AlternatingLeastSquares

    model = AlternatingLeastSquares(iterations=10, random_state=0, use_gpu=False, **params)
    model.fit(rated, show_progress=False)
    return model.user_factors, model.item_factors


def tables(case: str, seed: int) -> list[pd.DataFrame]:
    return [
        pd.read_parquet(case_folder(case, seed) / f"{part}.parquet")
        for part in ("observed", "truth")
    ]


@cache
def tuned_peers(spark: SparkSession, case: str) -> dict[str, Peer]:
    """Tune on an inner split of seed 0. Confidences are set relative to the mean value."""
    observed = tables(case, 0)[0]
    is_validation = np.random.default_rng(0).random(len(observed)) < 0.1
    typical = observed["rating"].mean()
    grids = {
        "MLlib, tuned": [
            partial(mllib, spark, {"rank": rank, "regParam": ridge, "alpha": confidence / typical})
            for rank, ridge, confidence in product((10, 32), (0.03, 0.3), (3, 15))
        ],
        "EASE, tuned": [partial(ease, {"ridge": ridge}) for ridge in (30, 100, 300, 1_000)],
        "implicit, tuned": [
            partial(
                implicit_library,
                {"factors": rank, "regularization": ridge, "alpha": confidence / typical},
            )
            for rank, ridge, confidence in product((32, 64), (10, 40), (4, 15))
            if find_spec("implicit")
        ],
    }

    def on_inner_split(peer: Peer) -> float:
        # A sample of the users keeps the ranking brief.
        validation = observed[is_validation]
        validation = validation[
            validation["user"].isin(validation["user"].drop_duplicates()[:3_000])
        ]
        return peer_figures(peer, observed[~is_validation], validation, LEAST_HIT[case])["NDCG"]

    tuned = {name: max(grid, key=on_inner_split) for name, grid in grids.items() if grid}
    print(case, {name: one.args[-1] for name, one in tuned.items()}, flush=True)
    return {"most popular": most_popular, "MLlib, defaults": partial(mllib, spark, {})} | tuned


def peers(spark: SparkSession, case: str, seed: int) -> dict:
    return {
        f"{name}: {figure}": value
        for name, peer in tuned_peers(spark, case).items()
        for figure, value in peer_figures(peer, *tables(case, seed), LEAST_HIT[case]).items()
    }


def ours(params: dict, rank_by: str, spark: SparkSession, case: str, seed: int) -> dict:
    observed, truth = tables(case, seed)
    truth = truth[truth["user"].isin(observed["user"])]
    estimator = ConformalMatrixCompletion(seed=seed, **params)
    ratings = read_case(spark, case, seed)[0]
    fit_seconds, model = timed(partial(estimator.fit, ratings))
    seconds, lists = timed(lambda: to_table(model.recommendForAllUsers(K, rank_by)).to_pandas())
    one_seconds = timed(
        lambda: model.recommendForUserSubset(truth["user"].iloc[:1], K, rank_by).collect()
    )[0]
    figures, summary = judged(lists, observed, truth, LEAST_HIT[case]), model.summary
    figures |= {
        "all lists / fit": seconds / fit_seconds,
        "one list / fit": one_seconds / fit_seconds,
    }
    if "lower" not in lists:
        return figures
    rated, (low, high) = lists.merge(truth), summary["training_range"]
    return figures | {
        "rated cells covered": rated["rating"].between(rated["lower"], rated["upper"]).mean(),
        "unbounded": np.isinf(lists["upper"]).mean(),
        "spanning": ((lists["lower"] <= low) & (lists["upper"] >= high)).mean(),
        "calibrated for": summary["top_k"]["calibrated_for"],
        "effective size": summary["top_k"]["effective_size"],
        "ordinary effective size": summary["diagnostics"]["effective_sample_size"],
    }


METHODS = {
    "liked": partial(ours, {}, "liked"),
    "prediction": partial(ours, {}, "prediction"),
    "implicit": partial(ours, {"implicitPrefs": True}, "prediction"),
    "peers": peers,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=LEAST_HIT, default=list(LEAST_HIT))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=5)
    arguments, spark = parser.parse_args(), start_spark()
    logging.getLogger("cmc_spark").setLevel(logging.ERROR)
    for case, method in product(available(arguments.cases), arguments.methods):
        rows = pd.DataFrame([METHODS[method](spark, case, seed) for seed in range(arguments.seeds)])
        print(
            f"{case}, {method}: {rows.mean().round(4).to_dict()}; seed 0: "
            f"{rows.iloc[0].round(4).to_dict()}",
            flush=True,
        )


if __name__ == "__main__":
    main()

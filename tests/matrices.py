"""Generated matrices, and ways to compare results."""

import numpy as np
import pandas as pd
from scipy.special import expit

from cmc_spark.local.fitting import fit_local
from cmc_spark.matrix.block import pack
from cmc_spark.matrix.collection import LocalBlocks
from cmc_spark.matrix.records import Entries
from cmc_spark.matrix.statistics import local_statistics
from cmc_spark.options.settings import Settings

PLAIN_ALS = {"solver": "native", "rank": 3, "regParam": 0.05}
PLAIN_ALS_FLAGS = ("--solver", "native", "--rank", "3", "--reg-param", "0.05")


def low_rank(rng, shape=(120, 60), noise=0.3, rank=3):
    left, right = (rng.normal(size=(size, rank)) for size in shape)
    return 3 + 0.6 * left @ right.T + noise * rng.normal(size=shape)


def skewed_probabilities(rng, shape):
    return expit(0.5 * rng.normal(size=(shape[0], 1)) + 0.5 * rng.normal(size=shape[1]))


def as_table(matrix, mask):
    user, item = np.nonzero(mask)
    return pd.DataFrame({"user": user, "item": item, "rating": matrix[mask]})


def ratings_table(seed=0, shape=(120, 60)):
    rng = np.random.default_rng(seed)
    matrix = low_rank(rng, shape).round(4)
    mask = rng.random(shape) < skewed_probabilities(rng, shape)
    return as_table(matrix, mask), as_table(matrix, ~mask)


def fit_masked(matrix, mask, probability=None, **options):
    settings = Settings(**{"solver": "native", "rank": 3, "reg_param": 0.05} | options)
    model = fit_local(*np.nonzero(mask), matrix[mask], matrix.shape, settings, probability)
    return model, settings


def training_blocks(matrix, mask):
    """Every masked entry as training data; also each packed row's place in the matrix."""
    row, column = np.nonzero(mask)
    entries = Entries(row, column, matrix[mask])
    block = pack(entries, {"id": np.arange(len(mask))}, mask.shape[1])
    return LocalBlocks([block]), local_statistics(block), block


def brute_quantile(scores, weights, test_weight, level, sensitivity=1):
    """The smallest score at which below / (below + sensitivity x above) reaches the level."""
    for candidate in sorted(set(scores)):
        below = sum(w for s, w in zip(scores, weights, strict=True) if s <= candidate)
        above = sum(weights) - below + test_weight
        if below and below >= level * (below + sensitivity * above):
            return candidate
    return np.inf


def frame_of(spark, table):
    return spark.createDataFrame(table.astype(object).to_numpy().tolist(), list(table.columns))


def in_order(result):
    """A Spark or pandas table, sorted by its first two columns."""
    if not isinstance(result, pd.DataFrame):
        result = pd.DataFrame([tuple(row) for row in result.collect()], columns=result.columns)
    return result.sort_values(list(result.columns[:2])).reset_index(drop=True)


def assert_same(first, second, tolerance=1e-7, what="The table"):
    pd.testing.assert_frame_equal(
        in_order(first),
        in_order(second),
        check_dtype=False,
        rtol=tolerance,
        atol=tolerance,
        obj=what,
    )


def sequels(n_users, n_items, seed=0):
    """Ratings in which whoever has an even item mostly has the next, which factors cannot hold."""
    rng = np.random.default_rng(seed)
    first = rng.random((n_users, n_items // 2)) < rng.uniform(0.03, 0.2, n_items // 2)
    mask = np.repeat(first, 2, axis=1) & (rng.random((n_users, n_items)) < 0.85)
    return as_table(low_rank(rng, mask.shape, rank=1).round(4), mask)


DAY, FIRST_DAY = 86_400, 1_700_000_000


def timed_ratings(shape=(300, 120), days=30, seed=0):
    """Ratings with times. Each item is in fashion for a few days, and some ids come late."""
    rng = np.random.default_rng(seed)
    table = as_table(low_rank(rng, shape).round(4), rng.random(shape) < 0.4)
    peak = rng.uniform(0, days, shape[1])[table["item"]]
    day = np.where(
        rng.random(len(table)) < 0.7, rng.normal(peak, 1.5), rng.uniform(0, days, len(table))
    )
    is_late = (table["user"] >= shape[0] - 5) | (table["item"] >= shape[1] - 3)
    day = np.where(is_late, rng.uniform(days - 3, days, len(table)), day)
    table = table.assign(timestamp=(FIRST_DAY + DAY * day).astype(int))
    return table[(day > 0) & (day < days)].sort_values("timestamp", ignore_index=True)


def between_days(table, start, end):
    return table[(table["timestamp"] - FIRST_DAY).between(start * DAY, end * DAY, "left")]

"""Write a test case: observed.parquet to fit on, truth.parquet to judge the intervals on.

    make_case.py NAME OUT_DIR [--seed N]

Both files have the columns user, item, rating. The real cases read CMC_SPARK_DATA.
"""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
Case = tuple[Entries, Entries]


class NoDataError(Exception):
    """A real case was asked for, and its public data set is not there."""


def data_file(name: str) -> Path:
    path = Path(os.environ.get("CMC_SPARK_DATA", "data"), name)
    if not path.exists():
        raise NoDataError(f"{path} is not there. See docs/benchmarks.md, and set CMC_SPARK_DATA.")
    return path


def sigmoid(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))


def select(matrix: np.ndarray, mask: np.ndarray) -> Entries:
    return *np.nonzero(mask), matrix[mask]


def observe(matrix: np.ndarray, p: float | np.ndarray, rng: np.random.Generator) -> Case:
    seen = rng.random(matrix.shape) < p
    return select(matrix, seen), select(matrix, ~seen)


def hold_out(entries: Entries, share: float, rng: np.random.Generator) -> Case:
    held = rng.random(len(entries[0])) < share
    users, items, ratings = entries
    return (users[~held], items[~held], ratings[~held]), (users[held], items[held], ratings[held])


def signal(rng: np.random.Generator, coherent: bool = False) -> np.ndarray:
    """The paper's 500 x 500 rank-8 matrix, whose entries have mean magnitude 2."""
    draw = partial(rng.standard_t, 1.2) if coherent else rng.standard_normal
    left, right = (np.linalg.qr(draw((500, 8)))[0] for _ in range(2))
    matrix = left @ right.T
    return matrix * 2 / np.abs(matrix).mean()


def homogeneous(rng: np.random.Generator, p: float = 0.8, coherent: bool = False) -> Case:
    return observe(signal(rng, coherent) + rng.standard_normal((500, 500)), p, rng)


def heavy_tail(rng: np.random.Generator) -> Case:
    return observe(signal(rng) + 0.2 * rng.standard_t(1.2, (500, 500)), 0.8, rng)


def k5_adversarial(rng: np.random.Generator) -> Case:
    p = sigmoid(rng.uniform(0, 1, (500, 5)) @ rng.uniform(-0.5, 0.5, (5, 500)))
    return observe(signal(rng) + rng.normal(0, 0.5 / p), p, rng)


def temperatures() -> np.ndarray:
    path = data_file("weather/temperatures.csv")
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 366))


def weather_uniform(rng: np.random.Generator) -> Case:
    return observe(temperatures(), 0.8, rng)


def weather_skewed(rng: np.random.Generator) -> Case:
    """Stations and days report at very different rates, unrelated to the weather."""
    logit = -2 + rng.standard_normal((1400, 1)) + rng.standard_normal(365)
    return observe(temperatures(), sigmoid(logit), rng)


def weather_adversarial(rng: np.random.Generator) -> Case:
    """The hardest entries, volatile stations in winter, are the least reported."""
    matrix = temperatures()
    spread = matrix.std(axis=1, keepdims=True)
    winter = np.cos(2 * np.pi * (np.arange(365) - 15) / 365)
    logit = -2 - (spread - spread.mean()) / spread.std() - 1.2 * winter
    return observe(matrix, sigmoid(logit), rng)


def coat(_: np.random.Generator) -> Case:
    """Ratings that users chose to give, judged on coats assigned to them at random."""
    chosen, assigned = (np.loadtxt(data_file(f"coat/{part}.ascii")) for part in ("train", "test"))
    return select(chosen, chosen > 0), select(assigned, (assigned > 0) & (chosen == 0))


def real_ratings(rng: np.random.Generator, path: str) -> Case:
    """The truth is a tenth of the observed ratings, so it is no sample of the missing ones."""
    table = np.loadtxt(data_file(path), delimiter=",", skiprows=1)
    return hold_out((table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]), 0.1, rng)


def ratings(rng: np.random.Generator, users: int, items: int, draws: int) -> Case:
    """A rank-8 rating matrix with log-normal user activity and item popularity, for timing."""
    activity, popularity = rng.lognormal(0, 1, users), rng.lognormal(0, 1.5, items)
    user = rng.choice(users, draws, p=activity / activity.sum())
    item = rng.choice(items, draws, p=popularity / popularity.sum())
    cells = np.sort(user * items + item)
    cells = cells[np.diff(cells, prepend=-1) > 0]  # np.unique is far slower at this size
    user, item = np.divmod(rng.permutation(cells), items)
    rating = rng.normal(3.5, 0.7, len(user))
    for _ in range(8):
        rating += 0.25 * rng.standard_normal(users)[user] * rng.standard_normal(items)[item]
    return hold_out((user, item, rating), 0.01, rng)


def labelled_matrix(path: str) -> np.ndarray:
    return np.genfromtxt(data_file(path), delimiter=",", skip_header=1)[:, 1:]


def known_cells(rng: np.random.Generator, path: str, share: float) -> Case:
    """The truth is a share of a table's known cells."""
    matrix = labelled_matrix(path)
    return hold_out(select(matrix, ~np.isnan(matrix)), share, rng)


def jester(rng: np.random.Generator, base: float, spread: float, pull: float = 0) -> Case:
    """The 1,473 users who rated every joke, so that each missing cell has a real truth."""
    matrix = labelled_matrix("jester/ratings.csv")
    matrix = matrix[~np.isnan(matrix).any(axis=1)]
    rates = rng.standard_normal((len(matrix), 1)) + rng.standard_normal(100)
    return observe(matrix, sigmoid(base + spread * rates + pull * matrix), rng)


def jester_skewed(rng: np.random.Generator) -> Case:
    return jester(rng, base=-1.5, spread=1)


def weather_frozen(rng: np.random.Generator) -> Case:
    """The colder it is, the likelier a sensor is to fail."""
    matrix = temperatures()[::3]
    return observe(matrix, sigmoid(1 + 2.5 * (matrix - matrix.mean()) / matrix.std()), rng)


def loved(rng: np.random.Generator) -> Case:
    """Five stars are given twenty times as readily as two, at uneven rates by user and item."""
    shape = 4_000, 500
    matrix = stars(rng, *shape, mean=2.4)(*np.indices(shape).reshape(2, -1)).reshape(shape)
    rates = np.exp(0.7 * (rng.standard_normal((shape[0], 1)) + rng.standard_normal(shape[1])))
    by_stars = np.array([0.014, 0.011, 0.027, 0.063, 0.225])[matrix.astype(int) - 1]
    observed, missing = observe(matrix, (by_stars * rates).clip(max=0.95), rng)
    return observed, hold_out(missing, 0.05, rng)[1]


def leanings(rng: np.random.Generator, users: int, items: int) -> np.ndarray:
    fit = 0.7 * rng.standard_normal((users, 2)) @ rng.standard_normal((2, items))
    return fit + rng.normal(0, 0.5, (users, 1)) + rng.normal(0, 0.5, items)


def likes(rng: np.random.Generator) -> Case:
    """Zeros and ones, of which 95% are zeros."""
    matrix = rng.random((3_000, 500)) < sigmoid(2 * leanings(rng, 3_000, 500) - 5)
    observed, missing = observe(matrix.astype(float), 0.02, rng)
    return observed, hold_out(missing, 0.1, rng)[1]


def five_stars(rng: np.random.Generator) -> Case:
    """Nine ratings in ten are fives."""
    liking = 6.5 + leanings(rng, 300, 120) + rng.standard_normal((300, 120))
    return observe(liking.round().clip(1, 5), 0.2, rng)


def rank_three(rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((300, 3)) @ rng.standard_normal((3, 200)) / np.sqrt(3)


def threes(rng: np.random.Generator) -> Case:
    """85% of the ratings are in the middle of the scale."""
    return observe((3 + 0.3 * rank_three(rng) + rng.normal(0, 0.2, (300, 200))).round(), 0.3, rng)


def typos(rng: np.random.Generator) -> Case:
    """One value in 2,000 is wrong by thousands."""
    matrix = 3 + rank_three(rng) + rng.normal(0, 0.3, (300, 200))
    is_wrong = rng.random(matrix.shape) < 5e-4
    return observe(np.where(is_wrong, rng.uniform(5_000, 10_000, matrix.shape), matrix), 0.3, rng)


def large_biases(rng: np.random.Generator) -> Case:
    """Rows and columns differ by a hundred times as much as the factors explain."""
    biases = rng.normal(0, 70, (300, 1)) + rng.normal(0, 70, 200)
    return observe(biases + rank_three(rng) + rng.normal(0, 0.1, (300, 200)), 0.3, rng)


def stars(
    rng: np.random.Generator, users: int, items: int, mean: float = 3.6
) -> Callable[..., np.ndarray]:
    """One to five stars for any cells: generosity, quality, six tastes and noise."""
    generosity, quality = 0.4 * rng.standard_normal(users), 0.4 * rng.standard_normal(items)
    tastes, traits = rng.standard_normal((users, 6)), rng.standard_normal((items, 6))

    def rate(user: np.ndarray, item: np.ndarray) -> np.ndarray:
        fit = 0.2 * np.einsum("ij,ij->i", tastes[user], traits[item])
        liking = mean + generosity[user] + quality[item] + fit + rng.normal(0, 0.7, len(user))
        return liking.round().clip(1, 5)

    return rate


def tastes(rng: np.random.Generator) -> Case:
    """Stars at 3% density, with every missing cell's truth, so that a top k can be judged."""
    shape = 4_000, 1_000
    matrix = stars(rng, *shape)(*np.indices(shape).reshape(2, -1)).reshape(shape)
    logit = -4.3 + rng.standard_normal((shape[0], 1)) + 1.3 * rng.standard_normal(shape[1])
    return observe(matrix, sigmoid(logit), rng)


def fans(rng: np.random.Generator) -> Case:
    """Half of the users rate little but what they love. The truth is a sample of missing cells."""
    shape = 4_000, 500
    matrix = stars(rng, *shape, mean=2.2)(*np.indices(shape).reshape(2, -1)).reshape(shape)
    pull = np.where(rng.random((shape[0], 1)) < 0.5, 1.2, 0.1)
    logit = -3.2 + 0.5 * rng.standard_normal(shape[1]) + pull * (matrix - 3)
    observed, missing = observe(matrix, sigmoid(logit), rng)
    return observed, hold_out(missing, 0.025, rng)[1]


def choices(rng: np.random.Generator, users: int, items: int, density: float) -> Case:
    """Stars from people who mostly rate what suits their tastes, so who rates what has low rank.

    The truth is every missing cell of the first 4,000 users.
    """
    tastes, traits = rng.standard_normal((users, 6)), rng.standard_normal((items, 6))
    popularity, quality = 1.2 * rng.standard_normal(items), 0.4 * rng.standard_normal(items)
    parts = []
    for first in range(0, users, 4_000):
        fit = tastes[first : first + 4_000] @ traits.T
        activity, generosity = rng.standard_normal((2, len(fit), 1))
        p = sigmoid(np.log(density) - 1.7 + 0.8 * activity + popularity + 0.6 * fit)
        liking = 3.3 + 0.4 * generosity + quality + 0.15 * fit + rng.normal(0, 0.7, fit.shape)
        matrix, seen = liking.round().clip(1, 5), rng.random(fit.shape) < p
        user, item, rating = select(matrix, seen)
        parts.append((user + first, item, rating))
        if not first:
            truth = select(matrix, ~seen)
    user, item, rating = map(np.concatenate, zip(*parts, strict=True))
    order = rng.permutation(len(user))
    return (user[order], item[order], rating[order]), truth


def long_tail(rng: np.random.Generator, users: int, items: int, draws: int) -> Case:
    """Like a shop's reviews: both sides are long, and most ids have a few ratings.

    The truth is a uniform sample of the missing cells among the ids that have a rating.
    """
    activity, popularity = rng.lognormal(0, 1, users), rng.lognormal(0, 1.5, items)
    cells = rng.choice(users, draws, p=activity / activity.sum()) * items
    cells = np.sort(cells + rng.choice(items, draws, p=popularity / popularity.sum()))
    cells = cells[np.diff(cells, prepend=-1) > 0]
    user, item = np.divmod(rng.permutation(cells), items)
    asked = [rng.choice(np.flatnonzero(np.bincount(side)), 200_000) for side in (user, item)]
    asked = np.unique(asked[0] * items + asked[1])
    asked = asked[cells.take(np.searchsorted(cells, asked), mode="clip") != asked]
    rate, missing = stars(rng, users, items), np.divmod(asked, items)
    return (user, item, rate(user, item)), (*missing, rate(*missing))


CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    "gaussian": homogeneous,
    "sparse": partial(homogeneous, p=0.2),
    "heavy_tail": heavy_tail,
    "coherent": partial(homogeneous, coherent=True),
    "k5_adversarial": k5_adversarial,
    "weather_uniform": weather_uniform,
    "weather_skewed": weather_skewed,
    "weather_adversarial": weather_adversarial,
    "weather_frozen": weather_frozen,
    "coat": coat,
    "movielens": partial(real_ratings, path="movielens-small/ratings.csv"),
    "lectures": partial(real_ratings, path="lectures/ratings.csv"),
    "anime": partial(real_ratings, path="anime/ratings.csv.gz"),
    "books": partial(real_ratings, path="books/ratings.csv.gz"),
    "tweets": partial(real_ratings, path="tweets/ratings.csv.gz"),
    "plays": partial(real_ratings, path="lastfm/plays.csv.gz"),
    "jester": partial(known_cells, path="jester/ratings.csv", share=0.1),
    "jester_skewed": jester_skewed,
    "jester_chosen": partial(jester, base=-2, spread=0.7, pull=0.15),
    "wine": partial(known_cells, path="wine/measurements.csv", share=0.2),
    "gdp": partial(known_cells, path="gdp/billions.csv", share=0.2),
    "likes": likes,
    "five_stars": five_stars,
    "threes": threes,
    "typos": typos,
    "large_biases": large_biases,
    "tastes": tastes,
    "fans": fans,
    "loved": loved,
    "choices": partial(choices, users=4_000, items=1_000, density=0.03),
    "choices_10m": partial(choices, users=70_000, items=10_000, density=0.012),
    "long_tail": partial(long_tail, users=120_000, items=60_000, draws=500_000),
    "long_tail_5m": partial(long_tail, users=1_200_000, items=600_000, draws=5_000_000),
    "factored_5m": partial(long_tail, users=120_000, items=120_000, draws=5_000_000),
    "faint_5m": partial(long_tail, users=300_000, items=150_000, draws=5_000_000),
    "long_tail_40m": partial(long_tail, users=10_000_000, items=5_000_000, draws=40_000_000),
    "ratings_10m": partial(ratings, users=70_000, items=10_000, draws=11_500_000),
    "ratings_100m": partial(ratings, users=700_000, items=20_000, draws=110_000_000),
}


def write(case: Case, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, (user, item, rating) in zip(("observed", "truth"), case, strict=True):
        table = pa.table({"user": user.astype("i4"), "item": item.astype("i4"), "rating": rating})
        pq.write_table(table, folder / f"{name}.parquet")


def main() -> None:
    parser = argparse.ArgumentParser(description="Write observed.parquet and truth.parquet.")
    parser.add_argument("name", choices=CASES)
    parser.add_argument("out_dir", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    try:
        write(CASES[args.name](np.random.default_rng(args.seed)), args.out_dir)
    except NoDataError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()

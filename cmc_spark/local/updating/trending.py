"""Evaluating the lists on a period's ratings beside trending items, and tuning them by that."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby, pairwise, product, starmap
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.diagnostics import metrics
from cmc_spark.local.fit import Fit
from cmc_spark.local.lists.intervals import EVALUATED_LENGTH, good_rating
from cmc_spark.local.lists.relevance import Criterion
from cmc_spark.local.tables import Tables
from cmc_spark.matrix.arrow import hashed
from cmc_spark.matrix.cells import Grid, Parameters, select
from cmc_spark.matrix.records import Array, Ratings
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.interest.blend import SIGNIFICANT_Z
from cmc_spark.solvers.interest.models import Interest
from cmc_spark.solvers.interest.trend import Trend

# Lists are evaluated among the items that lead by their counts, for a sample of the users.
LEADING_ITEMS, EVALUATED_USERS = 2_000, 2_000
# Tomorrow's picks may follow popularity more than a random rating's did.
POPULARITY_BOOSTS = (1, 4, 16, 64)
# The share of the evidence that each further period leaves.
MEMORY = 0.8


class Mix(NamedTuple):
    """How an `Interest` weighs its parts."""

    factor_share: float
    trend: Trend | None
    count_weight: float


def prominence(timeline: Timeline, item: Callable[[str], Array]) -> Array:
    return item("count") + sum(fading.counts(item) for fading in timeline.fadings)


def _mixes(timeline: Timeline) -> list[Mix]:
    """Return the mixes to choose from. The first is the interest as it was fitted."""
    share, weight = timeline.factor_share, timeline.count_weight
    if not timeline.fadings:
        return [Mix(share, None, weight)]
    # The factors learn from arrivals and the neighbours' weights do not, so they may deserve more.
    shares = dict.fromkeys((share, (1 + share) / 2))
    trends = [None, *starmap(Trend, pairwise(timeline.fadings))]
    weights = [boost * weight for boost in POPULARITY_BOOSTS]
    return list(starmap(Mix, product(shares, trends, weights)))


def _chosen(timeline: Timeline) -> int:
    """Return the mix whose gain over the first has the highest lower confidence bound."""
    bounds = [gain - SIGNIFICANT_Z * squares**0.5 for gain, squares in timeline.leads]
    return int(np.argmax(bounds or [0]))


def with_chosen_mix(fit: Fit) -> Fit:
    timeline, interest = cast(Timeline, fit.timeline), fit.predictor.interest
    if interest is None:
        return fit
    interest = replace(interest, **_mixes(timeline)[_chosen(timeline)]._asdict())
    return replace(fit, predictor=replace(fit.predictor, interest=interest))


def _ndcg(relevance: Array, is_hit: Array, possible: Array) -> Array:
    size = min(EVALUATED_LENGTH, relevance.shape[1])
    best = np.argpartition(relevance, -size, axis=1)[:, -size:]
    best = np.take_along_axis(best, np.argsort(-np.take_along_axis(relevance, best, 1), axis=1), 1)
    user, place = np.nonzero(np.take_along_axis(is_hit, best, 1))
    return metrics.ndcg(user, place + 1, possible, EVALUATED_LENGTH)


def _relevances(
    fit: Fit, users: Parameters, items: Parameters, settings: Settings
) -> Iterator[Array]:
    """Yield the relevance under each mix, as users by items."""
    interest, grid = cast(Interest, fit.predictor.interest), Grid(users, items)
    liking = np.ones((1, 1), np.float32)
    if settings.plan.has_ratings:
        criterion = Criterion(fit.predictor, settings, "liked", "user")
        forecast = fit.predictor.forecast(grid, with_interest=False)
        liking = criterion.liking(forecast).astype(np.float32)
    for share, mixes in groupby(_mixes(cast(Timeline, fit.timeline)), lambda mix: mix.factor_share):
        own = replace(interest, **Mix(share, None, 0.0)._asdict()).of(grid).astype(np.float32)
        for mix in mixes:
            relevance = (own + (mix.count_weight * items["count"]).astype(np.float32)) * liking
            yield relevance * np.float32(mix.trend.of(items.__getitem__) if mix.trend else 1)


def evaluated_lists(
    fit: Fit, tables: Tables, entries: Ratings, settings: Settings
) -> tuple[Timeline, dict]:
    """Return the timeline with this period's evidence, and our NDCG and the baseline's."""
    timeline = cast(Timeline, fit.timeline)
    of_users, of_items = tables.users.parameters, tables.items.parameters
    hits = entries[
        (entries.value >= good_rating(fit, settings)) & (of_users["count"][entries.user] > 0)
    ]
    users = np.unique(hits.user)
    users = users[np.argsort(hashed(tables.users.ids.take(users)))[:EVALUATED_USERS]]
    if not len(users) or fit.predictor.interest is None:
        return timeline, {"users": 0, "ndcg": None, "chart_ndcg": None}
    leading = np.argsort(-prominence(timeline, of_items.__getitem__), kind="stable")[:LEADING_ITEMS]
    leading = leading[of_items["count"][leading] > 0]
    items, user = select(of_items, leading), pd.Index(users).get_indexer(hits.user)
    item = pd.Index(leading).get_indexer(hits.item[user >= 0])
    possible = np.bincount(user[user >= 0])
    is_hit = np.zeros((len(users), len(leading)), bool)
    is_open = np.ones((len(users), len(leading)), np.float32)
    is_hit[user[user >= 0][item >= 0], item[item >= 0]] = True
    rated = tables.cells_of(tables.rated, "user", users)
    place = pd.Index(leading).get_indexer(rated.item)
    is_open[rated.user[place >= 0], place[place >= 0]] = 0
    relevances = _relevances(fit, select(of_users, users), items, settings)
    gains = [_ndcg(is_open * relevance, is_hit, possible) for relevance in relevances]
    counts = [items["count"], *(fading.counts(items.__getitem__) for fading in timeline.fadings)]
    baselines = np.array(
        [_ndcg(is_open * count.astype(np.float32), is_hit, possible).sum() for count in counts]
    )
    differences = np.array(gains) - gains[0]
    baseline_sums = MEMORY * np.array(timeline.chart_gains or 0.0) + baselines
    sums = np.column_stack([differences.sum(axis=1), np.square(differences).sum(axis=1)])
    sums += np.array(timeline.leads or 0.0) * [MEMORY, MEMORY**2]
    figures = {
        "users": len(users),
        "ndcg": float(gains[_chosen(timeline)].mean()),
        # The trending baseline takes its best half-life, this period included.
        "chart_ndcg": float(baselines[baseline_sums.argmax()] / len(users)),
    }
    return replace(timeline, leads=sums.tolist(), chart_gains=baseline_sums.tolist()), figures

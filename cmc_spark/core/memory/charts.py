"""Judging the lists on a period's ratings beside charts, and choosing their mix by that."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby, pairwise, product, starmap
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from cmc_spark.core.interest.blend import SURE
from cmc_spark.core.interest.models import Interest
from cmc_spark.core.interest.trend import Trend
from cmc_spark.core.listing.intervals import JUDGED_LENGTH, good_rating
from cmc_spark.core.matrix.arrow import hashed
from cmc_spark.core.matrix.cells import Grid, Parameters, select
from cmc_spark.core.matrix.records import Array, Entries
from cmc_spark.core.memory.excerpt import Excerpt
from cmc_spark.core.ranking.relevance import Criterion
from cmc_spark.core.saving import FittedParts, Parts
from cmc_spark.core.settings import Settings
from cmc_spark.core.timeline import Timeline

# Lists are judged among the items that lead by their counts, for a sample of the users.
LEADING_ITEMS, JUDGED_USERS = 2_000, 2_000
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
    """Return the mix whose lead over the first is surely the largest."""
    return int(np.argmax([lead - SURE * squares**0.5 for lead, squares in timeline.leads] or [0]))


def with_chosen_mix(parts: Parts) -> Parts:
    timeline, interest = cast(Timeline, parts.timeline), parts.predictor.interest
    if interest is None:
        return parts
    interest = replace(interest, **_mixes(timeline)[_chosen(timeline)]._asdict())
    return replace(parts, predictor=replace(parts.predictor, interest=interest))


def _ndcg(relevance: Array, is_hit: Array, possible: Array) -> Array:
    size = min(JUDGED_LENGTH, relevance.shape[1])
    best = np.argpartition(relevance, -size, axis=1)[:, -size:]
    best = np.take_along_axis(best, np.argsort(-np.take_along_axis(relevance, best, 1), axis=1), 1)
    discount = 1 / np.log2(np.arange(JUDGED_LENGTH) + 2)
    ideal = np.cumsum(discount)[possible.clip(max=JUDGED_LENGTH) - 1]
    return np.take_along_axis(is_hit, best, 1) @ discount[:size] / ideal


def _relevances(
    parts: FittedParts, users: Parameters, items: Parameters, settings: Settings
) -> Iterator[Array]:
    """Yield the relevance under each mix, as users by items."""
    turn, interest = parts.orientation.to_matrix, cast(Interest, parts.predictor.interest)
    grid = Grid(*turn(users, items))

    def by_user(values: Array) -> Array:
        values = np.atleast_2d(values)
        return turn(values, values.T)[0].astype(np.float32, order="C")

    liking = np.ones((1, 1), np.float32)
    if settings.plan.has_ratings:
        criterion = Criterion(parts.predictor, settings, "liked", parts.orientation)
        liking = by_user(criterion.liking(parts.predictor.forecast(grid, with_interest=False)))
    for share, mixes in groupby(
        _mixes(cast(Timeline, parts.timeline)), lambda mix: mix.factor_share
    ):
        own = by_user(replace(interest, **Mix(share, None, 0.0)._asdict()).of(grid))
        for mix in mixes:
            relevance = (own + (mix.count_weight * items["count"]).astype(np.float32)) * liking
            yield relevance * np.float32(mix.trend.of(items.__getitem__) if mix.trend else 1)


def judged_lists(
    parts: FittedParts, excerpt: Excerpt, entries: Entries, settings: Settings
) -> tuple[Timeline, dict]:
    """Return the timeline with this period's evidence, and the NDCG of the lists and the chart."""
    timeline, (of_users, of_items) = (
        cast(Timeline, parts.timeline),
        (excerpt.sides[side].parameters for side in ("user", "item")),
    )
    hits = entries[
        (entries.value >= good_rating(parts, settings)) & (of_users["count"][entries.row] > 0)
    ]
    users = np.unique(hits.row)
    users = users[np.argsort(hashed(excerpt.sides["user"].ids.take(users)))[:JUDGED_USERS]]
    if not len(users) or parts.predictor.interest is None:
        return timeline, {"users": 0, "ndcg": None, "chart_ndcg": None}
    leading = np.argsort(-prominence(timeline, of_items.__getitem__), kind="stable")[:LEADING_ITEMS]
    leading = leading[of_items["count"][leading] > 0]
    items, user = select(of_items, leading), pd.Index(users).get_indexer(hits.row)
    item, possible = (
        pd.Index(leading).get_indexer(hits.column[user >= 0]),
        np.bincount(user[user >= 0]),
    )
    is_hit, is_open = (
        np.zeros((len(users), len(leading)), bool),
        np.ones((len(users), len(leading)), np.float32),
    )
    is_hit[user[user >= 0][item >= 0], item[item >= 0]] = True
    is_open[excerpt.rated_among(users, leading)] = 0
    relevances = _relevances(parts, select(of_users, users), items, settings)
    gains = [_ndcg(is_open * one, is_hit, possible) for one in relevances]
    counts = [items["count"], *(one.counts(items.__getitem__) for one in timeline.fadings)]
    charts = np.array(
        [_ndcg(is_open * one.astype(np.float32), is_hit, possible).sum() for one in counts]
    )
    leads, so_far = np.array(gains) - gains[0], np.array(timeline.chart_gains or 0.0)
    sums = np.column_stack([leads.sum(axis=1), np.square(leads).sum(axis=1)])
    sums += np.array(timeline.leads or 0.0) * [MEMORY, MEMORY**2]
    figures = {
        "users": len(users),
        "ndcg": float(gains[_chosen(timeline)].mean()),
        # The chart takes its best half-life, this period included.
        "chart_ndcg": float(
            charts[(chart_gains := MEMORY * so_far + charts).argmax()] / len(users)
        ),
    }
    return replace(timeline, leads=sums.tolist(), chart_gains=chart_gains.tolist()), figures

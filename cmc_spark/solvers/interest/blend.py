"""The validation of the neighbours: do lists with them hold more of the validation entries?"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import logsumexp

from cmc_spark.matrix.records import Array
from cmc_spark.matrix.validation import Trial, climbed
from cmc_spark.solvers.interest.check import sign_counts
from cmc_spark.solvers.interest.neighbours import Neighbours, as_matrix, history_of, shared_users
from cmc_spark.solvers.interest.sample import MaskSample

logger = logging.getLogger("cmc_spark")

# The inverse costs the cube of the places, so trials have fewer. A rarer item tells of no other.
TRIAL_PLACES, LEAST_COUNT = 1_500, 5
FIRST_RIDGE, RIDGE_STRIDE, RIDGE_STRIDES = 15.0, 4.0, 3
FACTOR_SHARES, POPULARITY_WEIGHTS = (0.1, 0.25, 0.5), (0.01, 0.1, 0.4, 1.6)
POWERS = np.linspace(1, 3, 9)
# An entry counts in a list of this length. It is ranked among so many of its user's most promising
# items by each extreme blend.
LIST_LENGTH, N_NEGATIVES = 20, 24
# The z-score of the users' mean gain at which the neighbours are kept.
SIGNIFICANT_Z = 2.0


@dataclass(frozen=True)
class Blend:
    """How the neighbours join the interest. `Interest` has the formula."""

    ridge: float
    factor_share: float
    popularity_weight: float
    power: float = 1.0


class _ValidationLists:
    """The sample's validation entries of its most rated items, beside their users' other items."""

    def __init__(self, sample: MaskSample, factors: tuple[Array, Array] | None) -> None:
        block, turn = sample.block, sample.orientation.from_matrix
        user_counts, counts = turn(*sign_counts(block, sample.least_sign))
        items = np.argsort(-counts, kind="stable")[:TRIAL_PLACES]
        items = items[counts[items] >= LEAST_COUNT]
        place = np.zeros(len(counts), int)
        place[items] = np.arange(1, len(items) + 1)
        user, item = turn(block.row(), block.column)
        is_sign, size = block.value > sample.least_sign, len(items)
        history = history_of(user[is_sign], place[item[is_sign]], len(user_counts), size)
        rated = as_matrix(history, size)
        held = block.calibration[block.calibration.value > sample.least_sign]
        user, item = turn(held.row, held.column)
        # As in NDCG, a user's entries together count no more than a perfect list of them.
        ideal = np.cumsum(1 / np.log2(np.arange(LIST_LENGTH) + 2))
        worth = 1 / ideal[np.bincount(user)[user].clip(max=LIST_LENGTH) - 1]
        is_placed = place[item] > 0
        users, self.user = np.unique(user[is_placed], return_inverse=True)
        self.place, self.worth = place[item[is_placed]], worth[is_placed]
        self.shared, self.rated = shared_users(rated), rated[users]
        n_users = max(np.count_nonzero(user_counts), 1)
        self.share = (np.append(0, counts[items]) / n_users).astype(np.float32)
        self.products = np.zeros(self.rated.shape, np.float32)
        if factors:
            self.products[:, 1:] = (
                factors[0][users].astype(np.float32) @ factors[1][items].T.astype(np.float32)
            ).clip(0)

    def leading(self, promises: Iterable[Array]) -> Array:
        """Return each user's leading places by each promise in turn, or 0 where none is left."""
        is_open, found = self.rated.toarray() == 0, []
        is_open[:, 0], size = False, min(N_NEGATIVES, is_open.shape[1])
        for promise in promises:
            leading = np.argpartition(np.where(is_open, promise, -1), -size, axis=1)[:, -size:]
            found.append(leading * np.take_along_axis(is_open, leading, axis=1))
            np.put_along_axis(is_open, leading, False, axis=1)
        return np.hstack(found)

    def negatives(self, leading: Array, item_item: Array) -> Array:
        """Return the item-item score, the product and the share of entries and negatives."""
        user, others = self.user[:, None], leading[self.user]
        place = np.column_stack([self.place, np.where(others == self.place[:, None], 0, others)])
        return np.stack(
            [item_item[user, place], self.products[user, place], self.share[place]], axis=2
        )

    def gains(self, interest: Array) -> Array:
        """Return each user's discounted gain, from its entries' and their negatives' interest."""
        # A tie counts half, or popularity alone would lose by its equal counts.
        ahead = (1 + np.sign(interest[:, 1:] - interest[:, :1])).sum(axis=1) / 2
        return np.bincount(self.user, self.worth * (ahead < LIST_LENGTH) / np.log2(ahead + 2))


def _weights(blend: Blend) -> Array:
    return np.array(
        [1 - blend.factor_share, blend.factor_share, blend.popularity_weight], np.float32
    )


def _trial(lists: _ValidationLists, ridge: float) -> Trial[Blend, Array]:
    """Return the best blend at this ridge, with its sampled negatives' interest."""
    neighbours = Neighbours.fitted(lists.shared, ridge)
    item_item = neighbours.item_item_grid(lists.rated, np.arange(len(lists.share)))
    low, high = (Blend(ridge, FACTOR_SHARES[end], POPULARITY_WEIGHTS[end]) for end in (0, -1))
    extremes = map(_weights, (low, replace(low, factor_share=high.factor_share), high))
    leading = lists.leading(
        a * item_item + b * lists.products + m * lists.share for a, b, m in extremes
    )
    negatives, trials = lists.negatives(leading, item_item), []
    for blend in (Blend(ridge, *shares) for shares in product(FACTOR_SHARES, POPULARITY_WEIGHTS)):
        interest = negatives @ _weights(blend)
        trials.append(Trial(blend, float(lists.gains(interest).mean()), interest))
    best = max(trials, key=lambda trial: trial.merit)
    logger.debug("neighbours, %s: gain %.4f", best.candidate, best.merit)
    return best


def _likeliest_power(interest: Array) -> float:
    """Return the power of the interest to which picks among the leading items are proportional."""
    is_leading = interest[:, 0] >= np.median(interest[:, 1:], axis=1)
    logs = np.log(interest[is_leading] + np.finfo(np.float32).tiny)
    logs[logs < np.median(logs[:, 1:], axis=1, keepdims=True)] = -np.inf
    fits = [(power * logs[:, 0] - logsumexp(power * logs, axis=1)).sum() for power in POWERS]
    return float(POWERS[np.argmax(fits)])


def choose_blend(
    sample: MaskSample, factors: tuple[Array, Array] | None, popularity_weight: float
) -> Blend | None:
    """Return the best blend, if it surely beats the users' and the items' factors alone."""
    lists = _ValidationLists(sample, factors)
    if min(lists.rated.shape) < N_NEGATIVES:
        return None
    best = climbed(
        _trial(lists, FIRST_RIDGE),
        lambda last: _trial(lists, RIDGE_STRIDE * last.ridge),
        RIDGE_STRIDES,
    )
    leading = lists.leading([lists.products + np.float32(popularity_weight) * lists.share])
    factors_alone = _weights(Blend(FIRST_RIDGE, 1.0, popularity_weight))
    plain = lists.negatives(leading, lists.products) @ factors_alone
    gains = lists.gains(best.found) - lists.gains(plain)
    error = gains.std() / len(gains) ** 0.5
    logger.debug("neighbours gain %.4f +- %.4f", gains.mean(), error)
    if gains.mean() <= SIGNIFICANT_Z * error:
        return None
    return replace(best.candidate, power=_likeliest_power(best.found))

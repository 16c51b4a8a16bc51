"""What an id's count says of its rate of being observed, by empirical Bayes.

An id with few ratings was partly unlucky, and one with many partly lucky, so counts overstate how
much rates differ. The rates' distribution is estimated without a form (Kiefer and Wolfowitz,
1956), from the ids that have a training rating: the others may not be known to exist.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, logsumexp

from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import CountHistogram

# Larger counts are pooled in classes 2% wide, which bounds the work on any matrix.
EXACT_COUNTS = 200
EM_STEPS = 300
GRID_SIZE = 150
# How far below the least observed logit the rates' distribution may reach.
GRID_REACH = 4.0


@dataclass(frozen=True)
class CountClasses:
    counts: Array
    sizes: Array

    @classmethod
    def pool(cls, ids: CountHistogram) -> "CountClasses":
        """Pool the ids that have a rating into classes of nearly equal counts."""
        counts, ids_with = ids.counts[ids.counts > 0], ids.sizes[ids.counts > 0]
        excess = np.log(np.maximum(counts, EXACT_COUNTS) / EXACT_COUNTS) / 0.02
        keys = np.minimum(counts, EXACT_COUNTS) + np.ceil(excess)
        member = np.unique(keys, return_inverse=True)[1]
        sizes = np.bincount(member, ids_with)
        return cls(np.bincount(member, ids_with * counts) / sizes, sizes)


@dataclass(frozen=True)
class OtherSide:
    """An id with logit t trains on a partner of class c with probability expit(t + logits[c])."""

    logits: Array
    sizes: Array

    def expected_count(self, own: Array) -> Array:
        return expit(own[:, None] + self.logits) @ self.sizes

    def log_chance_of_none(self, own: Array) -> Array:
        return -np.logaddexp(0, own[:, None] + self.logits) @ self.sizes

    def rate_of_unrated(self, n_unrated: int, n_rated_once: float) -> float:
        """Estimate an unrated id's rate from the number of ids rated once (Robbins, 1956)."""
        own = np.log(n_rated_once / (n_unrated + 1)) - logsumexp(self.logits, b=self.sizes)
        return float(self.expected_count(np.array([own]))[0])


def posterior_rates(classes: CountClasses, logits: Array, other: OtherSide) -> tuple[Array, float]:
    """Return the expected count of an id in each class, and of one whose count is 1.

    `logits` are the classes' own estimates. P(count n | t) is exp(n t) P(no rating | t), times a
    factor that is free of t (Rasch, 1960).
    """
    counts, reach = np.append(classes.counts, 1), (logits.min() - GRID_REACH, logits.max() + 0.1)

    def log_likelihood(own: Array) -> Array:
        none = other.log_chance_of_none(own)
        return counts[:, None] * own + none - np.log(-np.expm1(none))

    support = np.append(logits, np.linspace(*reach, GRID_SIZE))
    table = log_likelihood(support)
    peaks = table.max(axis=1)
    likelihood = np.exp(table - peaks[:, None])
    observed, share = likelihood[:-1], classes.sizes / classes.sizes.sum()
    mixture = np.full(len(support), 1 / len(support))
    for _ in range(EM_STEPS):
        mixture *= share / (observed @ mixture) @ observed
    equal = minimize_scalar(
        lambda own: -classes.sizes @ log_likelihood(np.array([own]))[:-1, 0], bounds=reach
    )
    # Rates are taken to differ only if that pays for two more parameters (Schwarz, 1978).
    gain = classes.sizes @ (peaks[:-1] + np.log(observed @ mixture)) + equal.fun
    if gain < np.log(classes.sizes.sum()) + 1:
        rate = float(other.expected_count(np.array([equal.x]))[0])
        return np.full(len(classes.counts), rate), rate
    # A trace of weight at every rate keeps a count that nobody has from borrowing a distant rate.
    joint = likelihood * (mixture + 1e-3 / (classes.sizes.sum() * len(support)))
    rates = joint @ other.expected_count(support) / joint.sum(axis=1)
    # Among ids that have a rating, a count of 1 is likeliest at a rate of 0: at boundless odds.
    rates = np.maximum(rates, counts / 2)
    return _partly_restored(classes, rates[:-1]), float(rates[-1])


def _partly_restored(classes: CountClasses, rates: Array) -> Array:
    """Move posterior means back towards the counts, as far as those can be trusted.

    Posterior means give each count class its right weight, but too little to the ids that truly are
    rare, whose ratings may be the hardest. Raw counts do the opposite. They are trusted as far as
    rates really differ, less their relative error of 1 / sqrt(count).
    """
    share, logs = classes.sizes / classes.sizes.sum(), np.log1p(classes.counts)
    logs -= share @ logs
    reliability = np.clip(share @ (logs * np.log1p(rates)) / (share @ logs**2 + 1e-12), 0, 1)
    restored = rates * (classes.counts / rates) ** (reliability * (1 - classes.counts**-0.5))
    return restored * (share @ rates) / (share @ restored)

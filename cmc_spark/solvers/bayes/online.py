"""Learning from further entries alone: each id's posterior so far is its prior."""

from dataclasses import replace

import numpy as np

from cmc_spark.matrix.block import Block, pack
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import Array, Entries
from cmc_spark.solvers.bayes.inference import inverses
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.moments import moments, triangle
from cmc_spark.solvers.bayes.posterior import MIN_VARIANCE, Posterior, Prior, predict

ALTERNATIONS = 3


def with_moved_prior(
    side: Posterior, prior: Prior, before: Parameters, after: Parameters
) -> Posterior:
    """Return the posteriors as if their priors had known the ids' new counts and interest."""
    unsure = np.minimum(side.variance / np.diag(prior.covariance), 1)
    moved = side.mean + unsure * (prior.mean(after) - prior.mean(before))
    fresh, is_new = prior.posterior(after), (before["count"] == 0)[:, None]
    return Posterior(
        np.where(is_new, fresh.mean, moved),
        np.where(is_new, fresh.variance, side.variance),
        side.precision,
    )


def _learned(
    fit: Bayes, own: Posterior, counts: Array, shape: float, other: Posterior, block: Block
) -> Posterior:
    """Return the block's rows' posteriors, given their counts before it."""
    width, ids = fit.rank + 1, block.rows["id"]
    mean, variance, level = own.mean.copy(), own.variance.copy(), own.precision.copy()
    place, diagonal = triangle(width + 1), np.arange(width)
    for run, sums in moments(
        block.row_segments(), fit.message(other), block.value, block.weight, np.float64
    ):
        at = ids[run]
        precision = fit.precision * fit.weight_of(own.precision[at])
        tightness, centre = 1 / own.variance[at].clip(MIN_VARIANCE), own.mean[at]
        gram, product = sums[:, place[:-1, :-1]], sums[:, place[-1, :-1]]
        systems = gram * precision[:, None, None]
        systems[:, diagonal, diagonal] += tightness
        covariance = inverses(systems.transpose(1, 2, 0).copy()).transpose(2, 0, 1)
        mean[at] = found = np.einsum(
            "nij,nj->ni", covariance, precision[:, None] * product + tightness * centre
        )
        variance[at] = covariance[:, diagonal, diagonal]
        second = covariance + found[:, :, None] * found[:, None]
        squares = sums[:, -1] - 2 * (found * product).sum(axis=1) + (gram * second).sum(axis=(1, 2))
        # The Gamma posterior of the id's own precision gains these entries.
        heard = 2 * shape + counts[at]
        level[at] = (1 + block.rows["count"][run] / heard) / (
            1 / own.precision[at] + fit.precision * squares.clip(0) / heard
        )
    return Posterior(mean, variance, level)


def learn(
    fit: Bayes, sides: list[Posterior], counts: list[Array], entries: Entries
) -> list[Posterior]:
    """Return the rows' and the columns' posteriors after these entries, alternating the two."""
    value = fit.standardise(entries.value)
    weight = np.ones(len(value)) if entries.weight is None else entries.weight / fit.mean_weight
    if fit.is_robust:
        mean, variance = predict(sides[0], sides[1], entries.row, entries.column)
        noise = 1 / (
            fit.precision * sides[0].precision[entries.row] * sides[1].precision[entries.column]
        )
        weight = (
            weight * (fit.freedom + 1) / (fit.freedom + (value - mean) ** 2 / (variance + noise))
        )
    ids, sizes = (entries.row, entries.column), [len(count) for count in counts]
    blocks = [
        pack(
            Entries(ids[own], ids[1 - own], value, weight=weight),
            {"id": np.arange(sizes[own])},
            sizes[1 - own],
        )
        for own in (0, 1)
    ]
    shapes, found = (fit.row_prior.shape, fit.column_prior.shape), list(sides)
    for _ in range(ALTERNATIONS):
        for own in (0, 1):
            found[own] = _learned(
                fit, sides[own], counts[own], shapes[own], found[1 - own], blocks[own]
            )
    return found


def revise(
    fit: Bayes, sides: list[Posterior], counts: list[Array], changes: Entries
) -> list[Posterior]:
    """Return the posteriors had some entries been higher by these values.

    The means are linear in the values. So the entries' precision is taken out, and they are learned
    again as their predictions plus the changes.
    """
    ids, without = (changes.row, changes.column), []
    given = (
        np.ones(len(changes.value)) if changes.weight is None else changes.weight / fit.mean_weight
    )
    weight = fit.precision * given
    for side, at in zip(sides, ids, strict=True):
        weight = weight * fit.weight_of(side.precision[at])
    for own, prior in enumerate((fit.row_prior, fit.column_prior)):
        other, tightness = sides[1 - own][ids[1 - own]], 1 / sides[own].variance.clip(MIN_VARIANCE)
        squares = other.mean**2 + other.variance
        squares[:, -1] = 1
        np.subtract.at(tightness, ids[own], weight[:, None] * squares)
        without.append(
            replace(sides[own], variance=1 / np.maximum(tightness, 1 / np.diag(prior.covariance)))
        )
    predicted = fit.centre + fit.spread * predict(sides[0], sides[1], *ids)[0]
    found = learn(fit, without, counts, replace(changes, value=predicted + changes.value))
    return [replace(side, mean=moved.mean) for side, moved in zip(sides, found, strict=True)]

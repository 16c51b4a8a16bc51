"""Inferring ids after the fit, by the step with which a sweep infers its rows.

A user whose ratings are all at hand starts from the shared prior. Any other id starts from its
stored posterior, which stands for its earlier ratings.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmc_spark.matrix.block import Block, pack
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.records import Array, Entries
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.posterior import MIN_VARIANCE, Posterior, Prior, predict

REWEIGHTINGS, ALTERNATIONS = 2, 3
# From the rows' and the columns' posteriors and counts, and some entries, to new posteriors.
Step = Callable[[Bayes, list[Posterior], list[Array], Entries], list[Posterior]]


def _certain(side: Posterior) -> Posterior:
    return replace(side, variance=np.zeros(side.variance.shape))


def unseen_rows(fit: Bayes, block: Block, rows: Posterior) -> Posterior:
    """Infer rows again that the columns have not learned from, and so have their own error for.

    A sweep would take that error for the row's noise, and add it once more as a variance. Here it
    weighs each rating down instead.
    """
    columns, row = fit.columns, block.row()
    certain = fit.against(_certain(columns), fit.row_prior)
    given = fit.mean_weight if block.weight is None else block.weight
    for _ in range(REWEIGHTINGS):
        error = predict(_certain(rows), columns, row, block.column)[1]
        precision = fit.noise_precision(rows, row, block.column) * given / fit.mean_weight
        rows = certain.fit_rows(replace(block, weight=given / (1 + error * precision))).posterior
    return rows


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


def _learned(fit: Bayes, stored: Posterior, counts: Array, block: Block) -> Posterior:
    """Return the posteriors of all of a block's rows, given those and their counts before it."""
    order = block.rows["id"]
    before = stored[order]
    priors = {"_prior_mean": before.mean, "_prior_variance": before.variance}
    rows = fit.infer_rows(
        replace(block, rows=block.rows | priors),
        block.value,
        block.weight,
        before.precision,
        adapts=False,
    )
    # The Gamma posterior of the id's own precision gains these entries.
    heard = 2 * fit.row_prior.shape + counts[order]
    squares = 1 / before.precision + fit.precision * rows.squares / heard
    precision = (1 + rows.counts / heard) / squares
    return replace(rows.posterior, precision=precision)[np.argsort(order)]


def _relative_weight(fit: Bayes, entries: Entries) -> Array:
    if entries.weight is None:
        return np.ones(len(entries.value))
    return entries.weight / fit.mean_weight


def learn(
    fit: Bayes, sides: list[Posterior], counts: list[Array], entries: Entries
) -> list[Posterior]:
    """Return the rows' and the columns' posteriors after these entries, alternating the two."""
    value, weight = fit.standardise(entries.value), _relative_weight(fit, entries)
    if fit.is_robust:
        mean, variance = predict(sides[0], sides[1], entries.row, entries.column)
        levels = sides[0].precision[entries.row] * sides[1].precision[entries.column]
        size = (value - mean) ** 2 / (variance + 1 / (fit.precision * levels))
        weight = weight * (fit.freedom + 1) / (fit.freedom + size)
    ids, sizes = (entries.row, entries.column), [len(count) for count in counts]
    blocks = [
        pack(
            Entries(ids[own], ids[1 - own], value, weight=weight),
            {"id": np.arange(sizes[own])},
            sizes[1 - own],
        )
        for own in (0, 1)
    ]
    priors, found = (fit.row_prior, fit.column_prior), list(sides)
    for _ in range(ALTERNATIONS):
        for own in (0, 1):
            facing = fit.against(found[1 - own], priors[own])
            found[own] = _learned(facing, sides[own], counts[own], blocks[own])
    return found


def revise(
    fit: Bayes, sides: list[Posterior], counts: list[Array], changes: Entries
) -> list[Posterior]:
    """Return the posteriors had some entries been higher by these values.

    The means are linear in the values. So the entries' precision is taken out, and they are learned
    again as their predictions plus the changes.
    """
    ids, without = (changes.row, changes.column), []
    weight = fit.precision * _relative_weight(fit, changes)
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

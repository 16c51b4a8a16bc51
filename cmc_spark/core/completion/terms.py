"""From a solved fit to the terms that cells are scored by. An id without ratings gets zeros."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmc_spark.core.completion.bayes.model import Bayes
from cmc_spark.core.completion.bayes.posterior import Posterior, mean_vectors, variance_vectors
from cmc_spark.core.factorization.model import Factorization
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.columns import Columns

# A block's rows' terms, given its columns'.
RowTerms = Callable[[Block, Terms], Terms]
MEAN_TERMS = ("factors", "bias")
VARIANCE_TERMS = ("uncertainty", "variance", "log_noise")


@dataclass(frozen=True)
class LowRankTerms:
    offset: float
    columns: Columns
    rows: RowTerms
    noise: float = 0.0  # this and the next are the variances of a cell with two unseen ids
    variance: float = 0.0


def least_squares_terms(fit: Factorization) -> LowRankTerms:
    def row_terms(block: Block, columns: Terms) -> Terms:
        rows = fit.at(columns).fit_rows(block)
        return {"factors": rows.factors * fit.spread, "bias": rows.bias * fit.spread}

    columns = fit.columns.map(
        lambda terms: {"factors": terms["_factors"], "bias": terms["_bias"] * fit.spread}
    )
    return LowRankTerms(fit.centre + fit.spread * fit.offset, columns, row_terms)


def bayes_terms(fit: Bayes) -> LowRankTerms:
    """x.y = (x - x0).(y - y0) + (x - x0).y0 + x0.(y - y0) + x0.y0, for unrated x0 and y0."""
    no_ratings = np.zeros(1)
    cold = {
        True: fit.row_prior.posterior(no_ratings),
        False: fit.column_prior.posterior(no_ratings),
    }
    parts = (
        (mean_vectors, fit.spread, MEAN_TERMS),
        (variance_vectors, fit.spread**2, VARIANCE_TERMS),
    )

    def terms_of(side: Posterior, is_rows: bool) -> Terms:
        terms = {"log_noise": -np.log(side.precision)}
        for vectors, unit, (vector, scalar, *_) in parts:
            excess = vectors(side, is_rows) - vectors(cold[is_rows], is_rows)
            terms[vector] = excess[:, :-2] * (unit if is_rows else 1.0)
            terms[scalar] = excess @ vectors(cold[not is_rows], not is_rows)[0] * unit
        return terms

    def of_cold(vectors: Callable[[Posterior, bool], Array]) -> float:
        return float(vectors(cold[True], True)[0] @ vectors(cold[False], False)[0])

    return LowRankTerms(
        offset=fit.centre + fit.spread * of_cold(mean_vectors),
        columns=fit.table.map(lambda columns: terms_of(fit.at(columns).columns, False)),
        rows=lambda block, columns: terms_of(fit.at(columns).fit_rows(block).posterior, True),
        noise=fit.spread**2 / fit.precision,
        variance=fit.spread**2 * of_cold(variance_vectors),
    )


def with_uncertainty(means: LowRankTerms, source: LowRankTerms) -> LowRankTerms:
    """One fit's predictions with another's variances."""
    return LowRankTerms(
        means.offset,
        source.columns.beside(means.columns),
        lambda *task: source.rows(*task) | means.rows(*task),
        source.noise,
        source.variance,
    )

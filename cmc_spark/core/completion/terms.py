"""From a solved fit to the terms that cells are scored by. An id without ratings gets zeros."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmc_spark.core.completion.bayes.model import Bayes
from cmc_spark.core.completion.bayes.posterior import Posterior, mean_vectors, variance_vectors
from cmc_spark.core.factorization.model import Factorization
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array, Terms

MEAN_TERMS = ("factors", "bias")
VARIANCE_TERMS = ("uncertainty", "variance", "log_noise")


@dataclass(frozen=True)
class LowRankTerms:
    offset: float
    columns: Terms
    rows: Callable[[Block], Terms]
    noise: float = 0.0  # this and the next are the variances of a cell with two unseen ids
    variance: float = 0.0


def least_squares_terms(fit: Factorization) -> LowRankTerms:
    def row_terms(block: Block) -> Terms:
        rows = fit.fit_rows(block)
        return {"factors": rows.factors * fit.spread, "bias": rows.bias * fit.spread}

    columns = {"factors": fit.factors, "bias": fit.bias * fit.spread}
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
        columns=terms_of(fit.columns, False),
        rows=lambda block: terms_of(fit.fit_rows(block).posterior, True),
        noise=fit.spread**2 / fit.precision,
        variance=fit.spread**2 * of_cold(variance_vectors),
    )


def with_uncertainty(means: LowRankTerms, source: LowRankTerms) -> LowRankTerms:
    """One fit's predictions with another's variances."""
    return LowRankTerms(
        means.offset,
        source.columns | means.columns,
        lambda block: source.rows(block) | means.rows(block),
        source.noise,
        source.variance,
    )

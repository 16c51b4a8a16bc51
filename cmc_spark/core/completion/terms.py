"""From a solved fit to the terms that cells are scored by. An id without ratings gets zeros."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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
    bayes: Bayes | None = None  # this and the next are where the terms came from
    least_squares: Factorization | None = None


def least_squares_terms(fit: Factorization) -> LowRankTerms:
    def row_terms(block: Block, columns: Terms) -> Terms:
        rows = fit.at(columns).fit_rows(block)
        return {"factors": rows.factors * fit.spread, "bias": rows.bias * fit.spread}

    columns = fit.columns.map(
        lambda terms: {"factors": terms["_factors"], "bias": terms["_bias"] * fit.spread}
    )
    return LowRankTerms(fit.centre + fit.spread * fit.offset, columns, row_terms, least_squares=fit)


@dataclass(frozen=True)
class BayesTerms:
    """x.y = (x - x0).(y - y0) + (x - x0).y0 + x0.(y - y0) + x0.y0, for unrated x0 and y0."""

    fit: Bayes

    def cold(self, is_rows: bool) -> Posterior:
        return (self.fit.row_prior if is_rows else self.fit.column_prior).posterior(np.zeros(1))

    def of_cold(self, vectors: Callable[[Posterior, bool], Array]) -> float:
        return float(vectors(self.cold(True), True)[0] @ vectors(self.cold(False), False)[0])

    def of(self, side: Posterior, is_rows: bool) -> Terms:
        terms = {"log_noise": -np.log(side.precision)}
        for vectors, unit, (vector, scalar, *_) in (
            (mean_vectors, self.fit.spread, MEAN_TERMS),
            (variance_vectors, self.fit.spread**2, VARIANCE_TERMS),
        ):
            excess = vectors(side, is_rows) - vectors(self.cold(is_rows), is_rows)
            terms[vector] = excess[:, :-2] * (unit if is_rows else 1.0)
            terms[scalar] = excess @ vectors(self.cold(not is_rows), not is_rows)[0] * unit
        return terms

    def posterior(self, terms: Terms, is_rows: bool) -> Posterior:
        """The inverse of `of`. A model that keeps no variances is taken to be certain."""
        spread, rank = self.fit.spread, self.fit.rank
        own, other = self.cold(is_rows), self.cold(not is_rows)
        factors, bias = (terms.get(f"source_{name}", terms[name]) for name in MEAN_TERMS)
        factors = factors / (spread if is_rows else 1.0)
        mean = own.mean + np.column_stack([factors, bias / spread - factors @ other.mean[0, :-1]])
        if "uncertainty" not in terms:
            return Posterior(mean, np.zeros(mean.shape), np.ones(len(mean)))
        excess = terms["uncertainty"] / (spread**2 if is_rows else 1.0)
        of_bias = (
            terms["variance"] / spread**2 - excess @ variance_vectors(other, not is_rows)[0, :-2]
        )
        of_factors = excess[:, :rank] if is_rows else excess[:, rank:]
        variance = own.variance + np.column_stack([of_factors, of_bias])
        return Posterior(mean, variance.clip(0), np.exp(-terms["log_noise"]))


def bayes_terms(fit: Bayes) -> LowRankTerms:
    terms = BayesTerms(fit)
    return LowRankTerms(
        offset=fit.centre + fit.spread * terms.of_cold(mean_vectors),
        columns=fit.table.map(lambda columns: terms.of(fit.at(columns).columns, False)),
        rows=lambda block, columns: terms.of(fit.at(columns).fit_rows(block).posterior, True),
        noise=fit.spread**2 / fit.precision,
        variance=fit.spread**2 * terms.of_cold(variance_vectors),
        bayes=fit,
    )


def as_source(terms: Terms) -> Terms:
    """The means that the variances belong to are kept too, since new users are inferred by them."""
    return terms | {f"source_{name}": terms[name] for name in MEAN_TERMS}


def with_uncertainty(means: LowRankTerms, source: LowRankTerms) -> LowRankTerms:
    """One fit's predictions with another's variances."""
    return replace(
        source,
        offset=means.offset,
        columns=source.columns.map(as_source).beside(means.columns),
        rows=lambda *task: as_source(source.rows(*task)) | means.rows(*task),
        least_squares=means.least_squares,
    )

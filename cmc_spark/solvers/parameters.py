"""From a solved fit to the parameters that cells are scored by. An unknown id gets zeros."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.columns import Columns
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.posterior import Posterior, mean_vectors, variance_vectors
from cmc_spark.solvers.factorization.model import Factorization

# A block's rows' parameters, given its columns'.
RowParameters = Callable[[Block, Parameters], Parameters]
MEAN_PARAMETERS = ("factors", "bias")
VARIANCE_PARAMETERS = ("uncertainty", "variance", "log_noise")


@dataclass(frozen=True)
class LowRankParameters:
    offset: float
    columns: Columns
    rows: RowParameters
    noise: float = 0.0  # this and the next are the variances of a cell with two unseen ids
    variance: float = 0.0
    bayes: Bayes | None = None  # this and the next are where the parameters came from
    least_squares: Factorization | None = None


def least_squares_parameters(fit: Factorization) -> LowRankParameters:
    def row_parameters(block: Block, columns: Parameters) -> Parameters:
        rows = fit.at(columns).fit_rows(block)
        return {"factors": rows.factors * fit.spread, "bias": rows.bias * fit.spread}

    columns = fit.columns.map(
        lambda parameters: {
            "factors": parameters["_factors"],
            "bias": parameters["_bias"] * fit.spread,
        }
    )
    return LowRankParameters(
        fit.centre + fit.spread * fit.offset, columns, row_parameters, least_squares=fit
    )


@dataclass(frozen=True)
class BayesParameters:
    """Converts posteriors to differences from an unknown id's x0 or y0, and back.

    x.y = (x - x0).(y - y0) + (x - x0).y0 + x0.(y - y0) + x0.y0
    """

    fit: Bayes

    def cold(self, is_rows: bool) -> Posterior:
        prior = self.fit.row_prior if is_rows else self.fit.column_prior
        return prior.of_unknown()

    def of_cold(self, vectors: Callable[[Posterior, bool], Array]) -> float:
        return float(vectors(self.cold(True), True)[0] @ vectors(self.cold(False), False)[0])

    def of(self, side: Posterior, is_rows: bool) -> Parameters:
        parameters = {"log_noise": -np.log(side.precision)}
        for vectors, unit, (vector, scalar, *_) in (
            (mean_vectors, self.fit.spread, MEAN_PARAMETERS),
            (variance_vectors, self.fit.spread**2, VARIANCE_PARAMETERS),
        ):
            excess = vectors(side, is_rows) - vectors(self.cold(is_rows), is_rows)
            parameters[vector] = excess[:, :-2] * (unit if is_rows else 1.0)
            parameters[scalar] = excess @ vectors(self.cold(not is_rows), not is_rows)[0] * unit
        return parameters

    def posterior(self, parameters: Parameters, is_rows: bool) -> Posterior:
        """Invert `of`. A model that keeps no variances is taken to be certain."""
        spread, rank = self.fit.spread, self.fit.rank
        own, other = self.cold(is_rows), self.cold(not is_rows)
        factors, bias = (
            parameters.get(f"source_{name}", parameters[name]) for name in MEAN_PARAMETERS
        )
        factors = factors / (spread if is_rows else 1.0)
        mean = own.mean + np.column_stack([factors, bias / spread - factors @ other.mean[0, :-1]])
        if "uncertainty" not in parameters:
            return Posterior(mean, np.zeros(mean.shape), np.ones(len(mean)))
        excess = parameters["uncertainty"] / (spread**2 if is_rows else 1.0)
        of_bias = (
            parameters["variance"] / spread**2
            - excess @ variance_vectors(other, not is_rows)[0, :-2]
        )
        of_factors = excess[:, :rank] if is_rows else excess[:, rank:]
        variance = own.variance + np.column_stack([of_factors, of_bias])
        return Posterior(mean, variance.clip(0), np.exp(-parameters["log_noise"]))


def bayes_parameters(fit: Bayes) -> LowRankParameters:
    parameters = BayesParameters(fit)

    def of_columns(columns: Parameters) -> Parameters:
        return parameters.of(fit.column_prior.widened(fit.at(columns).columns, columns), False)

    def of_rows(block: Block, columns: Parameters) -> Parameters:
        posterior = fit.at(columns).fit_rows(block).posterior
        return parameters.of(fit.row_prior.widened(posterior, block.rows), True)

    return LowRankParameters(
        offset=fit.centre + fit.spread * parameters.of_cold(mean_vectors),
        columns=fit.table.map(of_columns),
        rows=of_rows,
        noise=fit.spread**2 / fit.precision,
        variance=fit.spread**2 * parameters.of_cold(variance_vectors),
        bayes=fit,
    )


def as_source(parameters: Parameters) -> Parameters:
    """Keep the means that the variances belong to, since new users are inferred by them."""
    return parameters | {f"source_{name}": parameters[name] for name in MEAN_PARAMETERS}


def with_uncertainty(means: LowRankParameters, source: LowRankParameters) -> LowRankParameters:
    """Return one fit's predictions with another's variances."""
    return replace(
        source,
        offset=means.offset,
        columns=source.columns.map(as_source).beside(means.columns),
        rows=lambda *task: as_source(source.rows(*task)) | means.rows(*task),
        least_squares=means.least_squares,
    )

"""The Bayesian fit, held as its column side and its priors. Tasks infer the rows from those."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters, select
from cmc_spark.matrix.columns import NO_COLUMNS, Columns, WholeColumns, whole_parameters
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.validation import ValidationSet
from cmc_spark.solvers.bayes.inference import infer
from cmc_spark.solvers.bayes.moments import moments
from cmc_spark.solvers.bayes.posterior import (
    MIN_VARIANCE,
    Posterior,
    Prior,
    predict,
)

REWEIGHTINGS = 2
POSTERIOR = ("_mean", "_variance", "_precision")


@dataclass(frozen=True)
class InferredRows:
    posterior: Posterior
    counts: Array  # without the hidden entries
    squares: Array  # each row's expected squared residuals, before its own precision
    covariance: Array  # summed over the rated rows
    weight: Array | None  # of each entry


@dataclass(frozen=True)
class Bayes:
    centre: float
    spread: float
    mean_weight: float
    table: Columns  # with the parameters of POSTERIOR
    row_prior: Prior
    column_prior: Prior
    precision: float  # of the noise, before a row's and a column's own factors
    freedom: float = np.inf  # of the noise's Student law
    weighs_ids: bool = True  # whether an id's own precision weighs its entries, or only the scale
    keeps_correlations: bool = False  # of the rows' coordinates, for the columns' sums
    is_rough: bool = False  # it then settles sooner, and may sum in float32
    relaxation: float = 1.0  # the multiple of their step that the columns' means take
    dtype: type = np.float64  # of the sums over entries
    validation: ValidationSet | None = None  # hidden, until it has evaluated the factors

    @property
    def rank(self) -> int:
        return len(self.row_prior.covariance) - 1

    @property
    def is_robust(self) -> bool:
        return self.freedom < np.inf

    @property
    def columns(self) -> Posterior:
        parameters = whole_parameters(self.table)
        return Posterior(parameters["_mean"], parameters["_variance"], parameters["_precision"])

    def at(self, columns: Parameters) -> "Bayes":
        """Return the fit as a task sees it."""
        return replace(self, table=WholeColumns(columns))

    def against(self, other: Posterior, prior: Prior) -> "Bayes":
        """Return the fit whose rows have this prior, and whose columns are the other side."""
        columns = dict(zip(POSTERIOR, (other.mean, other.variance, other.precision), strict=True))
        return replace(self, row_prior=prior).at(columns)

    def saved(self) -> dict:
        """Return what infers further ids. JSON has no infinity, so the freedom is inverted."""
        names = "centre", "spread", "mean_weight", "precision", "weighs_ids"
        priors = [self.row_prior.saved(), self.column_prior.saved()]
        return {name: getattr(self, name) for name in names} | {
            "priors": priors,
            "tail": 1 / self.freedom,
        }

    @classmethod
    def restored(cls, priors: list, tail: float, **numbers: Any) -> "Bayes":
        rows, columns = (Prior.restored(*prior) for prior in priors)
        freedom = 1 / tail if tail else np.inf
        return cls(
            table=NO_COLUMNS, row_prior=rows, column_prior=columns, freedom=freedom, **numbers
        )

    def standardise(self, value: Array) -> Array:
        return (value - self.centre) / self.spread

    def weight_of(self, own: Array) -> Array:
        return own if self.weighs_ids else np.ones(len(own))

    def message(self, side: Posterior) -> Posterior:
        return replace(side, precision=self.weight_of(side.precision))

    def noise_precision(self, rows: Posterior, row: Array, column: Array) -> Array:
        return self.precision * rows.precision.take(row) * self.columns.precision.take(column)

    def fit_rows(self, block: Block) -> InferredRows:
        block = self.validation.hide(block) if self.validation else block
        value, own = self.standardise(block.value), np.ones(block.n_rows)
        given = None if block.weight is None else block.weight / self.mean_weight
        if not self.is_robust:
            return self.infer_rows(block, value, given, own, adapts=True)
        row, trust = block.row(), 1.0 if given is None else given

        def student_weights(rows: Posterior, is_prior: bool) -> Array:
            mean, variance = predict(rows, self.columns, row, block.column)
            noise = 1 / (self.noise_precision(rows, row, block.column) * trust)
            squares = (value - mean) ** 2
            size = squares / (variance + noise) if is_prior else (squares + variance) / noise
            return trust * (self.freedom + 1) / (self.freedom + size)

        # The first weights are evaluated by the prior, so that no outlier is ever fitted.
        weight = student_weights(self.row_prior.posterior(block.rows), is_prior=True)
        rows = self.infer_rows(block, value, weight, own, adapts=False)
        for _ in range(REWEIGHTINGS):
            weight = student_weights(rows.posterior, is_prior=False)
            rows = self.infer_rows(block, value, weight, rows.posterior.precision, adapts=True)
        return rows

    def infer_rows(
        self, block: Block, value: Array, weight: Array | None, own: Array, adapts: bool
    ) -> InferredRows:
        """Infer the rows from standardised values. `adapts` re-estimates their `own` precision."""
        counts, prior, own = block.rows["count"], self.row_prior, own.copy()
        heard = counts
        if self.validation:
            hidden = block.row()[self.validation.positions(block)]
            heard = counts - np.bincount(hidden, minlength=len(counts))
        mean, variance = (np.empty((block.n_rows, self.rank + 1)) for _ in range(2))
        squares, total = np.empty(block.n_rows), np.zeros(prior.covariance.shape)
        above = np.triu_indices(self.rank + 1, 1)
        correlations: Array | None = (
            np.empty((block.n_rows, len(above[0])), self.dtype) if self.keeps_correlations else None
        )
        rounds = 2 if adapts and self.weighs_ids and prior.shape < np.inf else 1
        columns = self.message(self.columns)
        for run, sums in moments(block.row_segments(), columns, value, weight, self.dtype):
            # A row keeps no state, so its own precision is found afresh, in two rounds.
            for _ in range(rounds):
                found = infer(
                    sums, select(block.rows, run), prior, self.precision * self.weight_of(own[run])
                )
                if adapts:
                    own[run] = prior.precision(heard[run], self.precision * found.squares)
            mean[run], variance[run], squares[run] = found.mean, found.variance, found.squares
            if correlations is not None:
                correlations[run] = found.covariance[above].T
            total += found.covariance @ (counts[run] > 0)
        return InferredRows(
            Posterior(mean, variance, own, correlations), heard, squares, total, weight
        )

    def keeping(self, factors: Array) -> "Bayes":
        """Return the fit with only the factors where the mask is true."""
        kept = np.append(factors, True)

        def cut(prior: Prior) -> Prior:
            covariance = prior.covariance[np.ix_(kept, kept)]
            return replace(prior, trend=prior.trend[:, kept], covariance=covariance)

        return replace(
            self,
            table=self.table.map(lambda old: {name: old[name][:, kept] for name in POSTERIOR[:2]}),
            row_prior=self.row_prior.changed(cut),
            column_prior=self.column_prior.changed(cut),
        )

    def extended(self, factors_of: Callable[[Parameters], Array], mean_squares: Array) -> "Bayes":
        """Return the fit with more factors in front, and priors that are as wide as those."""
        before = ((0, 0), (len(mean_squares), 0))

        def grow(prior: Prior, variance: Array) -> Prior:
            covariance = block_diag(np.diag(variance), prior.covariance)
            trend = np.pad(prior.trend, before)
            return replace(prior, trend=trend, covariance=covariance, cold_start=None)

        def widen(old: Parameters) -> Parameters:
            mean = np.hstack([factors_of(old), old["_mean"]])
            return {"_mean": mean, "_variance": np.pad(old["_variance"], before)}

        return replace(
            self,
            table=self.table.map(widen),
            row_prior=grow(self.row_prior, np.ones(len(mean_squares))),
            column_prior=grow(self.column_prior, mean_squares + MIN_VARIANCE),
        )

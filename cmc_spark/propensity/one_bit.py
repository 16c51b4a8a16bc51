"""One-bit matrix completion of the training mask: P(training) = q sigmoid(offset + A).

A has |A|_* <= tau sqrt(k d1 d2) and |A_ij| <= tau, and is truncated to rank k. It is fitted in
factored form by Fisher scoring, with the nuclear norm as a penalty that rises to meet the limit.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from cmc_spark.matrix.block import Block, contains, generator, pack
from cmc_spark.matrix.cells import Cells, Parameters, select
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import whole_parameters
from cmc_spark.matrix.records import Array, Entries
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.logistic import fit_logistic
from cmc_spark.propensity.models import Logistic, OneBit, PropensityFit
from cmc_spark.solvers.factorization.losses import Working
from cmc_spark.solvers.factorization.model import Factorization, blank_columns
from cmc_spark.solvers.factorization.sweep import sweep

SWEEPS = 8
# Up to this size every empty cell takes part; above it they are sampled.
DENSE_CELLS = 1_000_000
# The least penalty, as a share of the gradient's spectral norm under pure noise. Below it the
# factors would memorise the mask.
NOISE_SHARE = 0.75


@dataclass(frozen=True)
class Link:
    """The likelihood as a loss. A value is the offset's odds, negated for an empty cell."""

    training_share: float
    bound: float
    steps = 1

    def start(self, value: Array) -> Working:
        return self.reweight(value, np.zeros(len(value)))

    def reweight(self, value: Array, fitted: Array) -> Working:
        fitted = fitted.clip(-self.bound, self.bound)
        probability = 1 / (1 + np.abs(value) * np.exp(-fitted))
        mean = self.training_share * probability
        slope = mean * (1 - probability)
        return fitted + ((value > 0) - mean) / slope, slope**2 / (mean * (1 - mean))


def _empty_cells(block: Block, stats: Statistics, seed: int) -> Entries:
    """Draw cells outside the training part, weighted so that their sums are unbiased."""
    counts, width = block.rows["count"], block.n_columns
    whole = (4 * counts >= width) | (stats.n_cells <= DENSE_CELLS)
    draws = np.where(whole, width, counts + 4)
    row = np.repeat(np.arange(block.n_rows), draws)
    column = np.arange(len(row)) - np.repeat(np.cumsum(draws) - draws, draws)
    weight, sampled = np.ones(len(row)), ~whole.take(row)
    # Popular columns carry most of the likelihood's curvature.
    share = (whole_parameters(stats.columns)["count"] + 1) / (stats.n_training + width)
    rng = generator(seed, "empty cells", block.number)
    column[sampled] = rng.choice(width, int(sampled.sum()), p=share)
    weight[sampled] = 1 / (draws[row[sampled]] * share[column[sampled]])
    trained = block.row().astype(np.int64) * width + block.column
    empty = ~contains(trained, row * width + column)
    return Entries(row, column, np.zeros(len(row)), weight=weight)[empty]


def _mask_block(stats: Statistics, offset: PropensityFit, seed: int, block: Block) -> Block:
    ones = np.ones(len(block.value))
    trained = Entries(block.row(), block.column, ones, weight=ones)
    mask = Entries.joined([trained, _empty_cells(block, stats, seed)])
    columns = offset.columns(whole_parameters(stats.columns))
    logits = select(offset.rows(block), mask.row), select(columns, mask.column)
    signed = replace(
        mask, value=offset.model.modelled_odds(Cells(*logits)).clip(1e-9) * (2 * mask.value - 1)
    )
    return pack(signed, {"position": np.arange(block.n_rows)}, block.n_columns, number=block.number)


def _offset(stats: Statistics, settings: Settings) -> PropensityFit:
    if settings.propensity_offset == "logistic":
        return fit_logistic(stats, settings.training_share)
    return PropensityFit(
        Logistic(1.0, 0.0),
        lambda parameters: {"logit": np.zeros(len(parameters["count"]))},
        lambda block: {"logit": np.zeros(block.n_rows)},
    )


def _noise_norm(stats: Statistics, settings: Settings) -> float:
    """Sum the square roots of a typical row's and a typical column's Fisher information."""
    q = settings.training_share
    p = min(stats.density / q, 0.99) if settings.propensity_offset == "logistic" else expit(0)
    sides = stats.rows_by_count, stats.columns_by_count
    squares = [side.sizes @ side.counts**2.0 for side in sides]
    return float(np.sqrt(np.array(squares) / stats.n_training * (1 - p) ** 2 / (1 - q * p)).sum())


def fit_one_bit(blocks: Blocks[Block], stats: Statistics, settings: Settings) -> PropensityFit:
    rank = settings.propensity_rank
    bound = settings.propensity_bound
    offset = _offset(stats, settings)
    mask_of = partial(_mask_block, stats, offset, settings.seed)
    limit = bound * np.sqrt(rank * stats.n_cells)
    fit = Factorization(
        centre=0.0,
        spread=1.0,
        columns=stats.columns.map(blank_columns),
        reg_param=NOISE_SHARE * _noise_norm(stats, settings),
        loss=Link(settings.training_share, bound),
        penalise_by_count=False,
    ).with_random_factors(rank + 4, settings.seed)
    masks = blocks.map(mask_of).kept()
    try:
        for _ in range(SWEEPS):
            latest = sweep(masks, fit)
            excess = max(latest.singular_values.sum() / limit, 1.0)
            fit = replace(latest.fit, reg_param=fit.reg_param * excess**0.25)
    finally:
        masks.release()

    def row_parameters(block: Block) -> Parameters:
        mask, factors = mask_of(block), np.empty((block.n_rows, rank))
        factors[mask.rows["position"]] = fit.fit_rows(mask).factors[:, :rank] / excess
        return offset.rows(block) | {"logit_factors": factors}

    assert isinstance(offset.model, Logistic)
    cap = offset.model.odds_cap
    largest = min(offset.model.largest_odds * float(np.exp(bound)), cap)
    model = OneBit(largest, offset.model.intercept, bound, odds_cap=cap)
    return PropensityFit(
        model,
        lambda parameters: offset.columns(parameters) | {"logit_factors": fit.factors[:, :rank]},
        row_parameters,
        by_count=offset.by_count,
    )

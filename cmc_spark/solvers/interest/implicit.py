"""Fitting implicit feedback, whose whole model is the interest: trials choose its settings."""

import logging
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import (
    Columns,
    ColumnSums,
    Exchange,
    as_column_sums,
    whole_parameters,
)
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.matrix.validation import Trial, climbed
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.interest.blend import Blend, choose_blend
from cmc_spark.solvers.interest.check import evaluate_lists, sign_counts
from cmc_spark.solvers.interest.factors import (
    CONFIDENCE,
    INTEREST_RANK,
    ImplicitAls,
)
from cmc_spark.solvers.interest.fit import LARGEST_SAMPLE, LEAST_RIDGE
from cmc_spark.solvers.interest.sample import MaskSample

logger = logging.getLogger("cmc_spark")

# A step of the search multiplies the ridge, or alpha with it, by this.
STRIDE, MAX_STRIDES = 3.0, 5


ImplicitTrial = Trial[ImplicitAls, float]  # it finds the weight of popularity


def _trial(sample: MaskSample, start: ImplicitAls, is_new: bool = False) -> ImplicitTrial:
    fit, block = sample.swept(start, is_new), sample.block
    columns = whole_parameters(fit.columns)
    of_rows, of_columns = sign_counts(block, 0.0)
    sides = sample.orientation.from_matrix(
        {"interest": fit.rows(block, columns["interest"]), "count": of_rows},
        columns | {"count": of_columns},
    )
    found = evaluate_lists(sample.negatives, *sides) if len(sample.negatives.user) else (0.0, 0.0)
    logger.debug("interest, alpha %.3g, ridge %.3g: %.3f at %.3g", fit.alpha, fit.ridge, *found)
    return Trial(fit, *found)


def _strided(
    sample: MaskSample, alpha_stride: float, ridge_stride: float, fit: ImplicitAls
) -> ImplicitTrial:
    alpha, ridge = cast(float, fit.alpha) * alpha_stride, fit.ridge * ridge_stride
    return _trial(sample, replace(fit, alpha=alpha, ridge=ridge))


def fit_implicit(
    blocks: Blocks[Block], stats: Statistics, settings: Settings, orientation: Orientation
) -> tuple[ImplicitAls, float, Blend | None]:
    """Return the factors, the weight of an item's share of users, and any blend with neighbours."""
    sample = MaskSample(blocks, stats, LARGEST_SAMPLE, settings, orientation)
    typical = np.abs(sample.block.value).mean() or 1.0
    alpha = (CONFIDENCE - 1) / typical if settings.alpha is None else settings.alpha
    rank = max(settings.max_rank or INTEREST_RANK if settings.rank is None else settings.rank, 1)
    # The ridge starts light, in step with the confidences.
    ridge = LEAST_RIDGE * np.sqrt((1 + alpha * typical) / CONFIDENCE)
    best = _trial(sample, ImplicitAls(*sample.random_columns(rank), ridge, alpha), is_new=True)
    best = climbed(best, partial(_strided, sample, 1.0, STRIDE), MAX_STRIDES)
    if settings.alpha is None:
        best = climbed(best, partial(_strided, sample, STRIDE, np.sqrt(STRIDE)), MAX_STRIDES)
    fit = sample.on_all(best.candidate, blocks, stats.columns)
    # Non-negative factors are asked for so that their products are the predictions.
    if settings.interest == "off" or settings.nonnegative:
        return fit, best.found, None
    return fit, best.found, choose_blend(sample, sample.factors(best.candidate), best.found)


def with_positive_counts(blocks: Blocks[Block], columns: Columns) -> tuple[Columns, int, int]:
    """Count only each column's positive values, and return how many rows and columns have one."""

    def send(block: Block, _: Parameters) -> tuple[ColumnSums, int]:
        of_rows, of_columns = sign_counts(block, 0.0)
        return as_column_sums(block, of_columns), int(np.count_nonzero(of_rows))

    def receive(own: Parameters, totals: Array) -> tuple[Parameters, int]:
        # Without a positive value the exact factors are zero, which the sweeps only approach.
        found = {"count": totals[:, 0].astype(np.int64), "interest": own["interest"] * (totals > 0)}
        return found, int(np.count_nonzero(totals))

    return columns.exchange(blocks, Exchange(send, receive, 1, dtype=np.int32))

"""Fitting the interest: trials on a sample decide on it, then a few sweeps take in all entries."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import NO_COLUMNS, Columns, whole_parameters
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.matrix.validation import MIN_ENTRIES, Trial, climbed
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.interest.agreement import (
    AgreementAxes,
    DirectionSums,
    agreement_axes,
    bands,
    direction_sums,
)
from cmc_spark.solvers.interest.blend import Blend, choose_blend
from cmc_spark.solvers.interest.check import (
    N_NEGATIVES,
    Finding,
    evaluate_agreement,
    evaluate_lists,
)
from cmc_spark.solvers.interest.factors import INTEREST_RANK, ImplicitAls, gram_of
from cmc_spark.solvers.interest.models import Interest
from cmc_spark.solvers.interest.sample import MaskSample

logger = logging.getLogger("cmc_spark")

# Each trial goes on from the one before, at a ridge so many times as large. Factors that a ridge
# shrinks away would not come back.
LEAST_RIDGE, RIDGE_STRIDE, RIDGE_STRIDES = 10.0, 4.0, 2
# A first trial on this share of the entries, within these sizes, says whether to go on.
SCREENED_SHARE, LEAST_SAMPLE, LARGEST_SAMPLE = 0.05, 30_000, 500_000
# The least gain in nats per entry, and in standard errors, for which the interest is kept.
LEAST_GAIN, SIGNIFICANT_Z = 0.02, 3.0


@dataclass(frozen=True)
class InterestFit:
    """What is known of who rates what. Where the factors tell nothing, only popularity is left."""

    gain: float | None = None
    popularity_weight: float = 1.0
    ridge: float | None = None  # this and the rest are set where the factors are kept
    # Of rows and columns, with the bands' weights.
    axes: tuple[AgreementAxes, AgreementAxes] | None = None
    grams: tuple[Array, Array] | None = None
    # Waits for the trials of the neighbours, and gives None where they do not help.
    blend: Callable[[], Blend | None] = lambda: None

    def record(self, blend: Blend | None) -> dict:
        return {
            "kept": self.ridge is not None,
            "gain": self.gain,
            "ridge": self.ridge,
            "popularity_weight": self.popularity_weight,
            "neighbours": blend and asdict(blend),
        }

    def for_users(self, orientation: Orientation) -> ImplicitAls | None:
        """Return what solves further users' factors against the items'."""
        if self.grams is None or self.ridge is None:
            return None
        return ImplicitAls(NO_COLUMNS, orientation.from_matrix(*self.grams)[1], self.ridge)

    def model(self, stats: Statistics, orientation: Orientation) -> Interest:
        users = orientation.from_matrix(stats.rows_by_count, stats.columns_by_count)[0]
        return Interest(
            self.popularity_weight / users.n_rated,
            self.ridge is not None,
        )


# It finds what the factors tell, and the weight of popularity beside them.
InterestTrial = Trial[ImplicitAls, tuple[Finding, float]]


def _trial(sample: MaskSample, before: ImplicitAls | None = None) -> InterestTrial:
    fit = (
        replace(before, ridge=RIDGE_STRIDE * before.ridge)
        if before
        else ImplicitAls(*sample.random_columns(INTEREST_RANK), LEAST_RIDGE)
    )
    fit = sample.swept(fit, is_new=before is None)
    columns, turn = whole_parameters(fit.columns), sample.orientation.from_matrix
    block = _with_interest(fit, sample.block, columns)
    sides, axes = turn(block.rows, columns), agreement_axes(direction_sums(block, columns))
    finding = evaluate_agreement(sample.negatives, *sides, turn(*axes))
    logger.debug("interest, ridge %g: gain %.3f +- %.3f", fit.ridge, finding.gain, finding.error)
    merit, popularity_weight = evaluate_lists(sample.negatives, *sides)
    return Trial(fit, merit, (finding, popularity_weight))


def _with_interest(fit: ImplicitAls, block: Block, columns: Parameters) -> Block:
    return replace(block, rows=block.rows | {"interest": fit.rows(block, columns["interest"])})


def _tells(finding: Finding) -> bool:
    return finding.gain > max(LEAST_GAIN, SIGNIFICANT_Z * finding.error)


def _best_trial(
    blocks: Blocks[Block], stats: Statistics, settings: Settings, orientation: Orientation
) -> tuple[MaskSample, InterestTrial] | None:
    if stats.n_training < MIN_ENTRIES:
        return None
    size = int(np.clip(SCREENED_SHARE * stats.n_training, LEAST_SAMPLE, LARGEST_SAMPLE))
    sample = MaskSample(blocks, stats, size, settings, orientation)
    if len(sample.negatives.user) < N_NEGATIVES:
        return None
    if not _tells((first := _trial(sample)).found[0]):
        return sample, first
    if size < min(stats.n_training, LARGEST_SAMPLE):
        sample = MaskSample(blocks, stats, LARGEST_SAMPLE, settings, orientation)
        first = _trial(sample)
    return sample, climbed(first, partial(_trial, sample), RIDGE_STRIDES)


def fit_interest(
    blocks: Blocks[Block],
    stats: Statistics,
    settings: Settings,
    orientation: Orientation,
    cached: ExitStack,
) -> tuple[InterestFit, Blocks[Block], Columns]:
    """Return the fit, and the blocks and columns, whose ids have their "interest" if it is kept."""
    if (best := _best_trial(blocks, stats, settings, orientation)) is None:
        return InterestFit(), blocks, stats.columns
    sample, trial = best
    finding, popularity_weight = trial.found
    factors = sample.factors(trial.candidate) if _tells(finding) else None
    has_lists = settings.plan.offers(Operation.LISTS)
    # Only the lists need these trials, so they run on another core beside the rest of the fit.
    trials = cached.enter_context(ThreadPoolExecutor(1))
    blend = trials.submit(
        lambda: choose_blend(sample, factors, popularity_weight) if has_lists else None
    ).result
    if not _tells(finding):
        return InterestFit(finding.gain, blend=blend), blocks, stats.columns
    fit = sample.on_all(trial.candidate, blocks, stats.columns)
    blocks, plain = fit.columns.visit(blocks, partial(_with_interest, fit)).kept(), blocks
    cached.callback(blocks.release)

    def sums(block: Block, columns: Parameters) -> tuple[DirectionSums, Array]:
        return direction_sums(block, columns), gram_of(block.rows["interest"], block.rows["count"])

    crossed, row_gram = fit.columns.visit(blocks, sums).total(lambda part: part)
    plain.release()
    of_rows, of_columns = agreement_axes(crossed)
    weights = bands(len(fit.gram)) @ finding.band_weights
    axes = replace(of_rows, basis=of_rows.basis * weights), of_columns
    found = InterestFit(
        finding.gain, popularity_weight, fit.ridge, axes, (row_gram, fit.gram), blend
    )
    return found, blocks, fit.columns

"""Fitting the interest: trials on a sample decide on it, then a few sweeps take in all entries."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cmc_spark.core.interest.agreement import (
    AgreementAxes,
    DirectionSums,
    agreement_axes,
    bands,
    direction_sums,
)
from cmc_spark.core.interest.check import RIVALS, Finding, Lineups, judge_agreement, judge_lists
from cmc_spark.core.interest.factors import INTEREST_RANK, InterestFactors, gram_of, random_start
from cmc_spark.core.interest.models import Interest
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Parameters
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks, LocalBlocks
from cmc_spark.core.matrix.columns import Columns, WholeColumns, whole_parameters
from cmc_spark.core.matrix.inner import MIN_ENTRIES, InnerPart
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.matrix.sample import draw_sample
from cmc_spark.core.settings import Settings

logger = logging.getLogger("cmc_spark")

# Each trial goes on from the one before. Factors that a ridge shrinks away would not come back.
RIDGES = (10.0, 40.0, 160.0)
FIRST_SWEEPS, FURTHER_SWEEPS = 5, 3
# A first trial on this share of the entries, within these sizes, says whether to go on.
SCREENED_SHARE, LEAST_SAMPLE, LARGEST_SAMPLE = 0.05, 30_000, 500_000
# The least gain in nats per entry, and in standard errors, for which the interest is kept.
LEAST_GAIN, SURE = 0.02, 3.0


@dataclass(frozen=True)
class _Trial:
    keys: Array  # of the sample's columns, ascending
    factors: InterestFactors
    finding: Finding
    list_fit: float
    popularity_weight: float


@dataclass(frozen=True)
class InterestFit:
    """What is known of who rates what. Where the factors tell nothing, only popularity is left."""

    gain: float | None = None
    popularity_weight: float = 1.0
    ridge: float | None = None  # this and the rest are set where the factors are kept
    axes: tuple[AgreementAxes, AgreementAxes] | None = (
        None  # of rows and columns, with the bands' weights
    )
    grams: tuple[Array, Array] | None = None

    @property
    def record(self) -> dict:
        kept = {"ridge": self.ridge, "popularity_weight": self.popularity_weight}
        return {"kept": self.ridge is not None, "gain": self.gain} | kept

    def model(self, census: Census, orientation: Orientation) -> Interest:
        users = orientation.from_matrix(census.rows_by_count, census.columns_by_count)[0]
        return Interest(
            self.popularity_weight / users.n_rated,
            orientation.is_rows("item"),
            self.ridge is not None,
        )


class _Sample:
    """A dense part of the training mask on the driver, with its inner part set apart."""

    def __init__(
        self,
        blocks: Blocks[Block],
        census: Census,
        size: int,
        settings: Settings,
        orientation: Orientation,
    ) -> None:
        entries, self.keys = draw_sample(blocks, census, size, settings.seed)
        self.block = InnerPart.of(len(entries.row), settings.training_share).set_apart(entries)
        self.lineups = Lineups.of(self.block, orientation, settings.seed)
        self.orientation, self.seed = orientation, settings.seed

    def trial(self, ridge: float, before: _Trial | None = None) -> _Trial:
        block, blocks = self.block, LocalBlocks([self.block])
        if before is None:
            columns = WholeColumns.numbered(block.n_columns).map(
                lambda _: {"count": block.column_counts}
            )
            fit = random_start(
                columns, min(INTEREST_RANK, block.n_columns), ridge, self.seed
            ).swept(blocks, is_first=True)
        else:
            fit = replace(before.factors, ridge=ridge)
        for _ in range(FURTHER_SWEEPS if before else FIRST_SWEEPS):
            fit = fit.swept(blocks)
        of_columns = whole_parameters(fit.columns)
        block = _with_interest(fit, block, of_columns)
        turn = self.orientation.from_matrix
        sides, axes = (
            turn(block.rows, of_columns),
            agreement_axes(direction_sums(block, of_columns)),
        )
        finding = judge_agreement(self.lineups, *sides, turn(*axes))
        trial = _Trial(self.keys, fit, finding, *judge_lists(self.lineups, *sides))
        logger.debug(
            "interest, ridge %g: gain %.3f +- %.3f, lists %.3f at %.3g",
            ridge,
            finding.gain,
            finding.error,
            trial.list_fit,
            trial.popularity_weight,
        )
        return trial


def _with_interest(fit: InterestFactors, block: Block, columns: Parameters) -> Block:
    return replace(block, rows=block.rows | {"interest": fit.rows(block, columns)})


def _tells(finding: Finding) -> bool:
    return finding.gain > max(LEAST_GAIN, SURE * finding.error)


def _best_trial(
    blocks: Blocks[Block], census: Census, settings: Settings, orientation: Orientation
) -> _Trial | None:
    size = int(np.clip(SCREENED_SHARE * census.n_training, LEAST_SAMPLE, LARGEST_SAMPLE))
    sample = _Sample(blocks, census, size, settings, orientation)
    if len(sample.lineups.user) < RIVALS:
        return None
    if not _tells((screened := sample.trial(RIDGES[0])).finding):
        return screened
    best = screened
    if size < min(census.n_training, LARGEST_SAMPLE):
        sample = _Sample(blocks, census, LARGEST_SAMPLE, settings, orientation)
        best = sample.trial(RIDGES[0])
    for ridge in RIDGES[1:]:
        if (trial := sample.trial(ridge, best)).list_fit <= best.list_fit:
            break
        best = trial
    return best


def _started_from(trial: _Trial, columns: Columns) -> InterestFactors:
    keys, factors = trial.keys, whole_parameters(trial.factors.columns)["interest"]

    def look_up(part: Parameters) -> Parameters:
        place = np.searchsorted(keys, part["_key"]).clip(max=len(keys) - 1)
        return {"interest": factors[place] * (keys[place] == part["_key"])[:, None]}

    return InterestFactors.of(columns.map(look_up), trial.factors.ridge)


def fit_interest(
    blocks: Blocks[Block],
    census: Census,
    settings: Settings,
    orientation: Orientation,
    cached: ExitStack,
) -> tuple[InterestFit, Blocks[Block], Columns]:
    """Return the fit, and the blocks and columns, whose ids have their "interest" if it is kept."""
    trial = (
        _best_trial(blocks, census, settings, orientation)
        if census.n_training >= MIN_ENTRIES
        else None
    )
    if trial is None or not _tells(trial.finding):
        return InterestFit(trial.finding.gain if trial else None), blocks, census.columns
    fit = _started_from(trial, census.columns)
    for _ in range(FURTHER_SWEEPS):
        fit = fit.swept(blocks)
    blocks, plain = fit.columns.visit(blocks, partial(_with_interest, fit)).kept(), blocks
    cached.callback(blocks.release)

    def sums(block: Block, columns: Parameters) -> tuple[DirectionSums, Array]:
        return direction_sums(block, columns), gram_of(block.rows["interest"], block.rows["count"])

    crossed, row_gram = fit.columns.visit(blocks, sums).total(lambda part: part)
    plain.release()
    of_rows, of_columns = agreement_axes(crossed)
    weights = bands(len(fit.gram)) @ trial.finding.band_weights
    axes = replace(of_rows, basis=of_rows.basis * weights), of_columns
    found = InterestFit(
        trial.finding.gain, trial.popularity_weight, fit.ridge, axes, (row_gram, fit.gram)
    )
    return found, blocks, fit.columns

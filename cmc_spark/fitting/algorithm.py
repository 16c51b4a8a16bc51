"""The paper's Algorithm 1, which the estimator and `complete` both run."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

from cmc_spark.conformal.curve import Curve, grouped_curves
from cmc_spark.conformal.evidence import Evidence
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.diagnostics.warnings import unrated_advice
from cmc_spark.errors import InputError
from cmc_spark.fitting.baselines import fit_plain_biases
from cmc_spark.fitting.calibration import (
    CalibrationPoints,
    ScoredBlock,
    digest,
    gather_evidence,
    score_blocks,
)
from cmc_spark.fitting.problem import Problem
from cmc_spark.fitting.pulling import learned_pull
from cmc_spark.fitting.training import (
    TrainingFit,
    fit_training_part,
    is_share_open,
    training_share,
)
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.split import split_at
from cmc_spark.matrix.statistics import Statistics, gather_statistics
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.interest.fit import fit_interest
from cmc_spark.stopwatch import Stopwatch

# From scored blocks, their number of calibration entries and the number of groups.
CurveBuilder = Callable[[Blocks[ScoredBlock], int, int], dict[int, Curve]]


@dataclass(frozen=True)
class Calibrated:
    predictor: Predictor
    rows: Blocks[ScoredBlock]
    example: ScoredBlock  # one without rows
    fitted: TrainingFit
    evidence: Evidence
    settings: Settings  # with what was left unset filled in


def curves_in_memory(scored: Blocks[ScoredBlock], size: int, n_groups: int) -> dict[int, Curve]:
    points = CalibrationPoints.joined(scored.gather(lambda block: block.points))
    return grouped_curves(points.score, points.odds, points.group, points.inside)


@contextmanager
def conformalize(
    problem: Problem,
    settings: Settings,
    stopwatch: Stopwatch,
    build_curves: CurveBuilder = curves_in_memory,
) -> Iterator[Calibrated]:
    """Fit and calibrate. The result's rows last until the context ends."""
    _refuse_unrated(problem.stats, settings)
    with ExitStack() as cached:
        # 1. Split: the blocks come split at some share, which may not be the one they can afford.
        with stopwatch.stage("split"):
            share = training_share(problem, settings)
            packed_share = problem.packed_share or settings.training_share
            if share != packed_share and is_share_open(settings, problem.given):
                problem = _split_again(problem, share, cached)
        settings, stats = replace(settings, train_fraction=share), problem.stats

        # 2. Learn who rates what, the completion, the scale and the propensities from the training
        # entries.
        problem = _with_interest(problem, settings, stopwatch, cached)
        if settings.plan.has_numbers and stats.n_calibration:
            with stopwatch.stage("baselines"):
                biases, columns = fit_plain_biases(problem.blocks, problem.stats)
            problem = replace(
                problem, stats=replace(problem.stats, columns=columns), plain_biases=biases
            )
        fitted = fit_training_part(problem, settings, stopwatch)

        with stopwatch.stage("calibrate"):
            # 3. Score each calibration entry, and weigh it by its odds of having been missing.
            scored = score_blocks(problem.blocks, fitted, stats, settings)
            cached.callback(scored.release)
            digests = scored.gather(digest)
            evidence = gather_evidence(digests, stats, fitted, stopwatch.seconds)
            # 4. A quantile of the weighted scores will set each cell's width.
            curves = build_curves(scored, stats.n_calibration, len(fitted.predictor.groups.names))

        pull = learned_pull([block.pull for block, _ in digests if block.pull], fitted)
        predictor = replace(fitted.predictor, curves=curves, pull=pull)
        settings = replace(settings, max_iter=settings.iterations)
        yield Calibrated(predictor, scored, digests[0][0], fitted, evidence, settings)


def _refuse_unrated(stats: Statistics, settings: Settings) -> None:
    """Refuse a value that probably means unrated. Who has named such values gets a warning."""
    advice = unrated_advice(stats.suspected_unrated, settings)
    if advice and (settings.missing_values is None or not stats.n_missing):
        raise InputError(advice)


def _split_again(problem: Problem, share: float, cached: ExitStack) -> Problem:
    blocks = problem.blocks.map(partial(split_at, share)).kept()
    cached.callback(blocks.release)
    stats = gather_statistics(blocks, problem.stats.n_blocks, problem.stats.columns)
    problem.blocks.release()
    return replace(problem, blocks=blocks, stats=stats)


def _with_interest(
    problem: Problem, settings: Settings, stopwatch: Stopwatch, cached: ExitStack
) -> Problem:
    if not settings.plan.learns_interest:
        return problem
    with stopwatch.stage("interest"):
        interest, blocks, columns = fit_interest(
            problem.blocks, problem.stats, settings, problem.orientation, cached
        )
    return replace(
        problem, blocks=blocks, stats=replace(problem.stats, columns=columns), interest=interest
    )

"""The paper's Algorithm 1, which the estimator and `complete` both run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from cmc_spark.core.conformal.calibration import (
    Evidence,
    ScoredBlock,
    gather_evidence,
    score_blocks,
)
from cmc_spark.core.conformal.curve import Curve, grouped_curves
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.training import Problem, fit_training_part
from cmc_spark.core.matrix.cells import Terms, concatenate
from cmc_spark.core.matrix.collection import Blocks
from cmc_spark.core.settings import Settings
from cmc_spark.core.stopwatch import Stopwatch

# From scored blocks, their number of calibration entries and the number of groups.
CurveBuilder = Callable[[Blocks[ScoredBlock], int, int], dict[int, Curve]]


@dataclass(frozen=True)
class Calibrated:
    predictor: Predictor
    rows: Blocks[ScoredBlock]
    columns: Terms
    evidence: Evidence


def curves_in_memory(scored: Blocks[ScoredBlock], size: int, n_groups: int) -> dict[int, Curve]:
    points = concatenate(scored.gather(lambda block: block.points))
    return grouped_curves(points["score"], points["odds"], points["group"])


@contextmanager
def conformalize(
    problem: Problem,
    settings: Settings,
    stopwatch: Stopwatch,
    build_curves: CurveBuilder = curves_in_memory,
) -> Iterator[Calibrated]:
    """Fit and calibrate a matrix that is already split. The rows last until the context ends."""
    census = problem.census
    # Completion, scale and propensities, from the training entries alone.
    fitted = fit_training_part(problem, settings, stopwatch)
    # Each calibration entry's score, and its odds of having been missing as its weight.
    scored = score_blocks(problem.blocks, fitted, census, settings.seed)
    try:
        with stopwatch.stage("calibrate"):
            evidence = gather_evidence(scored, census, problem.users_are_rows)
            # The weighted distribution of the scores, whose quantile sets each cell's width.
            curves = build_curves(scored, census.n_calibration, len(fitted.predictor.groups.names))
        evidence.facts.update(fit=fitted.record, stage_seconds=stopwatch.seconds)
        yield Calibrated(replace(fitted.predictor, curves=curves), scored, fitted.columns, evidence)
    finally:
        scored.release()

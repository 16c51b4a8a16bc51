"""Full conformal prediction (Algorithm 2): one refit for each cell and candidate value."""

from dataclasses import replace

import numpy as np

from cmc_spark.conformal.curve import Curve, guarded_level
from cmc_spark.conformal.predictor import forecast_pairs
from cmc_spark.fitting.problem import Problem
from cmc_spark.fitting.training import fit_training_part
from cmc_spark.matrix.block import pack
from cmc_spark.matrix.collection import LocalBlocks
from cmc_spark.matrix.columns import whole_parameters
from cmc_spark.matrix.records import Array, Entries, Located
from cmc_spark.matrix.statistics import local_statistics
from cmc_spark.options.settings import Settings
from cmc_spark.stopwatch import Stopwatch

# Tuning on the observed entries alone would treat the added one differently, so these are fixed.
DEFAULT_RANK = 4
DEFAULT_REG_PARAM = 0.2


def refit_settings(settings: Settings) -> Settings:
    reg_param = settings.reg_param
    if reg_param is None and settings.solver != "nuclear":
        reg_param = DEFAULT_REG_PARAM
    rank = DEFAULT_RANK if settings.rank is None else settings.rank
    solver = "nuclear" if settings.solver == "nuclear" else "native"
    return replace(
        settings, solver=solver, rank=rank, reg_param=reg_param, train_fraction=1 - 1e-12
    )


def refit(entries: Entries, shape: tuple[int, int], settings: Settings) -> tuple[Array, Array]:
    """Return each entry's score and odds under a fit on all, which their order cannot affect."""
    block = pack(entries, {"id": np.arange(shape[0])}, shape[1])
    problem = Problem(LocalBlocks([block]), local_statistics(block))
    fitted = fit_training_part(problem, refit_settings(settings), Stopwatch(quiet=True))
    located = Located(np.argsort(block.rows["id"])[entries.row], entries.column)
    columns = whole_parameters(fitted.columns)
    forecast = forecast_pairs(fitted.predictor, fitted.rows(block, columns), columns, located)
    return fitted.predictor.scores(forecast, entries.value), forecast.odds


def conforms(
    observed: Entries,
    shape: tuple[int, int],
    row: int,
    column: int,
    value: float,
    settings: Settings,
) -> list[bool]:
    """Tell whether the value belongs to the cell's set, at each confidence level."""
    added = Entries(np.array([row]), np.array([column]), np.array([value]))
    scores, odds = refit(Entries.joined([added, observed]), shape, settings)
    curve = Curve.from_scores(scores[1:], odds[1:])
    return [
        bool(scores[0] <= curve.threshold(guarded_level(level, settings.odds_factor), odds[0]))
        for level in settings.confidence
    ]

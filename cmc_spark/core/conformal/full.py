"""Full conformal prediction (Algorithm 2): one refit for each cell and candidate value."""

from dataclasses import replace

import numpy as np

from cmc_spark.core.conformal.curve import Curve, guarded_level
from cmc_spark.core.conformal.predictor import forecast_entries
from cmc_spark.core.conformal.problem import Problem
from cmc_spark.core.conformal.training import fit_training_part
from cmc_spark.core.matrix.block import pack
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.census import local_census
from cmc_spark.core.matrix.collection import LocalBlocks
from cmc_spark.core.matrix.columns import whole_terms
from cmc_spark.core.settings import Settings
from cmc_spark.core.stopwatch import Stopwatch

# Tuning on the observed entries alone would treat the added one differently, so these are fixed.
DEFAULT_RANK = 4
DEFAULT_REG_PARAM = 0.2


def refit_settings(settings: Settings) -> Settings:
    reg_param = settings.reg_param
    if reg_param is None and settings.solver != "nuclear":
        reg_param = DEFAULT_REG_PARAM
    rank = settings.rank or DEFAULT_RANK
    return replace(settings, rank=rank, reg_param=reg_param, train_fraction=1 - 1e-12)


def refit(entries: Terms, shape: tuple[int, int], settings: Settings) -> tuple[Array, Array]:
    """Each entry's score and odds under a fit on all of them, which no entry's order affects."""
    training = entries | {"training": np.ones(len(entries["row"]), bool)}
    block = pack(training, {"id": np.arange(shape[0])}, shape[1])
    problem = Problem(LocalBlocks([block]), local_census(block))
    fitted = fit_training_part(problem, refit_settings(settings), Stopwatch(quiet=True))
    located = entries | {"row": np.argsort(block.rows["id"])[entries["row"]]}
    columns = whole_terms(fitted.columns)
    forecast = forecast_entries(fitted.predictor, fitted.rows(block, columns), columns, located)
    return fitted.predictor.scores(forecast, entries["value"]), forecast["odds"]


def conforms(
    observed: Terms, shape: tuple[int, int], row: int, column: int, value: float, settings: Settings
) -> list[bool]:
    """Whether the value belongs to the cell's set, at each confidence level."""
    added = {"row": row, "column": column, "value": value}
    entries = {name: np.append(values, added[name]) for name, values in observed.items()}
    scores, odds = refit(entries, shape, settings)
    curve = Curve.from_scores(scores[:-1], odds[:-1])
    return [
        bool(scores[-1] <= curve.threshold(guarded_level(level, settings.sensitivity), odds[-1]))
        for level in settings.confidence
    ]

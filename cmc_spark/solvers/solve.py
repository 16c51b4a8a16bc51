"""From the settings to a solved low-rank model: which model, by which solver."""

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.als import Recipe, fit_als, fit_biases, refine
from cmc_spark.solvers.bayes.fit import fit_bayes
from cmc_spark.solvers.bayes.model import Bayes
from cmc_spark.solvers.bayes.start import NoiseLaw, around
from cmc_spark.solvers.bayes.warm_start import warm_start
from cmc_spark.solvers.factorization.model import Factorization
from cmc_spark.solvers.factorization.sweep import AlsSweep
from cmc_spark.solvers.nuclear import fit_nuclear
from cmc_spark.solvers.parameters import (
    LowRankParameters,
    bayes_parameters,
    least_squares_parameters,
    with_uncertainty,
)

# Fits column factors to what the biases leave, in so many iterations. It also returns the
# iterations that it did not run.
Starter = Callable[
    [Blocks[Block], Statistics, Factorization, Recipe, int], tuple[Factorization, int]
]
# MLlib's factors were fitted after the biases. Above this size, so few sweeps make the fit joint.
JOINING_SWEEPS, BRIEF_SIZE = 2, 400_000


def describe(fit: Bayes, sweeps: int, stats: Statistics, settings: Settings) -> dict:
    """Say what a fit chose. `reg_param` is the ALS penalty that shrinks as its priors do."""
    strength = np.sqrt(np.diag(fit.column_prior.covariance)[: fit.rank or 1].mean())
    typical_count = stats.n_training / np.sqrt(stats.n_cells)
    return {
        "model": "bayes",
        "rank": fit.rank,
        "reg_param": float(f"{1 / (fit.precision * strength * typical_count):.3g}"),
        "biases": settings.biases != "off",
        "loss": "robust" if fit.is_robust else "squared",
        "weighs_ids": fit.weighs_ids,
        "sweeps": sweeps,
    }


def _parameters(fit: Bayes, orientation: Orientation) -> LowRankParameters:
    """Take an unknown user for one who rates, and an unknown item for one that nobody rates.

    Users arrive with their habits, whereas an item is mostly unknown because it is obscure.
    """
    users, items = orientation.from_matrix(fit.row_prior, fit.column_prior)
    rows, columns = orientation.to_matrix(users, replace(items, is_unknown_unrated=True))
    return bayes_parameters(replace(fit, row_prior=rows, column_prior=columns))


def solve(
    blocks: Blocks[Block],
    stats: Statistics,
    settings: Settings,
    law: NoiseLaw,
    starter: Starter | None,
    orientation: Orientation,
) -> tuple[LowRankParameters, dict]:
    """Fit the low-rank model, and return its parameters with a record of what was chosen."""
    starter = starter if settings.solver == "mllib" and settings.rank != 0 else None
    if settings.solver == "nuclear":
        settings = replace(settings, biases="off", loss="squared")
        law = NoiseLaw()
    is_least_squares = settings.plan.is_least_squares
    bayes, rank = None, settings.rank
    if rank is None or settings.plan.is_bayesian:
        starts_warm = stats.is_large and rank != 0
        start = warm_start(blocks, stats, settings, law) if starts_warm else None
        bayes, sweeps = fit_bayes(blocks, stats, settings, law, start)
        rank, learned = bayes.rank, describe(bayes, sweeps, stats, settings)
        if not is_least_squares:
            return _parameters(bayes, orientation), learned
        if starter and settings.reg_param is None:
            # MLlib has no model without factors.
            rank, settings = max(rank, 1), replace(settings, reg_param=learned["reg_param"])
    settings = replace(settings, loss="robust" if law.is_robust else "squared")
    solved, chosen = _least_squares(blocks, stats, settings, rank, starter)
    parameters = least_squares_parameters(solved.fit)
    if settings.plan.scale == "adaptive":
        bayes = bayes or around(blocks, stats, settings, law, solved)
        parameters = with_uncertainty(parameters, _parameters(bayes, orientation))
    return parameters, chosen


def _least_squares(
    blocks: Blocks[Block], stats: Statistics, settings: Settings, rank: int, starter: Starter | None
) -> tuple[AlsSweep, dict]:
    sweeps, seed = settings.iterations, settings.seed
    if settings.solver == "nuclear" and rank:
        solved, penalty = fit_nuclear(blocks, stats, rank, settings.reg_param, sweeps, seed)
        return solved, {"model": "nuclear"} | asdict(Recipe(rank, penalty, biases=False))
    recipe = Recipe(rank, settings.reg_param or 0.0, settings.biases != "off", settings.loss)
    chosen = {"model": "als"} | asdict(recipe)
    if starter is None or not rank:
        return fit_als(blocks, stats, recipe, sweeps, seed), chosen
    biases = fit_biases(blocks, stats, recipe)
    fit, remaining = starter(blocks, stats, biases, recipe, sweeps)
    # MLlib knows neither weights nor the robust loss, and on a small matrix sweeps cost nothing.
    is_plain = recipe.loss == "squared" and settings.weight_col is None
    is_brief = is_plain and stats.n_training > BRIEF_SIZE
    return refine(blocks, fit, recipe, remaining + JOINING_SWEEPS if is_brief else sweeps), chosen

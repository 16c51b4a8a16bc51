"""From the settings to a solved factorization: limits, tuning and the choice of solver."""

from collections.abc import Callable
from dataclasses import replace

from cmc_spark.core.completion.als import Recipe, fit_als, fit_biases, refine
from cmc_spark.core.completion.nuclear import fit_nuclear, working_rank
from cmc_spark.core.conformal.sample import SAMPLE_SIZE, draw_sample
from cmc_spark.core.conformal.search import WIDEST_RANK, Tuned, fixed_recipe, tune
from cmc_spark.core.factorization.model import Factorization
from cmc_spark.core.factorization.sweep import Sweep, max_columns, measure
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks
from cmc_spark.core.propensity.logistic import fit_logistic, fit_uniform
from cmc_spark.core.settings import Settings
from cmc_spark.core.stopwatch import Stopwatch
from cmc_spark.errors import InputError

# Fits column factors to what the biases leave; also returns the iterations that it did not run.
Starter = Callable[[Blocks[Block], Census, Factorization, Recipe], tuple[Array, int]]
# MLlib's factors were fitted after the biases. This many sweeps make the fit joint.
JOINING_SWEEPS = 2


def _widest_sweep(rank: int, settings: Settings) -> int:
    """The rank that the native sweeps must hold, or 0 where the fit can do without them."""
    one_bit = settings.propensity_rank + 4 if settings.propensity == "one-bit" else 0
    if settings.solver == "mllib" and settings.loss != "robust":
        return one_bit
    return max(working_rank(rank) if settings.solver == "nuclear" else rank, one_bit)


def refuse_too_wide(n_columns: int, settings: Settings) -> None:
    rank = _widest_sweep(settings.rank or 1, settings)
    if rank and n_columns > max_columns(rank):
        raise InputError(
            f"The matrix's shorter side has {n_columns:,} ids, and the native solver holds at most "
            f"{max_columns(rank):,} at a working rank of {rank}. Lower the rank, or use --solver "
            "mllib without --loss robust or --propensity one-bit."
        )


def choose_recipe(
    blocks: Blocks[Block], census: Census, settings: Settings, stopwatch: Stopwatch
) -> Tuned:
    is_nuclear = settings.solver == "nuclear"
    if settings.rank is not None and (settings.reg_param is not None or is_nuclear):
        return Tuned(fixed_recipe(settings))
    if is_nuclear:
        settings = replace(settings, loss="squared", biases="off", reg_param=None)
    if settings.loss == "auto" and census.n_columns > max_columns(settings.rank or WIDEST_RANK):
        settings = replace(settings, loss="squared")
    ranks = range(1, WIDEST_RANK + 1)
    held = [r for r in ranks if census.n_columns <= max_columns(_widest_sweep(r, settings))]
    # One-bit and known propensities have no terms yet; the logistic model stands in for them.
    propensity = fit_uniform if settings.propensity == "uniform" else fit_logistic
    with stopwatch.stage("tune"):
        weights = propensity(census, settings.training_share)
        sample = draw_sample(blocks, census, weights, settings.seed)
        return tune(sample, census, settings, max(held, default=1))


def solve(
    blocks: Blocks[Block], census: Census, settings: Settings, tuned: Tuned, starter: Starter | None
) -> tuple[Sweep, Recipe]:
    recipe, sweeps, seed = tuned.recipe, settings.max_iter, settings.seed
    if settings.solver == "nuclear":
        solved, penalty = fit_nuclear(blocks, census, recipe.rank, settings.reg_param, sweeps, seed)
        return solved, Recipe(recipe.rank, penalty, biases=False)
    solutions = [] if tuned.start is None else [refine(blocks, tuned.start, recipe, sweeps)]
    if settings.solver == "mllib" and starter is not None:
        solutions.append(_refine_mllib(blocks, census, settings, recipe, starter))
    elif not solutions:
        solutions.append(fit_als(blocks, census, recipe, sweeps, seed))
    # ALS has local minima, so the start that tuning leaves competes with MLlib's.
    return min(solutions, key=lambda solved: solved.mean_square), recipe


def _refine_mllib(
    blocks: Blocks[Block], census: Census, settings: Settings, recipe: Recipe, starter: Starter
) -> Sweep:
    biases = fit_biases(blocks, census, recipe)
    factors, remaining = starter(blocks, census, biases, recipe)
    fit = replace(biases, factors=factors)
    if census.n_columns > max_columns(recipe.rank):
        return measure(blocks, fit)
    # MLlib knows neither weights nor the robust loss, and on a small matrix sweeps cost nothing.
    is_plain = recipe.loss == "squared" and settings.weight_col is None
    is_brief = is_plain and census.n_training > SAMPLE_SIZE
    return refine(
        blocks, fit, recipe, remaining + JOINING_SWEEPS if is_brief else settings.max_iter
    )

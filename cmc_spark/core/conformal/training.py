"""Everything that is learned from the training entries: completion, scale and propensity."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial

import numpy as np

from cmc_spark.core.completion.models import GivenPrediction, LabelProbabilities
from cmc_spark.core.conformal.groups import COUNT_GROUPS, CountGroups, Groups, Ungrouped
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.scales import Constant, GivenScale
from cmc_spark.core.conformal.scores import Absolute, Categorical, Poisson, Score
from cmc_spark.core.conformal.solve import Starter, choose_recipe, refuse_too_wide, solve
from cmc_spark.core.conformal.terms import CompletionFit, counts_only, low_rank_terms
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Terms
from cmc_spark.core.matrix.census import Census, take_census
from cmc_spark.core.matrix.collection import Blocks
from cmc_spark.core.propensity.logistic import fit_logistic, fit_uniform
from cmc_spark.core.propensity.models import Known, PropensityFit
from cmc_spark.core.propensity.one_bit import fit_one_bit
from cmc_spark.core.settings import Settings
from cmc_spark.core.stopwatch import Stopwatch


@dataclass(frozen=True)
class Problem:
    """A packed matrix, and what its source knows besides."""

    blocks: Blocks[Block]
    census: Census
    users_are_rows: bool = True
    labels: list = field(default_factory=list)
    catalogue_groups: Groups | None = None
    column_terms: Terms = field(default_factory=dict)
    given: tuple[str, ...] = ()  # which of "prediction" and "scale" come from another model
    largest_known_odds: float = np.inf
    starter: Starter | None = None  # MLlib, where there is a Spark


@dataclass(frozen=True)
class Fitted:
    predictor: Predictor  # without curves
    columns: Terms
    rows: Callable[[Block], Terms]
    record: dict  # what was chosen, for the summary


def fit_propensity(problem: Problem, settings: Settings) -> PropensityFit:
    if settings.propensity == "known":
        return PropensityFit(Known(problem.largest_known_odds))
    if settings.propensity == "one-bit":
        return fit_one_bit(problem.blocks, problem.census, settings)
    fit = fit_logistic if settings.propensity == "logistic" else fit_uniform
    return fit(problem.census, settings.training_share)


def _fit_values(
    problem: Problem, settings: Settings, stopwatch: Stopwatch
) -> tuple[CompletionFit, dict]:
    blocks, census = problem.blocks, problem.census
    tuned = choose_recipe(blocks, census, settings, stopwatch)
    with stopwatch.stage("complete"):
        solved, recipe = solve(blocks, census, settings, tuned, problem.starter)
    scale = "leverage" if settings.is_model_based else settings.scale
    with stopwatch.stage("scale"):
        fit = low_rank_terms(blocks, census, solved, scale)
    return fit, {"chosen": asdict(recipe), "tried": tuned.tried}


def _indicator(label: int, block: Block) -> Block:
    return replace(block, value=(block.value == label).astype(float))


def _fit_labels(
    problem: Problem, settings: Settings, stopwatch: Stopwatch
) -> tuple[CompletionFit, dict]:
    """One fit per label, all with the recipe that suits the commonest."""
    n_labels, n_blocks = len(problem.labels), len(problem.census.block_rows)
    counts = problem.blocks.total(
        lambda block: {"n": np.bincount(block.value.astype(np.int64), minlength=n_labels)}
    )["n"]
    settings = replace(settings, scale="constant", loss="squared")
    fits, tuned = {}, None
    for label in np.argsort(-counts, kind="stable").tolist():
        blocks = problem.blocks.derive(partial(_indicator, label))
        try:
            share = counts[label] / counts.sum()
            census = replace(take_census(blocks, n_blocks), centre=float(share))
            tuned = tuned or replace(choose_recipe(blocks, census, settings, stopwatch), start=None)
            with stopwatch.stage("complete"):
                solved, recipe = solve(blocks, census, settings, tuned, problem.starter)
            fits[label] = low_rank_terms(blocks, census, solved, "constant")
        finally:
            blocks.release()

    def by_label(terms_of: Callable[[int], Terms]) -> Terms:
        return {f"{name}_{k}": term for k in sorted(fits) for name, term in terms_of(k).items()}

    fit = CompletionFit(
        LabelProbabilities([vars(fits[label].completion)["offset"] for label in sorted(fits)]),
        Constant(),
        by_label(lambda label: fits[label].columns),
        lambda block: by_label(lambda label: fits[label].rows(_indicator(label, block))),
    )
    return fit, {"chosen": asdict(recipe), "tried": tuned.tried if tuned else []}


def _score(problem: Problem, settings: Settings, skew: float) -> Score:
    if settings.score == "categorical":
        return Categorical(problem.labels)
    if settings.score == "poisson":
        # A least-squares rate can fall to zero or below, where every count but 0 is impossible.
        return Poisson(min_rate=0.05 * min(problem.census.spread, 1.0))
    return Absolute(skew)


def _groups(problem: Problem, settings: Settings) -> Groups:
    if settings.group_by in COUNT_GROUPS:
        on_rows = (COUNT_GROUPS[settings.group_by] == "user") == problem.users_are_rows
        return CountGroups.quartiles(problem.census, on_rows)
    return problem.catalogue_groups or Ungrouped()


def fit_training_part(problem: Problem, settings: Settings, stopwatch: Stopwatch) -> Fitted:
    record: dict
    if "prediction" in problem.given:
        scale = GivenScale() if "scale" in problem.given else Constant()
        fit = CompletionFit(GivenPrediction(problem.census.centre), scale, {}, lambda block: {})
        record = {"chosen": None, "tried": []}
    else:
        refuse_too_wide(problem.census.n_columns, settings)
        fit_completion = _fit_labels if settings.score == "categorical" else _fit_values
        fit, record = fit_completion(problem, settings, stopwatch)
    with stopwatch.stage("propensity"):
        propensity = fit_propensity(problem, settings)
    score, groups = _score(problem, settings, fit.skew), _groups(problem, settings)
    return Fitted(
        Predictor(fit.completion, fit.scale, propensity.model, score, groups),
        counts_only(problem.census) | problem.column_terms | fit.columns | propensity.columns,
        lambda block: block.rows | fit.rows(block) | propensity.rows(block),
        record,
    )

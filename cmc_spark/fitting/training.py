"""Everything that is learned from the training entries: completion, scale and propensity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cmc_spark.conformal.chance import RatingScale
from cmc_spark.conformal.groups import COUNT_GROUPS, CountGroups, Groups, Ungrouped
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.scales import Constant, GivenScale
from cmc_spark.conformal.scores import Absolute, Categorical, Logarithmic, Poisson, Score
from cmc_spark.fitting.completing import (
    CompletionFit,
    complete_implicit,
    complete_labels,
    complete_values,
)
from cmc_spark.fitting.fold_in import FoldIn
from cmc_spark.fitting.problem import Problem
from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.columns import Columns
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import SIDES, Array
from cmc_spark.matrix.split import affordable_share, counted_at
from cmc_spark.matrix.statistics import Statistics, gather_statistics
from cmc_spark.options.plan import Kind
from cmc_spark.options.settings import TRAIN_FRACTION, Settings
from cmc_spark.propensity.interacting import Interaction, with_interaction
from cmc_spark.propensity.logistic import fit_logistic, fit_uniform
from cmc_spark.propensity.models import Known, PropensityFit, Uniform, known_worth
from cmc_spark.propensity.one_bit import fit_one_bit
from cmc_spark.solvers.factorization.model import Factorization
from cmc_spark.solvers.interest.models import Interest
from cmc_spark.solvers.interest.places import fit_neighbours
from cmc_spark.solvers.models import GivenPrediction
from cmc_spark.solvers.parameters import RowParameters
from cmc_spark.solvers.units import SharedUnits
from cmc_spark.stopwatch import Stopwatch


@dataclass(frozen=True)
class TrainingFit:
    predictor: Predictor  # without curves
    columns: Columns
    rows: RowParameters
    record: dict  # what was chosen, for the summary
    unused: tuple[str, ...]
    fold_in: FoldIn | None
    plain_biases: Factorization | None
    orientation: Orientation
    has_closed_cells: bool

    def kept(self, parameters: Parameters) -> Parameters:
        """Return the parameters that scoring needs, without those that served only the fit."""
        return {
            k: values for k, values in parameters.items() if k[0] != "_" and k not in self.unused
        }


def is_share_open(settings: Settings, given: tuple[str, ...]) -> bool:
    """Tell whether the fit may train on more than the least share."""
    # A group needs its own ample part, and another model has been fitted on the least one.
    is_fixed = settings.plan.is_any(Kind.GROUPED, Kind.TRACKED) or "prediction" in given
    return settings.train_fraction is None and settings.plan.is_calibrated and not is_fixed


def training_share(problem: Problem, settings: Settings) -> float:
    """Return the share to train on. If it is open, the least training part alone decides."""
    if not is_share_open(settings, problem.given):
        return settings.train_fraction or settings.least_training_share
    blocks, stats = problem.blocks, problem.stats
    if problem.packed_share:
        blocks = blocks.map(partial(counted_at, TRAIN_FRACTION))
        stats = gather_statistics(blocks, stats.n_blocks, stats.columns)
    if settings.propensity == "known":
        worth = known_worth(blocks, TRAIN_FRACTION)
    else:
        fit = fit_uniform if settings.propensity == "uniform" else fit_logistic
        worth = fit(stats, TRAIN_FRACTION).effective_ratings
    return affordable_share(worth, TRAIN_FRACTION)


def _of_series(
    fit: Callable[[Statistics, float], PropensityFit], problem: Problem, settings: Settings
) -> PropensityFit:
    """Fit on the counts that series and dates would have had, were no cell closed.

    Held-out runs are so few that training counts would mislead, so with those all cells count.
    """
    openness, with_held = problem.openness, problem.is_split_by_runs

    def counted(trained: Array, held: Array, open_share: Array | float) -> Array:
        return np.round((trained + with_held * held) / np.maximum(open_share, 1e-9)).astype(int)

    def of_block(block: Block) -> Block:
        held = block.calibration
        shares = (openness.of_rows(block), openness.of_columns) if openness else (1.0, 1.0)
        rows = counted(
            block.rows["count"], np.bincount(held.row, minlength=block.n_rows), shares[0]
        )
        columns = counted(
            block.column_counts, np.bincount(held.column, minlength=block.n_columns), shares[1]
        )
        return replace(block, rows=block.rows | {"count": rows}, column_counts=columns)

    def of_columns(columns: Parameters) -> Parameters:
        share = openness.of_columns[columns["_index"]] if openness else 1.0
        return found.columns(
            columns | {"count": counted(columns["count"], columns["_held"], share)}
        )

    stats = gather_statistics(
        problem.blocks.map(of_block), problem.stats.n_blocks, problem.stats.columns
    )
    found = fit(stats, 1.0 if with_held else settings.training_share)
    return PropensityFit(found.model, of_columns, lambda block: found.rows(of_block(block)))


def fit_propensity(problem: Problem, settings: Settings) -> PropensityFit:
    if settings.plan.is_any(Kind.IMPLICIT, Kind.TRACKED):
        return PropensityFit(Uniform(1.0))
    if settings.propensity == "known":
        return PropensityFit(Known(problem.largest_known_odds))
    if settings.propensity == "one-bit":
        return fit_one_bit(problem.blocks, problem.stats, settings)
    fit = fit_logistic if settings.propensity == "logistic" else fit_uniform
    if problem.is_split_by_runs or problem.openness:
        return _of_series(fit, problem, settings)
    return fit(problem.stats, settings.training_share)


def _score(problem: Problem, settings: Settings, knee: float | None) -> Score:
    if settings.plan.has_labels:
        return Categorical(problem.labels)
    if settings.plan.is_any(Kind.COUNTS):
        # A least-squares rate can fall to zero or below, where every count but 0 is impossible.
        return Poisson(min_rate=0.05 * min(problem.stats.spread, 1.0))
    return Absolute() if knee is None else Logarithmic(knee)


def count_groups(stats: Statistics, orientation: Orientation) -> dict[str, CountGroups]:
    by_count = orientation.from_matrix(stats.rows_by_count, stats.columns_by_count)
    return {
        side: CountGroups.quartiles(side, ids) for side, ids in zip(SIDES, by_count, strict=True)
    }


def _groups(problem: Problem, settings: Settings) -> Groups:
    if settings.group_by in COUNT_GROUPS:
        return count_groups(problem.stats, problem.orientation)[COUNT_GROUPS[settings.group_by]]
    return problem.catalogue_groups or Ungrouped()


def _complete(problem: Problem, settings: Settings, stopwatch: Stopwatch) -> CompletionFit:
    if "prediction" in problem.given:
        scale = GivenScale() if "scale" in problem.given else Constant()
        model = GivenPrediction(problem.stats.centre)
        record: dict = {"chosen": None, "tried": []}
        return CompletionFit(model, scale, problem.stats.columns, lambda *_: {}, record)
    if settings.plan.has_labels:
        return complete_labels(problem, settings, stopwatch)
    complete = complete_values if settings.plan.has_ratings else complete_implicit
    return complete(problem, settings, stopwatch)


def _whole(
    of_completion: FoldIn,
    problem: Problem,
    propensity: PropensityFit,
    interactions: tuple[Interaction, Interaction] | None,
    settings: Settings,
    n_places: int,
) -> FoldIn:
    """Return what infers all of a further user's parameters."""
    by_side = problem.orientation.from_matrix
    fold_in = replace(
        of_completion,
        training_share=settings.training_share,
        logits=by_side(*propensity.by_count)[0] if propensity.by_count else None,
        interest=problem.interest.for_users(problem.orientation),
        n_places=n_places,
        interaction=by_side(*interactions)[0] if interactions else None,
    )
    # As it is saved, it holds none of the fit's columns, and infers the same before and after.
    return FoldIn.restored(fold_in.saved(), problem.orientation)


def _with_neighbours(
    problem: Problem, settings: Settings, fit: CompletionFit, stopwatch: Stopwatch
) -> tuple[Interest, CompletionFit]:
    """Return the interest, and the fit with the parameters that its neighbours need."""
    orientation, blend = problem.orientation, fit.blend or problem.interest.blend()
    interest = problem.interest.model(problem.stats, orientation)
    if blend is None:
        return interest, fit
    with stopwatch.stage("neighbours"):
        least = settings.plan.least_sign
        found = fit_neighbours(problem.blocks, fit.columns, orientation, least, blend.ridge)
    users = orientation.from_matrix(problem.stats.rows_by_count, problem.stats.columns_by_count)[0]
    interest = replace(
        fit.interest or interest,
        count_weight=blend.popularity_weight / users.n_rated,
        factor_share=blend.factor_share,
        power=blend.power,
        neighbours=found.neighbours,
    )
    own, of_neighbours = fit.rows, found.rows
    return interest, replace(
        fit, columns=found.columns, rows=lambda *task: own(*task) | of_neighbours(*task)
    )


def _usual_order(interest: dict, problem: Problem, settings: Settings) -> str:
    """Return what lists are ranked by unless the caller says: `liked` where people choose."""
    is_patterned = interest["kept"] or interest["neighbours"] is not None
    people_choose = is_patterned and not (
        problem.is_split_by_runs or problem.openness
    )  # an outage is no choice
    return "liked" if people_choose and settings.plan.has_ratings else "prediction"


def fit_training_part(problem: Problem, settings: Settings, stopwatch: Stopwatch) -> TrainingFit:
    fit, stats = _complete(problem, settings, stopwatch), problem.stats
    interest, fit = _with_neighbours(problem, settings, fit, stopwatch)
    with stopwatch.stage("propensity"):
        propensity, interactions = fit_propensity(problem, settings), None
        if (
            propensity.by_count
            and settings.propensity == "logistic"
            and (axes := problem.interest.axes)
        ):
            propensity, interactions = with_interaction(
                propensity, axes, problem.blocks, stats, settings.seed
            )
    is_unitless = (fit.scale, fit.units, fit.knee, settings.score) == (
        Constant(),
        SharedUnits(),
        None,
        "absolute",
    )
    has_range = settings.plan.has_numbers and settings.plan.is_calibrated
    predictor = Predictor(
        fit.completion,
        fit.scale,
        propensity.model,
        _score(problem, settings, fit.knee),
        _groups(problem, settings),
        fit.units,
        training_range=stats.value_range if has_range else None,
        interest=interest,
        rating_scale=RatingScale(stats.centre, stats.levels, stats.spread if is_unitless else 1.0),
    )

    def row_parameters(block: Block, columns: Parameters) -> Parameters:
        attached = {name: term for name, term in block.rows.items() if name != "listed"}
        return attached | fit.rows(block, columns) | propensity.rows(block)

    of_interest = problem.interest.record(fit.blend or problem.interest.blend())
    n_places = interest.neighbours.n_places if interest.neighbours else 0
    fold_in = fit.fold_in and _whole(
        fit.fold_in, problem, propensity, interactions, settings, n_places
    )
    return TrainingFit(
        predictor,
        fit.columns.map(propensity.columns),
        row_parameters,
        fit.record
        | {"interest": of_interest, "rank_by": _usual_order(of_interest, problem, settings)},
        fit.unused,
        fold_in,
        problem.plain_biases,
        problem.orientation,
        problem.openness is not None,
    )

"""Fitting the completion and its scale, for values and for labels."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cmc_spark.conformal.scales import Constant, Predictive, Scale
from cmc_spark.errors import InputError
from cmc_spark.fitting.fold_in import FoldIn
from cmc_spark.fitting.leverage import fit_leverage
from cmc_spark.fitting.problem import Problem
from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import Columns, whole_parameters
from cmc_spark.matrix.statistics import gather_statistics
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.bayes.start import NoiseLaw
from cmc_spark.solvers.interest.blend import Blend
from cmc_spark.solvers.interest.check import sign_counts
from cmc_spark.solvers.interest.factors import gram_of
from cmc_spark.solvers.interest.implicit import fit_implicit, with_positive_counts
from cmc_spark.solvers.interest.models import Interest
from cmc_spark.solvers.models import Completion, LabelProbabilities, LowRank
from cmc_spark.solvers.nonnegative import NonNegative, fit_projections, projected
from cmc_spark.solvers.parameters import (
    MEAN_PARAMETERS,
    VARIANCE_PARAMETERS,
    LowRankParameters,
    RowParameters,
)
from cmc_spark.solvers.solve import solve
from cmc_spark.solvers.trials import choose
from cmc_spark.solvers.units import SharedUnits, Units, UnitsRule, fit_units
from cmc_spark.stopwatch import Stopwatch

logger = logging.getLogger("cmc_spark")


@dataclass(frozen=True)
class CompletionFit:
    completion: Completion
    scale: Scale
    columns: Columns
    rows: RowParameters
    record: dict  # what was chosen and tried, for the summary
    units: Units = field(default_factory=SharedUnits)
    knee: float | None = None  # of the logarithm, where the fit is of logarithms
    unused: tuple[str, ...] = ()  # parameters that scoring does not need
    fold_in: FoldIn | None = None  # how further users are inferred, where they can be
    interest: Interest | None = None  # this and the next, where the completion is the interest
    blend: Blend | None = None


def _nonnegative(
    problem: Problem, settings: Settings, fit: LowRankParameters, rank: int
) -> tuple[LowRankParameters, NonNegative | None]:
    """Return the fit with non-negative factors, if those are asked for, and their projection."""
    if not settings.nonnegative:
        return fit, None
    # The biases need two more factors, unless the caller has set their number.
    width = settings.rank or settings.max_rank or rank + 2
    projections = fit_projections(problem.blocks, problem.stats, fit, width, settings.seed)
    kept = NonNegative.of(*problem.orientation.from_matrix(*projections))
    return projected(fit, *projections), kept


def _low_rank(
    problem: Problem, settings: Settings, law: NoiseLaw, stopwatch: Stopwatch
) -> CompletionFit:
    scale = settings.plan.scale
    blocks, stats = problem.blocks, problem.stats
    with stopwatch.stage("complete"):
        fit, chosen = solve(blocks, stats, settings, law, problem.starter, problem.orientation)
    fit, nonnegative = _nonnegative(problem, settings, fit, chosen["rank"])
    model, record = LowRank(fit.offset), {"chosen": chosen, "tried": []}
    with stopwatch.stage("scale"):
        if scale == "leverage":
            return CompletionFit(
                model, *fit_leverage(blocks, stats, fit), record, unused=VARIANCE_PARAMETERS
            )
    fold_in = FoldIn(
        problem.orientation, bayes=fit.bayes, als=fit.least_squares, nonnegative=nonnegative
    )
    is_adaptive = scale == "adaptive"
    return CompletionFit(
        model,
        Predictive(fit.noise, fit.variance) if is_adaptive else Constant(),
        fit.columns,
        fit.rows,
        record,
        unused=() if is_adaptive else VARIANCE_PARAMETERS,
        fold_in=fold_in if settings.plan.offers(Operation.NEW_USERS) else None,
    )


def _converted(
    problem: Problem, blocks: Blocks[Block], columns: Columns, cached: ExitStack
) -> Problem:
    blocks = blocks.kept()
    cached.callback(blocks.release)
    stats = gather_statistics(blocks, problem.stats.n_blocks, columns)
    return replace(problem, blocks=blocks, stats=stats)


def complete_values(problem: Problem, settings: Settings, stopwatch: Stopwatch) -> CompletionFit:
    with ExitStack() as cached:
        with stopwatch.stage("tune"):
            choice, tried = choose(problem.blocks, problem.stats, settings, problem.orientation)
            change = fit_units(
                problem.blocks, problem.stats, problem.orientation, choice.units, choice.log_values
            )
            if change.changes_values:
                blocks = change.columns.visit(problem.blocks, change.convert)
                problem = _converted(problem, blocks, change.columns, cached)

        if not stopwatch.quiet:
            logger.info(
                "units: %s, %s", choice.units, "logarithms" if choice.log_values else "no logarithm"
            )
        fit = _low_rank(problem, settings, choice.law, stopwatch)
    chosen = fit.record["chosen"] | {"units": choice.units, "log_values": choice.log_values}
    rule = UnitsRule(change.knee, change.population, choice.units == "per-user")
    return replace(
        fit,
        rows=lambda block, columns: (
            fit.rows(change.convert(block, columns), columns) | change.rows(block)
        ),
        record={"chosen": chosen, "tried": tried},
        units=change.units,
        knee=change.knee,
        fold_in=fit.fold_in and replace(fit.fold_in, units=rule),
    )


def _indicator(label: int, block: Block) -> Block:
    return replace(block, value=(block.value == label).astype(float))


def complete_labels(problem: Problem, settings: Settings, stopwatch: Stopwatch) -> CompletionFit:
    """Fit each label's indicator. The summary describes the fit of the commonest label."""
    settings, fits, shares = replace(settings, loss="squared"), [], []
    for label in range(len(problem.labels)):
        with ExitStack() as cached:
            blocks = problem.blocks.map(partial(_indicator, label))
            converted = _converted(problem, blocks, problem.stats.columns, cached)
            ones = converted.blocks.total(lambda block: block.value.sum())
            shares.append(float(ones / converted.stats.n_training))
            converted = replace(converted, stats=replace(converted.stats, centre=shares[-1]))
            fits.append(_low_rank(converted, settings, NoiseLaw(weighs_ids=False), stopwatch))

    def by_label(parts: list[Parameters]) -> Parameters:
        return {
            f"{name}_{k}": part[name] for k, part in enumerate(parts) for name in MEAN_PARAMETERS
        }

    columns = [whole_parameters(fit.columns) for fit in fits]

    def row_parameters(block: Block, _: Parameters) -> Parameters:
        return by_label([fit.rows(_indicator(k, block), columns[k]) for k, fit in enumerate(fits)])

    return CompletionFit(
        LabelProbabilities([vars(fit.completion)["offset"] for fit in fits]),
        Constant(),
        problem.stats.columns.map(lambda _: by_label(columns)),
        row_parameters,
        fits[int(np.argmax(shares))].record,
    )


def complete_implicit(problem: Problem, settings: Settings, stopwatch: Stopwatch) -> CompletionFit:
    """Fit implicit feedback. An item's bias is its popularity, which speaks for thin users.

    As in MLlib, only a positive value is a sign of liking, so an id's count is of those alone.
    """
    blocks, stats, orientation = problem.blocks, problem.stats, problem.orientation
    with stopwatch.stage("complete"):
        factors, weight, blend = fit_implicit(blocks, stats, settings, orientation)
        counted_columns, *sizes = with_positive_counts(blocks, factors.columns)
        if not (n_users := orientation.from_matrix(*sizes)[0]):
            raise InputError(
                "No value is positive, and --implicit-prefs learns only from those. Give counts "
                "such as plays, or leave the option out."
            )
        of_rows, of_columns = orientation.to_matrix(0.0, weight / n_users)

        def rows(block: Block, columns: Parameters) -> Parameters:
            own = factors.rows(block, columns["_interest"])
            counts = sign_counts(block, 0.0)[0]
            return {"factors": own, "bias": of_rows * counts, "count": counts}

        columns = counted_columns.map(
            lambda part: {
                "factors": part["interest"],
                "_interest": part["interest"],
                "bias": of_columns * part["count"],
            }
        )
        gram = factors.gram
        if orientation.is_rows("item"):
            gram = columns.visit(
                blocks, lambda *task: gram_of(rows(*task)["factors"], task[0].rows["count"])
            ).total(lambda part: part)
        fit, nonnegative = _nonnegative(
            problem, settings, LowRankParameters(0.0, columns, rows), len(gram)
        )
    numbers = {"ridge": float(factors.ridge), "alpha": float(factors.alpha or 0)}
    typical_count = stats.n_training / np.sqrt(stats.n_cells)
    chosen = {
        "model": "implicit",
        "rank": len(gram),
        "reg_param": float(f"{factors.ridge / typical_count:.3g}"),
        "popularity_weight": weight,
    } | numbers
    fold_in = FoldIn(orientation, implicit=replace(factors, gram=gram), nonnegative=nonnegative)
    return CompletionFit(
        LowRank(fit.offset),
        Constant(),
        fit.columns,
        fit.rows,
        {"chosen": chosen, "tried": []},
        unused=("interest",),
        interest=Interest(weight / n_users, True, is_prediction=True),
        blend=blend,
        fold_in=fold_in,
    )

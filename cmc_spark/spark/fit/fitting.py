"""A whole fit on Spark: from a DataFrame of ratings to a model's state."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from cmc_spark.conformal.evidence import Runs
from cmc_spark.conformal.groups import CatalogueGroups
from cmc_spark.errors import IS_COMMAND_LINE, InputError, counted
from cmc_spark.fitting.algorithm import conformalize
from cmc_spark.fitting.problem import Problem
from cmc_spark.fitting.training import is_share_open
from cmc_spark.local.calendar.closing import Calendar
from cmc_spark.local.fit import Fit
from cmc_spark.matrix.split import MAX_TRAIN_FRACTION
from cmc_spark.matrix.statistics import Statistics, gather_statistics, is_large
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine import caching, checkpoints, runtime
from cmc_spark.spark.engine.columns import is_table
from cmc_spark.spark.evaluation.audit import with_audit
from cmc_spark.spark.fit import mllib
from cmc_spark.spark.fit.calendar import with_calendar
from cmc_spark.spark.fit.curve import calibration_curves
from cmc_spark.spark.fit.tables import build_tables
from cmc_spark.spark.prepare import entries, given
from cmc_spark.spark.prepare.calendar import read_calendar, with_runs
from cmc_spark.spark.prepare.catalogues import Catalogues, read_catalogues
from cmc_spark.spark.prepare.layout import Layout, is_local
from cmc_spark.spark.prepare.packing import Packed, pack_entries
from cmc_spark.spark.score.missing import with_largest_known_odds
from cmc_spark.spark.state import State
from cmc_spark.stopwatch import Stopwatch

logger = logging.getLogger("cmc_spark")


@dataclass(frozen=True)
class FitInputs:
    """What a fit is given beside the ratings and the settings."""

    catalogues: dict[str, DataFrame]  # by side
    probabilities: Any
    base: Any
    predictions: DataFrame | None
    audit_sample: DataFrame | None
    check_size: Callable[[Statistics], None]  # may refuse the matrix before anything is learned
    unused: dict | None = None  # the parameters of ALS that were set, and are learned instead
    n_skipped: int = 0  # rows without an id
    rank_by: str | None = None  # the lists' usual order, where the data may not decide it


def fit_ratings(
    ratings: DataFrame, inputs: FitInputs, settings: Settings
) -> tuple[State, Settings, caching.Lease]:
    """Fit usable ratings. Return the settings with what was unset, and the lease on the caches."""
    spark, stopwatch = ratings.sparkSession, Stopwatch()
    with checkpoints.passing(), ExitStack() as cached:
        with stopwatch.stage("validate"):
            profile = entries.profile(ratings, settings)
            catalogues = read_catalogues(inputs.catalogues, profile.settings, profile.spellings)
            calendar = read_calendar(ratings, profile, catalogues)
            ratings, profile, runs = _split_by_runs(ratings, profile, inputs, calendar)
            settings, labels = profile.settings, entries.training_labels(ratings, profile)
            _require_cache(ratings, profile, inputs)
            sources, odds = _sources(inputs, profile)
        with stopwatch.stage("split and pack"), runtime.unmeasured_batches(spark):
            ratings, sources = given.with_given_values(
                ratings, settings, profile.spellings, sources, inputs.predictions
            )
            selected = entries.select_entries(ratings, profile, labels, sources.names)
            share = _likely_share(profile, sources)
            packing = replace(settings, train_fraction=share or settings.train_fraction)
            packed = pack_entries(selected, replace(profile, settings=packing), catalogues, cached)
            problem = _problem(packed, catalogues, settings, inputs)
        starter = partial(mllib.fit_column_factors, spark, settings.seed)
        problem = replace(
            problem,
            labels=labels,
            given=sources.names,
            largest_known_odds=odds,
            packed_share=share,
            starter=starter,
            is_split_by_runs=runs is not None,
            openness=calendar.openness(problem.orientation, packed.column_ids)
            if calendar
            else None,
        )
        curves = partial(calibration_curves, spark)
        fit = cached.enter_context(conformalize(problem, settings, stopwatch, curves))
        with stopwatch.stage("tables"):
            tables = build_tables(spark, packed, fit)
    fit.evidence.facts["data"].update(
        {
            "empty_ratings": profile.n_empty,
            "skipped_without_id": inputs.n_skipped,
            "duplicates_merged": packed.n_merged,
            "runs": runs,
            "suspected_ids": profile.id_advice,
        }
    )
    if inputs.rank_by:
        fit.evidence.facts["fit"]["rank_by"] = inputs.rank_by
    if inputs.unused is not None:
        fit.evidence.facts["fit"]["unused"] = inputs.unused
    fitted = Fit(
        fit.predictor, fit.evidence, fit.fitted.fold_in, profile.spellings, tuple(sources.kinds)
    )
    state, lease = _leased(State(fitted, tables, sources), packed.layout)
    if packed.n_merged:
        logger.info(
            "%s of cells rated twice are merged (%s)",
            counted(packed.n_merged, "repeat"),
            settings.duplicate_rule,
        )
    if calendar:
        state = with_calendar(state, calendar, fit.settings)
    state = with_largest_known_odds(state, fit.settings)
    if inputs.audit_sample is not None:
        with stopwatch.stage("audit"):
            state = with_audit(state, inputs.audit_sample, fit.settings)
    return state, fit.settings, lease


def _split_by_runs(
    ratings: DataFrame, profile: entries.Profile, inputs: FitInputs, calendar: Calendar | None
) -> tuple[DataFrame, entries.Profile, Runs | None]:
    settings = profile.settings
    # Predictions made elsewhere rest on the split by cell.
    if calendar is None or inputs.predictions is not None:
        return ratings, profile, None
    ratings, runs = with_runs(ratings, profile, calendar)
    # A run tells little more than one rating does, so none can be spared.
    settings = replace(settings, train_fraction=settings.training_share) if runs else settings
    return ratings, replace(profile, settings=settings), runs


def _likely_share(profile: entries.Profile, sources: given.Sources) -> float | None:
    """Return the share that a large matrix nearly always affords, so that it is packed once."""
    is_open = is_share_open(profile.settings, sources.names)
    return MAX_TRAIN_FRACTION if is_open and is_large(profile.n_ratings) else None


def _require_cache(ratings: DataFrame, profile: entries.Profile, inputs: FitInputs) -> None:
    is_spread = not is_local(profile.n_ratings + profile.n_empty, profile.settings)
    if (
        is_spread
        or (profile.settings.solver == "mllib" and profile.settings.plan.is_least_squares)
        or is_table(inputs.probabilities)
    ):
        caching.require(ratings.sparkSession)


def _sources(inputs: FitInputs, profile: entries.Profile) -> tuple[given.Sources, float]:
    """Return where given values come from, and the largest known odds."""
    probabilities, base, largest_odds = inputs.probabilities, inputs.base, float("inf")
    settings = profile.settings
    if (probabilities is None) == (settings.propensity == "known"):
        raise InputError(
            "--propensity known and --probabilities go together: give both or neither."
        )
    is_outside = base is not None or inputs.predictions is not None
    if base is not None and inputs.predictions is not None:
        raise InputError("Give a base model or predictions, not both.")
    if is_outside:
        settings.plan.require(Operation.OTHER_MODEL)
    if inputs.audit_sample is not None:
        settings.plan.require(Operation.AUDIT)
    if is_table(probabilities):
        probabilities, largest_odds = given.probability_table(
            probabilities, settings, profile.spellings
        )
    return given.Sources(probabilities, base), largest_odds


def _problem(
    packed: Packed, catalogues: Catalogues, settings: Settings, inputs: FitInputs
) -> Problem:
    stats = gather_statistics(packed.blocks, packed.layout.n_blocks, packed.columns)
    inputs.check_size(stats)
    orientation, side = packed.layout.orientation, catalogues.grouped_side
    groups = CatalogueGroups(side, catalogues.group_values) if side else None
    return Problem(packed.blocks, stats, orientation, catalogue_groups=groups)


def _dies_with_executors(spark: SparkSession, layout: Layout) -> bool:
    """Tell whether the model's tables have neither files nor a lineage that leads to the input."""
    is_cut = runtime.is_connect(spark) or (
        layout.n_shards > 0 and runtime.has_remote_workers(spark)
    )
    return is_cut and not runtime.can_checkpoint(spark)


def _leased(state: State, layout: Layout) -> tuple[State, caching.Lease]:
    frames = (state.tables.long, state.tables.spread) if layout.n_blocks > 1 else ()
    kept = [frame for frame in frames if frame is not None]
    if kept and _dies_with_executors(kept[0].sparkSession, layout) and not IS_COMMAND_LINE.get():
        logger.warning(
            "This model lives only on the executors, and is lost with them. Call model.save(path) "
            "now, and go on with load(path). Or give Spark a checkpoint directory."
        )
    if is_table(state.sources.probabilities):
        kept.append(caching.keep(state.sources.probabilities))
        state = replace(state, sources=replace(state.sources, probabilities=kept[-1]))
    return state, caching.SharedTables(kept).lease()

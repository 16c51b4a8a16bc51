"""Scoring a block's calibration entries, and the bounded samples that diagnostics rest on."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cmc_spark.core.conformal.audit import AuditCells
from cmc_spark.core.conformal.forecast import Forecast, RatedForecast
from cmc_spark.core.conformal.groups import CountGroups
from cmc_spark.core.conformal.predictor import forecast_pairs
from cmc_spark.core.conformal.scales import Predictive
from cmc_spark.core.matrix.block import CELL_BASE, Block, contains, generator
from cmc_spark.core.matrix.cells import Cells, Gathered, Parameters, concatenate, select
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks, add_up
from cmc_spark.core.matrix.columns import uniform_draws
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.records import Array, Pairs
from cmc_spark.core.propensity.weights import stands_for_missing
from cmc_spark.core.training.baselines import squared_errors
from cmc_spark.core.training.left_out import COMPARED_SIZE, compared_quantile, left_out
from cmc_spark.core.training.training import TrainingFit

CALIBRATION_SAMPLE = 100_000
PROBE_SIZE, PROBED_COLUMNS = 50_000, 10_000


@dataclass(frozen=True)
class CalibrationPoints(RatedForecast):
    """A block's calibration entries that have a weight."""

    score: Array
    row: Array
    column: Array  # the model's index
    inside: Array  # whether the value lies within the training range


@dataclass(frozen=True)
class Probe(Forecast):
    """Forecasts with the quartiles of their ids' counts."""

    row_bin: Array
    column_bin: Array


@dataclass(frozen=True)
class Sample(Probe, RatedForecast):
    score: Array


@dataclass(frozen=True)
class ScoredBlock:
    rows: Parameters
    rated: Array  # every observed cell as row x CELL_BASE + the column's index, sorted
    points: CalibrationPoints
    sample: Sample
    probe: Probe | None
    classes: Array  # count, odds, squared odds and missing cells, by both ids' quartiles
    columns: Parameters  # of no column: only their names and shapes
    errors: Array | None  # from `squared_errors`
    training_scores: Array  # of a sample, by `left_out`

    def emptied(self) -> "ScoredBlock":
        none = np.zeros(0, int)
        return replace(self, rows=select(self.rows, none), rated=none, points=self.points[none])


@dataclass(frozen=True)
class Evidence:
    """What diagnostics need, small enough to keep with the model."""

    sample: Sample  # of the calibration entries
    probe: Probe | None  # of missing cells drawn uniformly, unless they need given values
    facts: dict  # as JSON, for the summary
    audit: AuditCells | None = None

    def saved_tables(self) -> dict[str, Parameters]:
        records = {"sample": self.sample, "probe": self.probe, "audit": self.audit}
        return {name: one.arrays() for name, one in records.items() if one is not None}

    @classmethod
    def restored(cls, facts: dict, tables: dict[str, Parameters]) -> "Evidence":
        probe = Probe.of(tables["probe"]) if "probe" in tables else None
        audit = AuditCells.of(tables["audit"]) if "audit" in tables else None
        return cls(Sample.of(tables["sample"]), probe, facts, audit)


def count_groups(census: Census) -> dict[str, CountGroups]:
    return {side: CountGroups.quartiles(census, side == "row") for side in ("row", "column")}


def _probed_columns(fitted: TrainingFit, census: Census, seed: int) -> Parameters:
    """Draw columns uniformly, since a block may know only those that it has entries of."""
    share = PROBED_COLUMNS / census.n_columns

    def draw(columns: Parameters) -> list[Parameters]:
        parameters = fitted.kept(columns) | {name: columns[name] for name in ("_index", "_key")}
        return [select(parameters, uniform_draws(columns, seed, "probe") < share)]

    drawn = concatenate(fitted.columns.total(draw))
    return select(drawn, np.argsort(drawn["_key"]))


def _probe_cells(block: Block, census: Census, index: Array, rated: Array, seed: int) -> Pairs:
    size, everywhere = block.n_rows * len(index), census.n_rows * len(index)
    if everywhere <= PROBE_SIZE:
        cells = np.arange(size)
    else:
        draws = round(PROBE_SIZE * size / everywhere)
        cells = generator(seed, "probe", block.number).integers(size, size=draws)
    row, column = np.divmod(cells, len(index))
    return Pairs(row, column)[~contains(rated, row * CELL_BASE + index[column])]


def _observed_by_class(block: Block, row_bin: Array, column_bin: Array) -> Array:
    parts = (block.row(), block.column), (block.calibration.row, block.calibration.column)
    trained, held = (
        np.bincount(4 * row_bin.take(row) + column_bin.take(column), minlength=16)
        for row, column in parts
    )
    return trained + held


def _training_scores(
    fitted: TrainingFit, census: Census, block: Block, rows: Parameters, columns: Parameters
) -> Array:
    predictor, fit = fitted.predictor, fitted.newcomers.bayes if fitted.newcomers else None
    if fit is None or not isinstance(predictor.scale, Predictive):
        return np.zeros(0)
    entries = block.training_entries(slice(None, None, census.n_training // COMPARED_SIZE + 1))
    cells = Cells(Gathered(rows, entries.row), Gathered(columns, entries.column), entries)
    forecast = predictor.forecast(cells, with_interest=False)
    scores = predictor.scores(forecast, entries.value)
    return left_out(fit, scores, predictor.scale.leverage(cells), forecast)


def score_block(
    fitted: TrainingFit,
    census: Census,
    probed: Parameters,
    seed: int,
    block: Block,
    columns: Parameters,
) -> ScoredBlock:
    rows, predictor = fitted.kept(fitted.rows(block, columns)), fitted.predictor
    held = block.calibration[stands_for_missing(block, columns)]
    groups, rated = count_groups(census), block.rated_cells(columns["_index"])
    row_bin = groups["row"].of_counts(rows["count"])

    def binned(pairs: Pairs, among: Parameters) -> Probe:
        forecast = forecast_pairs(predictor, rows, fitted.kept(among), pairs)
        column_bin = groups["column"].of_counts(forecast.column_count)
        return Probe(**vars(forecast), row_bin=row_bin[pairs.row], column_bin=column_bin)

    forecast, probe = binned(held, columns), None
    scored = Sample(
        **vars(forecast), value=held.value, score=predictor.scores(forecast, held.value)
    )
    share = CALIBRATION_SAMPLE / max(census.n_calibration, 1)
    sampled = generator(seed, "sample", block.number).random(len(held.value)) < share
    if held.prediction is None and held.probability is None:
        probe = binned(_probe_cells(block, census, probed["_index"], rated, seed), probed)

    observed = _observed_by_class(block, row_bin, groups["column"].of_counts(columns["count"]))
    ids = census.columns_by_count
    by_bin = np.bincount(groups["column"].of_counts(ids.counts), ids.sizes, 4)
    cells = np.outer(np.bincount(row_bin, minlength=4), by_bin).ravel()
    joint = 4 * scored.row_bin + scored.column_bin
    moments = [np.bincount(joint, scored.odds**power, 16) for power in range(3)]
    column, inside = columns["_index"].take(held.column), predictor.in_training_range(held.value)
    points, errors = (
        CalibrationPoints(
            **vars(Forecast.of(vars(scored))),
            value=held.value,
            score=scored.score,
            row=held.row,
            column=column,
            inside=inside,
        ),
        None,
    )
    if fitted.plain_biases:
        point = predictor.score.point(scored.estimate).clip(*census.value_range)
        errors = squared_errors(fitted.plain_biases, census, block, columns, held, point)
    classes = np.stack([*moments, cells - observed]).reshape(4, 4, 4)
    example = select(fitted.kept(columns), np.zeros(0, int))
    trained = _training_scores(fitted, census, block, rows, columns)
    return ScoredBlock(
        rows, rated, points, scored[sampled], probe, classes, example, errors, trained
    )


def score_blocks(
    blocks: Blocks[Block], fitted: TrainingFit, census: Census, seed: int
) -> Blocks[ScoredBlock]:
    score = partial(score_block, fitted, census, _probed_columns(fitted, census, seed), seed)
    return fitted.columns.visit(blocks, score).kept()


def digest(block: ScoredBlock) -> tuple[ScoredBlock, float]:
    """Return the part of a block that the driver can hold, and the block's largest odds."""
    return block.emptied(), float(block.points.odds.max(initial=0))


def _root_mean_squares(errors: Array | None) -> dict | None:
    if errors is None or not errors[0]:
        return None
    return dict(
        zip(("model", "mean", "biases"), np.sqrt(errors[1:] / errors[0]).tolist(), strict=True)
    )


def gather_evidence(
    digests: list[tuple[ScoredBlock, float]], census: Census, orientation: Orientation
) -> Evidence:
    blocks, largest = zip(*digests, strict=True)
    classes, groups = add_up(one.classes for one in blocks), count_groups(census)
    sums = {"row": classes.sum(axis=2), "column": classes.sum(axis=1)}
    sides = orientation.from_matrix("row", "column")
    sizes = {"row": census.n_rows, "column": census.n_columns}
    keys = ("held_out", "odds", "squared_odds", "missing")
    by_user = classes.transpose(0, *orientation.from_matrix(1, 2))
    facts: dict = {
        "classes": dict(zip(keys, by_user.tolist(), strict=True)),
        "data": {
            "users": sizes[sides[0]],
            "items": sizes[sides[1]],
            "ratings": census.n_training + census.n_calibration,
            "training": census.n_training,
            "calibration": census.n_calibration,
            "missing_cells": census.n_missing,
            "suspected_unrated": census.suspected_unrated and list(census.suspected_unrated),
        },
        "largest_odds": max(largest),
        "held_out_rmse": _root_mean_squares(add_up(one.errors for one in blocks)),
        "bins": {
            name: {"side": side, "names": groups[side].names}
            | dict(zip(keys, sums[side].tolist(), strict=True))
            for name, side in zip(("user_activity", "item_popularity"), sides, strict=True)
        },
    }
    sample, probes = (
        Sample.joined([one.sample for one in blocks]),
        [one.probe for one in blocks if one.probe],
    )
    trained = np.concatenate([one.training_scores for one in blocks])
    facts["left_out_quantile"] = compared_quantile(trained)
    return Evidence(sample, Probe.joined(probes) if probes else None, facts)

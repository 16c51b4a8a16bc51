"""Scoring a block's calibration entries, and the bounded samples that diagnostics rest on."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from cmc_spark.conformal.decisions.left_out import COMPARED_SIZE, compared_quantile, left_out
from cmc_spark.conformal.evidence import (
    CALIBRATION_SAMPLE,
    Choices,
    Evidence,
    Facts,
    Probe,
    Sample,
    WeightSums,
)
from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.conformal.predictor import forecast_pairs
from cmc_spark.conformal.scales import Predictive
from cmc_spark.fitting.baselines import squared_errors
from cmc_spark.fitting.pulling import PullSample, learns_pull
from cmc_spark.fitting.training import TrainingFit, count_groups
from cmc_spark.matrix.block import CELL_BASE, Block, contains, generator
from cmc_spark.matrix.cells import Cells, Parameters, concatenate, select
from cmc_spark.matrix.collection import Blocks, add_up
from cmc_spark.matrix.columns import uniform_draws
from cmc_spark.matrix.records import Array, Entries, Pairs
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.options.settings import Settings
from cmc_spark.propensity.weights import stands_for_missing

PROBE_SIZE, PROBED_COLUMNS = 50_000, 10_000


@dataclass(frozen=True)
class CalibrationPoints(RatedForecast):
    """A block's calibration entries that have a weight."""

    score: Array
    row: Array
    column: Array  # the model's index
    inside: Array  # whether the value lies within the training range


@dataclass(frozen=True)
class ScoredBlock:
    rows: Parameters
    rated: Entries  # every observed cell, by its row and the model's index of its column
    points: CalibrationPoints
    sample: Sample
    probe: Probe | None
    classes: Array  # count, odds, squared odds and missing cells, by the user's and item's quartile
    columns: Parameters  # of no column: only their names and shapes
    errors: Array | None  # from `squared_errors`
    training_scores: Array  # of a sample, by `left_out`
    pull: PullSample | None

    def emptied(self) -> "ScoredBlock":
        none = np.zeros(0, int)
        return replace(
            self, rows=select(self.rows, none), rated=self.rated[none], points=self.points[none]
        )


def _probed_columns(fitted: TrainingFit, stats: Statistics, seed: int) -> Parameters:
    """Draw columns uniformly, since a block may know only those that it has entries of."""
    share = PROBED_COLUMNS / stats.n_columns

    def draw(columns: Parameters) -> list[Parameters]:
        parameters = fitted.kept(columns) | {name: columns[name] for name in ("_index", "_key")}
        return [select(parameters, uniform_draws(columns, seed, "probe") < share)]

    drawn = concatenate(fitted.columns.total(draw))
    return select(drawn, np.argsort(drawn["_key"]))


def _probe_cells(block: Block, stats: Statistics, index: Array, rated: Array, seed: int) -> Pairs:
    size, everywhere = block.n_rows * len(index), stats.n_rows * len(index)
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
    fitted: TrainingFit, stats: Statistics, block: Block, rows: Parameters, columns: Parameters
) -> Array:
    predictor, noise = fitted.predictor, fitted.fold_in and fitted.fold_in.noise
    if not noise or not isinstance(predictor.scale, Predictive):
        return np.zeros(0)
    entries = block.training_entries(slice(None, None, stats.n_training // COMPARED_SIZE + 1))
    orientation = fitted.orientation
    cells = Cells.at(*orientation.from_matrix(rows, columns), orientation.located(entries))
    forecast = predictor.forecast(cells, with_interest=False)
    scores = predictor.scores(forecast, entries.value)
    return left_out(noise, scores, predictor.scale.leverage(cells), forecast)


def _rated(block: Block, index: Array) -> Entries:
    held = block.calibration
    row = np.concatenate([block.row(), held.row], dtype=np.int32)
    column = index.take(np.concatenate([block.column, held.column]))
    value = np.concatenate([block.value, held.value], dtype=np.float32, casting="unsafe")
    return Entries(row, column, value)[np.argsort(row, kind="stable")]


def _weights_by_class(
    fitted: TrainingFit, stats: Statistics, block: Block, counts: list[Array], scored: Sample
) -> Array:
    """Return `ScoredBlock.classes`, given the counts of the block's rows and columns."""
    by_side = count_groups(stats, fitted.orientation)
    of_rows, of_columns = fitted.orientation.to_matrix(*by_side.values())
    row_bin, ids = of_rows.of_counts(counts[0]), stats.columns_by_count
    all_columns = np.bincount(of_columns.of_counts(ids.counts), ids.sizes, 4)
    missing = np.outer(np.bincount(row_bin, minlength=4), all_columns)
    missing -= _observed_by_class(block, row_bin, of_columns.of_counts(counts[1])).reshape(4, 4)
    joint = 4 * scored.user_bin + scored.item_bin
    moments = [np.bincount(joint, scored.odds**power, 16).reshape(4, 4) for power in range(3)]
    return np.stack([*moments, fitted.orientation.from_matrix(missing, missing.T)[0]])


def score_block(
    fitted: TrainingFit,
    stats: Statistics,
    probed: Parameters,
    settings: Settings,
    block: Block,
    columns: Parameters,
) -> ScoredBlock:
    seed = settings.seed
    rows, predictor = fitted.kept(fitted.rows(block, columns)), fitted.predictor
    held, orientation = block.calibration[stands_for_missing(block, columns)], fitted.orientation
    groups = count_groups(stats, orientation)

    def binned(pairs: Pairs, among: Parameters) -> Probe:
        sides = orientation.from_matrix(rows, fitted.kept(among))
        forecast = forecast_pairs(predictor, *sides, orientation.located(pairs))
        return Probe(
            **vars(forecast),
            user_bin=groups["user"].of_counts(forecast.user_count),
            item_bin=groups["item"].of_counts(forecast.item_count),
        )

    forecast, probe, errors = binned(held, columns), None, None
    scores = predictor.scores(forecast, held.value)
    scored = Sample(**vars(forecast), value=held.value, score=scores)
    share = CALIBRATION_SAMPLE / max(stats.n_calibration, 1)
    is_sampled = generator(seed, "sample", block.number).random(len(held.value)) < share
    if held.prediction is None and held.probability is None:
        keys = block.rated_cells(columns["_index"])
        probe = binned(_probe_cells(block, stats, probed["_index"], keys, seed), probed)
    if fitted.plain_biases:
        point = predictor.score.point(scored.estimate).clip(*stats.value_range)
        errors = squared_errors(fitted.plain_biases, stats, block, columns, held, point)
    places = {"row": held.row, "column": columns["_index"].take(held.column)}
    inside = {"inside": predictor.in_training_range(held.value)}
    pull = None
    if learns_pull(fitted, settings):
        pull = PullSample.of(fitted, stats, settings, block, (rows, fitted.kept(columns)), probed)
    return ScoredBlock(
        pull=pull,
        rows=rows,
        rated=_rated(block, columns["_index"]),
        points=CalibrationPoints.of(vars(scored) | places | inside),
        sample=scored[is_sampled],
        probe=probe,
        classes=_weights_by_class(fitted, stats, block, [rows["count"], columns["count"]], scored),
        columns=select(fitted.kept(columns), np.zeros(0, int)),
        errors=errors,
        training_scores=_training_scores(fitted, stats, block, rows, columns),
    )


def score_blocks(
    blocks: Blocks[Block], fitted: TrainingFit, stats: Statistics, settings: Settings
) -> Blocks[ScoredBlock]:
    score = partial(
        score_block, fitted, stats, _probed_columns(fitted, stats, settings.seed), settings
    )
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


def _weight_sums(sums: Array, **names: list[str]) -> WeightSums:
    keys = ("held_out", "odds", "squared_odds", "missing")
    return cast(WeightSums, dict(zip(keys, sums.tolist(), strict=True)) | names)


def gather_evidence(
    digests: list[tuple[ScoredBlock, float]],
    stats: Statistics,
    fitted: TrainingFit,
    stage_seconds: dict[str, float],
) -> Evidence:
    blocks, largest = zip(*digests, strict=True)
    classes = add_up(block.classes for block in blocks)
    groups = count_groups(stats, fitted.orientation)
    n_users, n_items = fitted.orientation.from_matrix(stats.n_rows, stats.n_columns)
    facts = Facts(
        data={
            "users": n_users,
            "items": n_items,
            "ratings": stats.n_training + stats.n_calibration,
            "training": stats.n_training,
            "calibration": stats.n_calibration,
            "missing_cells": stats.n_missing,
            "suspected_unrated": list(stats.suspected_unrated or ()) or None,
            "empty_ratings": 0,
            "skipped_without_id": 0,
            "duplicates_merged": 0,
            "future_times": 0,
            "runs": None,
            "calendar": None,
            "suspected_ids": [],
        },
        fit=cast(Choices, fitted.record),
        bins={
            "user_activity": _weight_sums(classes.sum(axis=2), names=groups["user"].names),
            "item_popularity": _weight_sums(classes.sum(axis=1), names=groups["item"].names),
        },
        classes=_weight_sums(classes),
        largest_odds=max(largest),
        held_out_rmse=_root_mean_squares(add_up(block.errors for block in blocks)),
        left_out_quantile=compared_quantile(
            np.concatenate([block.training_scores for block in blocks])
        ),
        stage_seconds=stage_seconds,
        updates=[],
    )
    probes = [block.probe for block in blocks if block.probe]
    sample = Sample.joined([block.sample for block in blocks])
    return Evidence(sample, Probe.joined(probes) if probes else None, facts)

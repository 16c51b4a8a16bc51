"""Scoring a block's calibration entries, and the bounded samples that diagnostics rest on."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cmc_spark.core.conformal.groups import CountGroups
from cmc_spark.core.conformal.predictor import GIVEN, forecast_entries
from cmc_spark.core.conformal.training import Fitted
from cmc_spark.core.matrix.block import CELL_BASE, Block, contains, generator
from cmc_spark.core.matrix.cells import Array, Terms, concatenate, select
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks, Sums, add_up
from cmc_spark.core.matrix.columns import uniform_draws
from cmc_spark.core.propensity.weights import stands_for_missing

CALIBRATION_SAMPLE = 100_000
PROBE_SIZE, PROBED_COLUMNS = 50_000, 10_000
FORECAST = ("estimate", "scale", "odds", "group")


@dataclass(frozen=True)
class ScoredBlock:
    rows: Terms
    rated: Array  # every observed cell as row x CELL_BASE + the column's index, sorted
    points: Terms  # every calibration entry with a weight: its cell, forecast, value and score
    sample: Terms
    probe: Terms
    sums: Sums
    columns: Terms  # of no column: only their names and shapes

    def emptied(self) -> "ScoredBlock":
        rows, points = (select(terms, np.zeros(0, int)) for terms in (self.rows, self.points))
        return replace(self, rows=rows, rated=self.rated[:0], points=points)


@dataclass(frozen=True)
class Evidence:
    """What diagnostics need, small enough to keep with the model."""

    sample: Terms  # forecasts of calibration entries, with "value" and "score"
    probe: Terms  # forecasts of missing cells drawn uniformly; empty where they need given values
    facts: dict
    audit: Terms | None = None  # like `sample`, of the audit's cells


def count_groups(census: Census) -> dict[str, CountGroups]:
    return {side: CountGroups.quartiles(census, side == "row") for side in ("row", "column")}


def _probed_columns(fitted: Fitted, census: Census, seed: int) -> Terms:
    """A uniform sample, since a block may know only the columns that it has entries of."""
    share = PROBED_COLUMNS / census.n_columns

    def draw(columns: Terms) -> Sums:
        terms = fitted.kept(columns) | {name: columns[name] for name in ("_index", "_key")}
        return {"parts": [select(terms, uniform_draws(columns, seed, "probe") < share)]}

    drawn = concatenate(fitted.columns.total(draw)["parts"])
    return select(drawn, np.argsort(drawn["_key"]))


def _probe_cells(block: Block, census: Census, index: Array, rated: Array, seed: int) -> Terms:
    size, everywhere = block.n_rows * len(index), census.n_rows * len(index)
    if everywhere <= PROBE_SIZE:
        cells = np.arange(size)
    else:
        draws = round(PROBE_SIZE * size / everywhere)
        cells = generator(seed, "probe", block.number).integers(size, size=draws)
    row, column = np.divmod(cells, len(index))
    return select({"row": row, "column": column}, ~contains(rated, row * CELL_BASE + index[column]))


def _observed_by_class(block: Block, row_bin: Array, column_bin: Array) -> Array:
    parts = (block.row(), block.column), (block.calibration["row"], block.calibration["column"])
    trained, held = (
        np.bincount(4 * row_bin.take(row) + column_bin.take(column), minlength=16)
        for row, column in parts
    )
    return trained + held


def score_block(
    fitted: Fitted, census: Census, probed: Terms, seed: int, block: Block, columns: Terms
) -> ScoredBlock:
    rows = fitted.kept(fitted.rows(block, columns))
    held = select(block.calibration, stands_for_missing(block, columns))
    groups, rated = count_groups(census), block.rated_cells(columns["_index"])
    row_bin = groups["row"].of_counts(rows["count"])

    def forecast(entries: Terms, among: Terms) -> Terms:
        column_bin = groups["column"].of_counts(among["count"][entries["column"]])
        binned = {"row_bin": row_bin[entries["row"]], "column_bin": column_bin}
        return forecast_entries(fitted.predictor, rows, fitted.kept(among), entries) | binned

    scored = forecast(held, columns) | {"value": held["value"]}
    scored["score"] = fitted.predictor.scores(scored, held["value"])
    share = CALIBRATION_SAMPLE / max(census.n_calibration, 1)
    sampled = generator(seed, "sample", block.number).random(len(held["value"])) < share
    probe: Terms = {}
    if not any(name in held for name in GIVEN):
        probe = forecast(_probe_cells(block, census, probed["_index"], rated, seed), probed)
    # Per class of the row's and the column's quartile.
    observed = _observed_by_class(block, row_bin, groups["column"].of_counts(columns["count"]))
    ids = census.columns_by_count
    by_bin = np.bincount(groups["column"].of_counts(ids.counts), ids.sizes, 4)
    cells = np.outer(np.bincount(row_bin, minlength=4), by_bin).ravel()
    joint = 4 * scored["row_bin"] + scored["column_bin"]
    moments = [np.bincount(joint, scored["odds"] ** power, 16) for power in range(3)]
    inside = fitted.predictor.in_training_range(held["value"])
    where = {"row": held["row"], "column": columns["_index"].take(held["column"]), "inside": inside}
    return ScoredBlock(
        rows=rows,
        rated=rated,
        points={name: scored[name] for name in (*FORECAST, "value", "score")} | where,
        sample=select(scored, sampled),
        probe=probe,
        sums={"classes": np.stack([*moments, cells - observed]).reshape(4, 4, 4)},
        columns=select(fitted.kept(columns), np.zeros(0, int)),
    )


def score_blocks(
    blocks: Blocks[Block], fitted: Fitted, census: Census, seed: int
) -> Blocks[ScoredBlock]:
    score = partial(score_block, fitted, census, _probed_columns(fitted, census, seed), seed)
    return fitted.columns.visit(blocks, score).kept()


def digest(block: ScoredBlock) -> tuple[ScoredBlock, float]:
    """What the driver can hold of a block, and its largest odds."""
    return block.emptied(), float(block.points["odds"].max(initial=0))


def gather_evidence(
    digests: list[tuple[ScoredBlock, float]], census: Census, users_are_rows: bool
) -> Evidence:
    blocks, largest = zip(*digests, strict=True)
    classes, groups = add_up(one.sums for one in blocks)["classes"], count_groups(census)
    sums = {"row": classes.sum(axis=2), "column": classes.sum(axis=1)}
    sides = ("row", "column") if users_are_rows else ("column", "row")
    sizes = {"row": census.n_rows, "column": census.n_columns}
    keys = ("held_out", "odds", "squared_odds", "missing")
    by_user = classes if users_are_rows else classes.transpose(0, 2, 1)
    facts = {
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
        "bins": {
            name: {"side": side, "names": groups[side].names}
            | dict(zip(keys, sums[side].tolist(), strict=True))
            for name, side in zip(("user_activity", "item_popularity"), sides, strict=True)
        },
    }
    samples, probes = [one.sample for one in blocks], [one.probe for one in blocks]
    return Evidence(concatenate(samples), concatenate(probes), facts)

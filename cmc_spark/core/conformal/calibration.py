"""Scoring a block's calibration entries, and the bounded samples that diagnostics rest on."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cmc_spark.core.conformal.groups import CountGroups
from cmc_spark.core.conformal.predictor import GIVEN, forecast_entries
from cmc_spark.core.conformal.training import Fitted
from cmc_spark.core.matrix.block import Block, contains, generator
from cmc_spark.core.matrix.cells import Array, Terms, concatenate, select
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks, Sums, add_up
from cmc_spark.core.propensity.weights import stands_for_missing

CALIBRATION_SAMPLE = 100_000
PROBE_SIZE = 50_000


@dataclass(frozen=True)
class ScoredBlock:
    rows: Terms
    rated: Array  # every observed cell as row x n_columns + column, sorted
    points: Terms  # "score", "odds", "group" and "inside" of every calibration entry with a weight
    sample: Terms
    probe: Terms
    sums: Sums


@dataclass(frozen=True)
class Evidence:
    """What diagnostics need, small enough to keep with the model."""

    sample: Terms  # forecasts of calibration entries, with "value" and "score"
    probe: Terms  # forecasts of missing cells drawn uniformly; empty where they need given values
    facts: dict
    audit: Terms | None = None  # like `sample`, of the audit's cells


def count_groups(census: Census) -> dict[str, CountGroups]:
    return {side: CountGroups.quartiles(census, side == "row") for side in ("row", "column")}


def _probe_cells(block: Block, census: Census, rated: Array, seed: int) -> Terms:
    size = block.n_rows * block.n_columns
    if census.n_cells <= PROBE_SIZE:
        cells = np.arange(size)
    else:
        draws = round(PROBE_SIZE * size / census.n_cells)
        cells = generator(seed, "probe", block.number).integers(size, size=draws)
    row, column = np.divmod(cells[~contains(rated, cells)], block.n_columns)
    return {"row": row, "column": column}


def score_block(fitted: Fitted, census: Census, seed: int, block: Block) -> ScoredBlock:
    rows, columns = fitted.rows(block), fitted.columns
    held = select(block.calibration, stands_for_missing(block, census))
    groups, rated = count_groups(census), block.rated_cells()
    bins = {
        "row": groups["row"].of_counts(rows["count"]),
        "column": groups["column"].of_counts(columns["count"]),
    }

    def forecast(entries: Terms) -> Terms:
        binned = {f"{side}_bin": bins[side][entries[side]] for side in bins}
        return forecast_entries(fitted.predictor, rows, columns, entries) | binned

    scored = forecast(held) | {"value": held["value"]}
    scored["score"] = fitted.predictor.scores(scored, held["value"])
    share = CALIBRATION_SAMPLE / max(census.n_calibration, 1)
    sampled = generator(seed, "sample", block.number).random(len(held["value"])) < share
    needs_given = any(name in held for name in GIVEN)
    # Per class of the row's and the column's quartile.
    row, column = np.divmod(rated, block.n_columns)
    observed = np.bincount(4 * bins["row"].take(row) + bins["column"].take(column), minlength=16)
    cells = np.outer(*(np.bincount(one, minlength=4) for one in bins.values())).ravel()
    joint = 4 * scored["row_bin"] + scored["column_bin"]
    moments = [np.bincount(joint, scored["odds"] ** power, 16) for power in range(3)]
    inside = fitted.predictor.in_training_range(held["value"])
    return ScoredBlock(
        rows=rows,
        rated=rated,
        points={name: scored[name] for name in ("score", "odds", "group")} | {"inside": inside},
        sample=select(scored, sampled),
        probe={} if needs_given else forecast(_probe_cells(block, census, rated, seed)),
        sums={"classes": np.stack([*moments, cells - observed]).reshape(4, 4, 4)},
    )


def score_blocks(
    blocks: Blocks[Block], fitted: Fitted, census: Census, seed: int
) -> Blocks[ScoredBlock]:
    return blocks.derive(partial(score_block, fitted, census, seed))


def _evidence_of(block: ScoredBlock) -> tuple[Terms, Terms, Sums, float]:
    return block.sample, block.probe, block.sums, float(block.points["odds"].max(initial=0))


def gather_evidence(scored: Blocks[ScoredBlock], census: Census, users_are_rows: bool) -> Evidence:
    samples, probes, parts, largest = zip(*scored.gather(_evidence_of), strict=True)
    classes, groups = add_up(parts)["classes"], count_groups(census)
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
    return Evidence(concatenate(samples), concatenate(probes), facts)

"""Choosing the units, by small fits that are judged on an inner part of the training entries.

The judge is the log-density of the original values, Jacobian included, which is free of units.
"""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from cmc_spark.core.completion.bayes import noise
from cmc_spark.core.completion.bayes.fit import fit_bayes, start_rank
from cmc_spark.core.completion.bayes.posterior import predict
from cmc_spark.core.completion.solve import describe
from cmc_spark.core.completion.units import fit_units, safe_exp, safe_log
from cmc_spark.core.matrix.block import Block, generator, pack
from cmc_spark.core.matrix.cells import Cells, select
from cmc_spark.core.matrix.census import Census, local_census
from cmc_spark.core.matrix.collection import Blocks, LocalBlocks
from cmc_spark.core.matrix.columns import whole_parameters
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.matrix.sample import draw_sample
from cmc_spark.core.settings import Settings

SAMPLE_SIZE = 30_000
MIN_ENTRIES = 200
JUDGED_SHARE = 0.15
TRIAL_RANK, TRIAL_SWEEPS = 8, 7
# What each change must gain per entry, in nats: as much as intervals a tenth shorter.
MARGIN = 0.1
# Of the reported interval score. Fixed, since the confidence can change after the fit.
LEVEL = 0.9


@dataclass(frozen=True)
class Choice:
    units: str
    log_values: bool
    tried: list[dict] = field(default_factory=list)


def side_of(units: str, orientation: Orientation) -> str | None:
    if units == "shared":
        return None
    return "row" if orientation.is_rows(units.removeprefix("per-")) else "column"


def _trial(block: Block, side: str | None, logs: bool, settings: Settings) -> dict:
    held = block.calibration
    original = local_census(block)
    change = fit_units(LocalBlocks([block]), original, side, logs)
    columns = whole_parameters(change.columns)
    converted = change.convert(block, columns)
    census = replace(local_census(converted), pile=original.pile)
    settings = replace(settings, rank=min(settings.rank or start_rank(census), TRIAL_RANK))
    fit, sweeps = fit_bayes(LocalBlocks([converted]), census, settings)
    rows = fit.fit_rows(converted).posterior
    mean, variance = predict(rows, fit.columns, held.row, held.column)
    variance += 1 / fit.noise_precision(rows, held.row, held.column)
    cells = Cells(select(change.rows(block), held.row), select(columns, held.column))
    estimate = change.units.restore(cells, fit.centre + fit.spread * mean)
    scale = change.units.stretch(cells, fit.spread * np.sqrt(variance))

    value, knee = held.value, change.knee
    sizes = np.abs((value if knee is None else safe_log(value, knee)) - estimate) / scale
    freedom, squared_scale = noise.fit_student(noise.size_histogram(sizes))
    stretch = scale * np.sqrt(squared_scale) * (1 if knee is None else np.hypot(value, knee))
    density = noise.student_log_density(sizes**2 / squared_scale, freedom) - np.log(stretch)
    bounds = estimate + np.array([[-1], [1]]) * np.quantile(sizes, LEVEL) * scale
    lower, upper = (bounds if knee is None else safe_exp(bounds, knee)).clip(
        value.min(), value.max()
    )
    missed_by = np.abs(value - value.clip(lower, upper))
    return describe(fit, sweeps, census, settings) | {
        "log_density": float(density.mean()),
        "interval_score": float(np.mean(upper - lower + 2 / (1 - LEVEL) * missed_by)),
    }


def _inner_block(blocks: Blocks[Block], census: Census, seed: int) -> Block | None:
    entries, rng = draw_sample(blocks, census, SAMPLE_SIZE, seed), generator(seed, "trials")
    value = entries.value
    if len(value) < MIN_ENTRIES or np.ptp(value) == 0:
        return None
    draw = 1 - rng.random(len(value))
    # A density could grow without bound on repeated values, so each is spread over its step.
    jitter = np.diff(np.unique(value)).min() * rng.uniform(-0.5, 0.5, len(value))
    entries = replace(entries, draw=draw, value=value + jitter * (draw >= 1 - JUDGED_SHARE))
    return pack(
        entries,
        {"id": np.arange(entries.row.max() + 1)},
        entries.column.max() + 1,
        1 - JUDGED_SHARE,
    )


def choose_units(
    blocks: Blocks[Block], census: Census, settings: Settings, orientation: Orientation
) -> Choice:
    units = ("shared", "per-item", "per-user") if settings.units == "auto" else (settings.units,)
    logs = (False, True) if settings.log_values == "auto" else (settings.log_values == "on",)
    candidates = list(product(units, logs))
    is_open = len(candidates) > 1 and settings.chooses_units
    if not is_open or (block := _inner_block(blocks, census, settings.seed)) is None:
        return Choice(*candidates[0])
    brief = replace(settings, max_iter=TRIAL_SWEEPS)
    tried: list[dict] = []

    def penalised(trial: dict) -> float:
        changes = (trial["units"] != "shared") + trial["log_values"]
        return trial["log_density"] - MARGIN * changes

    for name, logged in sorted(candidates, key=lambda one: (one[0] != "shared") + one[1]):
        # Two changes together are worth a trial only where one alone has paid.
        is_double = name != "shared" and logged and len(candidates) == 6
        if not is_double or max(tried, key=penalised) is not tried[0]:
            figures = _trial(block, side_of(name, orientation), logged, brief)
            tried.append({"units": name, "log_values": logged} | figures)
    best = max(tried, key=penalised)
    return Choice(best["units"], best["log_values"], tried)

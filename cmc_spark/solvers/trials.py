"""The validation of the units and the noise law: small fits, evaluated on the validation set."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from cmc_spark.matrix.block import Block, generator
from cmc_spark.matrix.cells import Cells
from cmc_spark.matrix.collection import Blocks, LocalBlocks
from cmc_spark.matrix.columns import whole_parameters
from cmc_spark.matrix.discoveries import is_beyond_body
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.sample import densest
from cmc_spark.matrix.statistics import Statistics, local_statistics
from cmc_spark.matrix.validation import MIN_ENTRIES, Trial, ValidationSet
from cmc_spark.options.settings import Settings
from cmc_spark.solvers.bayes import noise
from cmc_spark.solvers.bayes.fit import fit_bayes
from cmc_spark.solvers.bayes.posterior import predict
from cmc_spark.solvers.bayes.start import ROBUST_FREEDOM, NoiseLaw, start_rank
from cmc_spark.solvers.solve import describe
from cmc_spark.solvers.units import fit_units, safe_exp, safe_log

SAMPLE_SIZE = 30_000
TRIAL_RANK, TRIAL_SWEEPS = 8, 7
# What each change must gain per entry, in nats: as much as intervals a tenth shorter.
MARGIN = 0.1
# Of the reported interval score. Fixed, since the confidence can change after the fit.
LEVEL = 0.9
# The z-scores that suffice to do without weights, and to add or overrule them.
SUGGESTIVE_Z, SIGNIFICANT_Z = 1.0, 2.0


@dataclass(frozen=True)
class Choice:
    units: str
    log_values: bool
    law: NoiseLaw
    has_factors: bool = True  # in its trial; the fit itself decides that for all entries


@dataclass(frozen=True)
class Losses:
    interval_scores: Array  # of each validation entry
    errors: Array
    is_gross: Array
    factors_help: bool
    record: dict

    @property
    def has_heavy_tails(self) -> bool:
        relative = self.errors / (np.median(np.abs(self.errors)) or 1)
        return noise.fit_student(noise.size_histogram(relative))[0] < ROBUST_FREEDOM


# Its merit is the density of the original values, Jacobian included, and so is free of units.
ChoiceTrial = Trial[Choice, Losses]
Evaluate = Callable[[Choice], ChoiceTrial]


def _spread_over_steps(value: Array, seen: Array, seed: int) -> Array:
    """Jitter each value over the scale's step, or a density could grow without bound on repeats."""
    step = np.diff(np.unique(np.append(value, seen))).min()
    return value + step * generator(seed, "trials").uniform(-0.5, 0.5, len(value))


def _is_gross(sizes: Array, value: Array) -> Array:
    """Mark the gross errors. Beside a pile of equal values, the others are the data themselves."""
    has_pile = np.mean(value == np.median(value)) > 0.5
    return is_beyond_body(sizes) & ~has_pile


def _trial(
    block: Block, orientation: Orientation, settings: Settings, choice: Choice
) -> ChoiceTrial:
    held = block.calibration
    change = fit_units(
        LocalBlocks([block]), local_statistics(block), orientation, choice.units, choice.log_values
    )
    columns = whole_parameters(change.columns)
    converted = change.convert(block, columns)
    stats = local_statistics(converted)
    rank = start_rank(stats, settings)
    settings = replace(
        settings, rank=min(rank, TRIAL_RANK) * choice.has_factors, max_iter=TRIAL_SWEEPS
    )
    fit, sweeps = fit_bayes(LocalBlocks([converted]), stats, settings, choice.law)
    rows = fit.fit_rows(converted).posterior
    mean, variance = predict(rows, fit.columns, held.row, held.column)
    variance += 1 / fit.noise_precision(rows, held.row, held.column)

    cells = Cells.at(
        *orientation.from_matrix(change.rows(block), columns), orientation.located(held)
    )
    estimate = change.units.restore(cells, fit.centre + fit.spread * mean)
    scale = change.units.stretch(cells, fit.spread * np.sqrt(variance))

    value, knee = _spread_over_steps(held.value, block.value, settings.seed), change.knee
    sizes = np.abs((value if knee is None else safe_log(value, knee)) - estimate) / scale
    freedom, squared_scale = noise.fit_student(noise.size_histogram(sizes))
    stretch = scale * np.sqrt(squared_scale) * (1 if knee is None else np.hypot(value, knee))
    density = noise.student_log_density(sizes**2 / squared_scale, freedom) - np.log(stretch)
    bounds = estimate + np.array([[-1], [1]]) * np.quantile(sizes, LEVEL) * scale
    bounds = bounds if knee is None else safe_exp(bounds, knee)
    lower, upper = bounds.clip(value.min(), value.max())
    missed_by = np.abs(value - value.clip(lower, upper))
    biases = rows.mean[held.row, -1] + fit.columns.mean[held.column, -1]
    of_biases = change.units.restore(cells, fit.centre + fit.spread * biases)
    target = held.value if knee is None else safe_log(held.value, knee)
    weight = noise.student_weights((target - estimate) / scale) if choice.law.is_robust else 1.0
    helps = (
        np.sum(weight * (((target - of_biases) / scale) ** 2 - ((target - estimate) / scale) ** 2))
        > 0
    )
    interval_scores = upper - lower + 2 / (1 - LEVEL) * missed_by
    prediction = estimate if knee is None else safe_exp(estimate, knee)
    errors = held.value - prediction.clip(block.value.min(), block.value.max())
    record = describe(fit, sweeps, stats, settings) | {
        "units": choice.units,
        "log_values": choice.log_values,
        "log_density": float(density.mean()),
        "interval_score": float(interval_scores.mean()),
        "rmse": float(np.sqrt(np.mean(errors**2))),
    }
    losses = Losses(interval_scores, errors, _is_gross(sizes, held.value), helps, record)
    return Trial(choice, float(density.mean()), losses)


def _z_score(losses: Array, other: Array) -> float:
    """Return by how many standard errors the first losses are lower, on the same entries."""
    gains = (other - losses) / (np.abs(other).max() + np.abs(losses).max() + 1e-300)
    return float(gains.mean() / (gains.std() + 1e-300) * np.sqrt(len(gains)))


def _penalised(trial: ChoiceTrial) -> float:
    return trial.merit - MARGIN * ((trial.candidate.units != "shared") + trial.candidate.log_values)


def _best_units(evaluate: Evaluate, candidates: list[Choice]) -> ChoiceTrial:
    tried: list[ChoiceTrial] = []
    for candidate in sorted(
        candidates, key=lambda candidate: (candidate.units != "shared") + candidate.log_values
    ):
        # Two changes together are worth a trial only where one alone has paid.
        is_double = candidate.units != "shared" and candidate.log_values and len(candidates) == 6
        if not is_double or max(tried, key=_penalised) is not tried[0]:
            tried.append(evaluate(candidate))
    return max(tried, key=_penalised)


def _plain_is_better(evaluate: Evaluate, weighted: ChoiceTrial) -> ChoiceTrial | None:
    """Return the trial without the ids' weights, if those pull predictions off the mean."""
    # Factors that only fit noise would hide what the weights do to the biases.
    usual = replace(weighted.candidate, has_factors=weighted.found.factors_help)
    plain = evaluate(replace(usual, law=usual.law._replace(weighs_ids=False)))
    return (
        plain
        if _z_score(plain.found.errors**2, evaluate(usual).found.errors ** 2) > SUGGESTIVE_Z
        else None
    )


def _robust_is_better(
    evaluate: Evaluate, best: ChoiceTrial, unchanged: Choice
) -> ChoiceTrial | None:
    """Return a robust trial that has a better interval score, and is not drawn to a pile."""
    # Outliers can pass for ids with units of their own, so the unchanged ones get another chance.
    trials = [
        evaluate(replace(candidate, law=NoiseLaw(is_robust=True), has_factors=True))
        for candidate in (best.candidate, unchanged)
    ]
    robust = max(trials, key=_penalised)
    # A fit that typos have bent is nearer to the next typo, which is no merit.
    is_sound = ~(trials[0].found.is_gross | trials[1].found.is_gross)
    own, other = robust.found, best.found
    is_shorter = (
        _z_score(own.interval_scores[is_sound], other.interval_scores[is_sound]) > SIGNIFICANT_Z
    )
    errs_more = _z_score(other.errors[is_sound] ** 2, own.errors[is_sound] ** 2) >= SIGNIFICANT_Z
    is_likelier = _penalised(robust) > _penalised(best) + MARGIN
    return robust if is_likelier and is_shorter and not errs_more else None


def choose(
    blocks: Blocks[Block], stats: Statistics, settings: Settings, orientation: Orientation
) -> tuple[Choice, list[dict]]:
    """Return what is left open by the settings as trials decide it, and the trials' figures."""
    is_open = settings.plan.chooses_units
    units = ("shared", "per-item", "per-user") if settings.units == "auto" else (settings.units,)
    logs = (False, True) if settings.log_values == "auto" else (settings.log_values == "on",)
    law = NoiseLaw(is_robust=settings.loss == "robust")
    candidates = [Choice(*choices, law) for choices in product(units, logs)]
    candidates = candidates if is_open else candidates[:1]
    if not settings.plan.is_bayesian:
        return candidates[0], []
    sample = densest(stats, SAMPLE_SIZE).draw(blocks, stats, settings.seed).entries
    if len(sample.value) < MIN_ENTRIES or np.ptp(sample.value) == 0:
        return candidates[0], []
    block = ValidationSet.of(len(sample.value), settings.training_share).set_apart(sample)
    tried = []

    @cache
    def evaluate(choice: Choice) -> ChoiceTrial:
        trial = _trial(block, orientation, settings, choice)
        tried.append(trial.found.record)
        return trial

    best = usual = _best_units(evaluate, candidates)
    best = _plain_is_better(evaluate, best) or best
    if settings.loss == "auto" and usual.found.has_heavy_tails:
        best = _robust_is_better(evaluate, best, candidates[0]) or best
    return best.candidate, tried

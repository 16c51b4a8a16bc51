"""What the evidence says of the intervals, under the settings in force."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cmc_spark.conformal.correction import Correction
from cmc_spark.conformal.curve import (
    EMPTY_CURVE,
    effective_size,
    guarded_level,
    worst_coverage,
)
from cmc_spark.conformal.evidence import Evidence, Probe, Sample
from cmc_spark.conformal.forecast import Forecast
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.tilt import Tilt
from cmc_spark.diagnostics import metrics
from cmc_spark.diagnostics.metrics import weighted_mean
from cmc_spark.errors import in_callers_words
from cmc_spark.figures import figure
from cmc_spark.matrix.cells import members
from cmc_spark.matrix.records import Array
from cmc_spark.options.settings import Settings

FOLDS = 5
CURVE_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98)
WORST_CASE_FACTORS = (1.5, 2.0, 3.0)


def _folds(
    predictor: Predictor, sample: Sample, n_calibration: int
) -> Iterator[tuple[Array, Predictor]]:
    """Yield each fold of the sample, with a predictor that was calibrated on the other folds."""
    size = len(sample.score)
    fold = np.random.default_rng(0).permutation(size) % FOLDS
    for number in range(min(FOLDS, size)):
        others = sample[fold != number]
        # The weights stand in for the whole calibration part, beside which a cell's odds count.
        weights = others.odds * n_calibration / max(len(others.odds), 1)
        yield (
            fold == number,
            replace(predictor, audit_curves=None).calibrated_on(replace(others, odds=weights)),
        )


def cross_fitted_coverage(
    predictor: Predictor, sample: Sample, n_calibration: int, levels: tuple, settings: Settings
) -> list[Array]:
    """Tell, per level, whether each entry is covered by a curve built without it."""
    covered = [np.zeros(len(sample.score)) for _ in levels]
    for fold, partial in _folds(replace(predictor, chance=None), sample, n_calibration):
        for level, result in zip(levels, covered, strict=True):
            result[fold] = partial.region(sample[fold], level, settings).covers(sample.value[fold])
    return covered


def chance_figures(predictor: Predictor, evidence: Evidence, settings: Settings) -> dict | None:
    """Set cross-fitted chances beside the shares of good ratings, by tenths of the cells."""
    sample = evidence.sample
    if settings.at_least is None or not sample.odds.any():
        return None
    chance = np.zeros(len(sample.value))
    for fold, partial in _folds(predictor, sample, len(chance)):
        chance[fold] = partial.outputs(sample[fold], replace(settings, sensitivity=1.0)).chance
    order = np.argsort(chance, kind="stable")
    odds, is_good = sample.odds[order], sample.value[order] >= settings.at_least
    tenths = members(
        (10 * (np.cumsum(odds) - odds / 2) / odds.sum()).astype(int).clip(max=9)
    ).values()
    shares = {"chance": chance[order], "good": is_good.astype(float)}
    return {
        "at_least": settings.at_least,
        "tenths": [
            {k: weighted_mean(share[at], odds[at]) for k, share in shares.items()} for at in tenths
        ],
    }


def _missing_cells(evidence: Evidence) -> tuple[Probe, Array]:
    """Return forecasts and weights that stand for the missing cells."""
    if evidence.probe and len(evidence.probe.odds):
        return evidence.probe, np.ones(len(evidence.probe.odds))
    return evidence.sample, evidence.sample.odds


def prediction_quartiles(
    predictor: Predictor, sample: Forecast, cells: Forecast
) -> tuple[list[str], Array, Array]:
    """Name the missing cells' quartiles, and place each sampled entry and cell in one."""
    edges = np.unique(np.quantile(cells.estimate, [0.25, 0.5, 0.75]))
    shown = predictor.score.point(edges)
    spans = [f"{figure(low)} to {figure(high)}" for low, high in pairwise(shown)]
    names = [f"up to {figure(shown[0])}", *spans, f"above {figure(shown[-1])}"]
    return (
        names,
        np.searchsorted(edges, sample.estimate),
        np.searchsorted(edges, cells.estimate),
    )


def _breakdowns(
    predictor: Predictor, evidence: Evidence, cells: Probe
) -> dict[str, tuple[list[str], Array, Array]]:
    """Return, for each way to slice, the names and the slice of each entry and missing cell."""
    sample = evidence.sample
    bins = evidence.facts["bins"]
    ways = {
        "user_activity": (bins["user_activity"]["names"], sample.user_bin, cells.user_bin),
        "item_popularity": (bins["item_popularity"]["names"], sample.item_bin, cells.item_bin),
    }
    if cells.estimate.ndim == 1 and len(cells.estimate):
        ways["predicted_rating"] = prediction_quartiles(predictor, sample, cells)
    if len(predictor.groups.names) > 1:
        ways["group"] = (predictor.groups.names, sample.group, cells.group)
    return ways


def estimates(predictor: Predictor, evidence: Evidence, settings: Settings) -> dict:
    """Estimate coverage and length on missing cells, if the propensity model is right."""
    sample, (cells, cell_weights) = evidence.sample, _missing_cells(evidence)
    levels = tuple(dict.fromkeys((*settings.confidence, *CURVE_LEVELS)))
    n_calibration = sum(evidence.facts["bins"]["user_activity"]["held_out"])
    covered = cross_fitted_coverage(predictor, sample, n_calibration, levels, settings)
    change = predictor.correction
    shown = change.applied_to(cells) if change else cells
    sizes = [predictor.region(shown, level, settings).size for level in levels]

    def figures(level: int, entries: Array | slice, missing: Array | slice) -> dict:
        size, weights = sizes[level][missing], cell_weights[missing]
        return {
            "coverage": weighted_mean(covered[level][entries], sample.odds[entries]),
            "mean_length": weighted_mean(size, weights),
            "unbounded_share": weighted_mean(np.isinf(size).astype(float), weights),
            "effective_size": effective_size(sample.odds[entries]),
        }

    everything, none = slice(None), np.zeros(0, int)
    by_level = [
        {"confidence": level} | figures(n, everything, everything) for n, level in enumerate(levels)
    ]
    slices = {}
    for way, (names, of_entries, of_cells) in _breakdowns(predictor, evidence, cells).items():
        entries, missing = members(of_entries), members(of_cells)
        slices[way] = [
            {"name": name} | figures(0, entries.get(n, none), missing.get(n, none))
            for n, name in enumerate(names)
            if n in entries or n in missing
        ]
    return by_level[0] | {
        "cold_share": weighted_mean(cells.cold.astype(float), cell_weights),
        "levels": sorted(by_level, key=lambda figures: figures["confidence"]),
        "by": slices,
    }


def _highest_bounded(
    predictor: Predictor, evidence: Evidence, settings: Settings
) -> dict[str, float]:
    """Return, per group, the confidence above which some cell's threshold is infinite."""
    cells, is_audited = _missing_cells(evidence)[0], predictor.audit_curves is not None
    curves = predictor.curves if predictor.audit_curves is None else predictor.audit_curves
    names, highest = predictor.groups.names, {}
    for label, positions in (members(cells.group) or {0: np.zeros(0, int)}).items():
        curve = curves.get(label, EMPTY_CURVE)
        odds = 1.0 if is_audited else float(cells.odds[positions].max(initial=0))
        is_shared = settings.quantile == "one-shot" or len(names) == 1
        if is_shared and not is_audited and np.isfinite(predictor.propensity.largest_odds):
            odds = max(odds, predictor.propensity.largest_odds)
        finite = curve.finite_weight(predictor.default_range(settings) is not None)
        share = finite / (curve.total + odds) if finite else 0.0
        highest[names[label]] = worst_coverage(share, settings.odds_factor)
    return highest


def pull_figures(predictor: Predictor, evidence: Evidence, settings: Settings) -> dict | None:
    """Return the learned pull, and how far it moves the missing cells' bound on average."""
    if not predictor.pull:
        return None
    (cells, weights), level = _missing_cells(evidence), settings.confidence[0]
    end = "lower" if predictor.pull > 0 else "upper"
    own, paper = (
        getattr(either.region(cells, level, settings), end)
        for either in (predictor, replace(predictor, tilt=None))
    )
    is_finite = np.isfinite(paper)
    moved = weighted_mean(np.abs(own[is_finite] - paper[is_finite]), weights[is_finite])
    message = (
        f"the missing ratings seem {'lower' if end == 'lower' else 'higher'} than the observed "
        f"ones, so the {end} bound moved out by {figure(moved or 0)}; for ratings like the "
        "observed ones, give --sensitivity 1"
    )
    figures = {"value": predictor.pull, "bound": end}
    return figures | {"moved": moved or 0.0, "message": in_callers_words(message)}


def weight_figures(predictor: Predictor, evidence: Evidence, settings: Settings) -> dict:
    bins = evidence.facts["bins"]["user_activity"]
    total, squares = sum(bins["odds"]), sum(bins["squared_odds"])
    odds = np.sort(evidence.sample.odds)[::-1]
    heaviest = np.linspace(0, 1, 51) ** 2
    held = np.append(0, np.cumsum(odds)) / max(odds.sum(), 1e-300)
    highest = _highest_bounded(predictor, evidence, settings)
    guarded = guarded_level(settings.confidence[0], settings.odds_factor)
    cells, cell_weights = _missing_cells(evidence)
    is_capped = cells.odds >= predictor.propensity.odds_cap
    return {
        "capped_weight_share": weighted_mean(is_capped.astype(float), cell_weights),
        "effective_sample_size": total**2 / squares if squares else 0.0,
        "largest_weight_share": evidence.facts["largest_odds"] / total if total else None,
        "highest_bounded_confidence": min(highest.values()),
        "highest_bounded_confidence_by_group": highest,
        "worst_case_coverage": {
            f"{factor:g}": worst_coverage(guarded, factor) for factor in WORST_CASE_FACTORS
        },
        "weight_concentration": {
            "share_of_entries": heaviest.round(4).tolist(),
            "share_of_weight": np.interp(heaviest * len(odds), np.arange(len(held)), held)
            .round(4)
            .tolist(),
        },
    }


def _described(correction: Correction) -> dict:
    return {
        "intercept": correction.intercept,
        "slope": correction.slope,
        "log_user_count": correction.user_count,
        "log_item_count": correction.item_count,
    }


def audit_figures(predictor: Predictor, evidence: Evidence, settings: Settings) -> dict | None:
    """Evaluate the ordinary intervals, without the audit or a sensitivity, on the audit sample."""
    if (audit := evidence.audit) is None:
        return None
    ordinary, plain = replace(predictor, audit_curves=None), replace(settings, sensitivity=1.0)

    def hits(level: float, own: Predictor = ordinary) -> int:
        return int(own.region(audit, level, plain).covers(audit.value).sum())

    level, size = settings.confidence[0], len(audit.value)
    covered, pulled = hits(level), ordinary
    if predictor.pull:
        pulled = replace(
            ordinary, tilt=replace(ordinary, tilt=Tilt()).calibrated_on(evidence.sample).tilt
        )
    implied = level * (size - covered) / ((1 - level) * covered) if covered else None
    return evidence.facts["audit"] | {
        "calibration_cells": round(
            sum(curve.total for curve in (predictor.audit_curves or {}).values())
        ),
        "correction": predictor.correction and _described(predictor.correction),
        "ordinary_coverage": covered / size,
        "coverage_with_pull": hits(level, pulled) / size if predictor.pull else None,
        "ordinary_coverage_interval": metrics.binomial_interval(covered, size),
        "implied_sensitivity": implied and max(implied, 1.0) if covered < size else 1.0,
        "levels": [
            {"confidence": level, "ordinary_coverage": hits(level) / size}
            for level in sorted({*settings.confidence, *CURVE_LEVELS})
        ],
    }

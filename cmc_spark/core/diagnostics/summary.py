"""A model's summary: facts, diagnostics, and warnings that each say what to do."""

import math
from collections.abc import Iterator
from dataclasses import asdict

from cmc_spark.core.conformal.calibration import Evidence
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.diagnostics import estimates
from cmc_spark.core.settings import Settings

MIN_EFFECTIVE_SIZE = 200
MAX_COUNT_RATIO = 1.5
MAX_COLD_SHARE = 0.2


def summarise(predictor: Predictor, evidence: Evidence, settings: Settings) -> dict:
    audit = estimates.audit_figures(predictor, evidence, settings)
    summary = {
        "guarantee": "none" if settings.is_model_based else "audit" if audit else "propensity",
        "settings": {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(settings).items()
        },
        "data": evidence.facts["data"],
        "fit": evidence.facts["fit"],
        "diagnostics": estimates.weight_figures(predictor, evidence, settings),
        "estimate": estimates.estimates(predictor, evidence, settings),
        "propensity_check": estimates.propensity_check(evidence, settings),
        "audit": audit,
        "stage_seconds": evidence.facts["stage_seconds"],
    }
    found = _warnings(summary, settings)
    return summary | {"warnings": [{"code": code, "message": text} for code, text in found]}


def _warnings(summary: dict, settings: Settings) -> Iterator[tuple[str, str]]:
    if settings.is_model_based:
        yield (
            "no-guarantee",
            "These model-based intervals have NO coverage guarantee. They are a baseline; leave "
            "out --method model-based for calibrated ones.",
        )
        return
    yield from _audit_warnings(summary["audit"], settings)
    yield from _bound_warnings(summary, settings)
    if summary["audit"] is None:
        yield from _weight_warnings(summary, settings)
    if (cold := summary["estimate"]["cold_share"] or 0) > MAX_COLD_SHARE:
        yield (
            "many-cold",
            f"{cold:.0%} of the missing cells have a user or item without a training rating, so "
            "their predictions rest on averages. Treat the rows marked `cold` apart.",
        )


def _audit_warnings(audit: dict | None, settings: Settings) -> Iterator[tuple[str, str]]:
    if audit and audit["ordinary_coverage_interval"][1] < settings.confidence[0]:
        low, high = audit["ordinary_coverage_interval"]
        implied = audit["implied_sensitivity"]
        otherwise = f", or without it use --sensitivity {implied:.1f} or more" if implied else ""
        yield (
            "ordinary-undercovers",
            f"The ordinary intervals cover only {audit['ordinary_coverage']:.1%} of the audit "
            f"sample (95% interval {low:.1%} to {high:.1%}), so the propensity model is wrong. "
            f"These intervals are calibrated on the sample instead: keep giving it{otherwise}.",
        )


def _bound_warnings(summary: dict, settings: Settings) -> Iterator[tuple[str, str]]:
    level = max(settings.confidence)
    highest = summary["diagnostics"]["highest_bounded_confidence"]
    if level <= highest + 1e-12:
        return
    audit = summary["audit"]
    held = (
        f"{audit['cells']:,} audit" if audit else f"{summary['data']['calibration']:,} calibration"
    )
    more = "enlarge the audit sample" if audit else "lower --train-fraction or give more ratings"
    yield (
        "unbounded",
        f"At confidence {level:g} some bounds are infinite, or the ends of the rating range: the "
        f"{held} ratings weigh too little beside the rarest cells. Lower --confidence to "
        f"{math.floor(highest * 1000) / 1000:g}, or {more}.",
    )
    by_group = summary["diagnostics"]["highest_bounded_confidence_by_group"]
    if settings.group_by:
        small = [name for name, bounded in by_group.items() if level > bounded + 1e-12]
        listed = ", ".join(map(repr, small[:20])) + (" and more" if len(small) > 20 else "")
        yield (
            "small-groups",
            f"These groups have too few calibration ratings to bound all their cells: {listed}. "
            "Merge them with others, or leave out --group-by.",
        )


def _weight_warnings(summary: dict, settings: Settings) -> Iterator[tuple[str, str]]:
    size, level = summary["diagnostics"]["effective_sample_size"], settings.confidence[0]
    if 0 < size < MIN_EFFECTIVE_SIZE:
        yield (
            "few-effective",
            f"The calibration ratings count as only {size:.0f} equally weighted ones, so coverage "
            f"may be off by {200 * (level * (1 - level) / size) ** 0.5:.0f} points. Lower "
            "--train-fraction, leave out ids with very few ratings, or give an --audit-sample.",
        )
    allowed = math.log(max(MAX_COUNT_RATIO, settings.sensitivity))
    misfits = [
        (abs(math.log(one["ratio"])), way, one)
        for way, slices in summary["propensity_check"].items()
        for one in slices
        if abs(math.log(one["ratio"])) > allowed + 2 * one["relative_error"]
    ]
    if misfits:
        worst, way, one = max(misfits, key=lambda misfit: misfit[0])
        finding = (
            f"{way.split('_')[0]}s with {one['name']} have {one['held_out']:,} held-out ratings "
            f"where the propensities predict {one['predicted']:,.0f}"
        )
        if settings.propensity == "uniform":
            remedy = "Use --propensity logistic, unless you score cells like the observed ones."
            yield "not-uniform", f"The sampling is not uniform: {finding}. {remedy}"
        else:
            factor = math.ceil(math.exp(worst))
            remedy = f"Allow for it with --sensitivity {factor}, or check with an --audit-sample."
            yield "propensity-misfit", f"The propensity model fits poorly: {finding}. {remedy}"

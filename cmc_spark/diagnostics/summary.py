"""A model's summary: facts, diagnostics and warnings."""

from dataclasses import asdict

from cmc_spark.conformal.evidence import Evidence
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.timeline import Timeline
from cmc_spark.diagnostics import estimates
from cmc_spark.diagnostics.misfit import propensity_check
from cmc_spark.diagnostics.warnings import find_warnings
from cmc_spark.errors import in_callers_words
from cmc_spark.options.plan import Plan
from cmc_spark.options.settings import Settings


def summarise(
    predictor: Predictor, evidence: Evidence, settings: Settings, timeline: Timeline | None = None
) -> dict:
    summary = {
        "guarantee": "none",
        "settings": {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(settings).items()
        },
        "data": evidence.facts["data"],
        "fit": evidence.facts["fit"],
        "updates": evidence.facts["updates"],
        "stage_seconds": evidence.facts["stage_seconds"],
        "training_range": None,
        "audit": None,
        "pull": None,
    }
    if settings.plan.has_ratings:
        summary |= _of_intervals(predictor, evidence, settings)
    if timeline:
        summary |= _of_time(predictor, timeline, settings)
    found = find_warnings(summary, settings)
    return summary | {
        "warnings": [{"code": code, "message": in_callers_words(text)} for code, text in found]
    }


def _of_time(predictor: Predictor, timeline: Timeline, settings: Settings) -> dict:
    trend = predictor.interest.trend if predictor.interest else None
    figures: dict = {
        "record": timeline.record,
        "half_life_days": trend and trend.half_life / 86_400,
    }
    if not (settings.plan.has_ratings and predictor.trackers):
        return figures
    return figures | {
        "guarantee": "tracked",
        "multiplier": predictor.multiplier(settings.confidence[0]),
        "working_level": predictor.working_level(settings.confidence[0]),
        "propensity_check": {},
    }


def _of_intervals(predictor: Predictor, evidence: Evidence, settings: Settings) -> dict:
    audit = estimates.audit_figures(predictor, evidence, settings)
    return {
        "guarantee": ("audit" if audit else "propensity")
        if settings.plan.is_calibrated
        else "none",
        "training_range": predictor.training_range and list(predictor.training_range),
        "held_out_rmse": evidence.facts["held_out_rmse"],
        "chance": estimates.chance_figures(predictor, evidence, settings),
        "diagnostics": estimates.weight_figures(predictor, evidence, settings),
        "estimate": estimates.estimates(predictor, evidence, settings),
        "propensity_check": propensity_check(predictor, evidence, settings),
        "audit": audit,
        "pull": estimates.pull_figures(predictor, evidence, settings),
    }


def plan_in(summary: dict) -> Plan:
    """Return the plan of the fit that a summary describes."""
    return Settings(**summary["settings"]).plan

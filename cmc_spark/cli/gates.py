"""Quality gates for scheduled runs."""

from cmc_spark.cli.arguments import GATES
from cmc_spark.cli.job_options import JobOptions
from cmc_spark.core.declarations import flag
from cmc_spark.core.diagnostics.summary import plan_in
from cmc_spark.core.plan import Operation
from cmc_spark.errors import InputError


def check_usable(job: JobOptions, has_audit: bool) -> None:
    if job.min_audit_coverage is not None and not has_audit:
        raise InputError("--min-audit-coverage needs an --audit-sample. Give one, or leave it out.")


def _judged(job: JobOptions, values: dict[str, float | None]) -> list[dict]:
    verdicts = []
    for name, value in values.items():
        if (limit := getattr(job, name)) is not None:
            is_floor = name.startswith("min_")
            passed = value is not None and (value >= limit if is_floor else value <= limit)
            verdicts.append({"gate": flag(name), "limit": limit, "value": value, "passed": passed})
    return verdicts


def model_gates(job: JobOptions, summary: dict) -> list[dict]:
    """Judge the calibration's size, which is the audit sample's if any, and the latest period."""
    if not plan_in(summary).offers(Operation.INTERVALS):
        for name in (name for name in GATES if getattr(job, name) is not None):
            raise InputError(
                f"{flag(name)} judges intervals, and --implicit has none. Leave it out."
            )
        return []
    audit = summary["audit"]
    check_usable(job, audit is not None)
    size = audit["cells"] if audit else summary["diagnostics"]["effective_sample_size"]
    coverage = audit["ordinary_coverage"] if audit else None
    latest = {"min_coverage": record[-1]["coverage"]} if (record := summary.get("record")) else {}
    return _judged(job, {"min_effective_size": size, "min_audit_coverage": coverage} | latest)


def interval_gates(job: JobOptions, levels: list[dict]) -> list[dict]:
    """Judge the widest level. Infinite intervals make its mean infinite, unless allowed."""
    if not levels:
        return []
    widest = max(levels, key=lambda one: one["confidence"])
    share, length = widest["unbounded_share"] or 0.0, widest["mean_length"]
    if not share:
        length = length or 0.0
    elif job.max_unbounded_share is None:
        length = None
    return _judged(job, {"max_mean_length": length, "max_unbounded_share": share})


def estimated_gates(job: JobOptions, summary: dict) -> list[dict]:
    """Judge a fit by its estimates, since it scores no cells."""
    asked = summary["settings"]["confidence"]
    levels = [
        one for one in summary.get("estimate", {}).get("levels", []) if one["confidence"] in asked
    ]
    return model_gates(job, summary) + interval_gates(job, levels)


def failures(verdicts: list[dict]) -> list[str]:
    return [
        f"{one['gate']} {one['limit']:g}, but the value is "
        + ("infinite" if one["value"] is None else f"{one['value']:.4g}")
        for one in verdicts
        if not one["passed"]
    ]


def coverage_gates(job: JobOptions, evaluation: dict) -> list[dict]:
    return _judged(job, {"min_coverage": evaluation.get("coverage")})

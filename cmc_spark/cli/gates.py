"""Quality gates for scheduled runs."""

from cmc_spark.cli.arguments import GATES
from cmc_spark.cli.job_options import JobOptions
from cmc_spark.diagnostics.summary import plan_in
from cmc_spark.errors import InputError
from cmc_spark.options.declarations import flag
from cmc_spark.options.plan import Operation


def check_usable(job: JobOptions, has_audit: bool) -> None:
    if job.min_audit_coverage is not None and not has_audit:
        raise InputError("--min-audit-coverage needs an --audit-sample. Give one, or leave it out.")


def _verdicts(job: JobOptions, values: dict[str, float | None]) -> list[dict]:
    verdicts = []
    for name, value in values.items():
        if (limit := getattr(job, name)) is not None:
            is_floor = name.startswith("min_")
            passed = value is not None and (value >= limit if is_floor else value <= limit)
            verdicts.append({"gate": flag(name), "limit": limit, "value": value, "passed": passed})
    return verdicts


def model_gates(job: JobOptions, summary: dict) -> list[dict]:
    """Check the calibration's size, which is the audit sample's if any, and the latest period."""
    if not plan_in(summary).offers(Operation.INTERVALS):
        for name in (name for name in GATES if getattr(job, name) is not None):
            raise InputError(
                f"{flag(name)} checks intervals, and --implicit has none. Leave it out."
            )
        return []
    audit = summary["audit"]
    check_usable(job, audit is not None)
    size = audit["cells"] if audit else summary["diagnostics"]["effective_sample_size"]
    coverage = audit["ordinary_coverage"] if audit else None
    latest = {"min_coverage": record[-1]["coverage"]} if (record := summary.get("record")) else {}
    return _verdicts(job, {"min_effective_size": size, "min_audit_coverage": coverage} | latest)


def interval_gates(job: JobOptions, levels: list[dict]) -> list[dict]:
    """Check the widest level. Infinite intervals make its mean infinite, unless allowed."""
    if not levels:
        return []
    widest = max(levels, key=lambda level: level["confidence"])
    share, length = widest["unbounded_share"] or 0.0, widest["mean_length"]
    if not share:
        length = length or 0.0
    elif job.max_unbounded_share is None:
        length = None
    return _verdicts(job, {"max_mean_length": length, "max_unbounded_share": share})


def estimated_gates(job: JobOptions, summary: dict) -> list[dict]:
    """Check a fit by its estimates, since it scores no cells."""
    asked = summary["settings"]["confidence"]
    levels = [
        level
        for level in summary.get("estimate", {}).get("levels", [])
        if level["confidence"] in asked
    ]
    return model_gates(job, summary) + interval_gates(job, levels)


def failures(verdicts: list[dict]) -> list[str]:
    return [
        f"{verdict['gate']} {verdict['limit']:g}, but the value is "
        + ("infinite" if verdict["value"] is None else f"{verdict['value']:.4g}")
        for verdict in verdicts
        if not verdict["passed"]
    ]


def coverage_gates(job: JobOptions, evaluation: dict) -> list[dict]:
    return _verdicts(job, {"min_coverage": evaluation.get("coverage")})

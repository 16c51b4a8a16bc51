"""Quality gates for scheduled runs."""

from cmc_spark.cli.arguments import GATES
from cmc_spark.cli.job_options import JobOptions
from cmc_spark.diagnostics.metrics import binomial_interval
from cmc_spark.diagnostics.summary import plan_in
from cmc_spark.errors import InputError
from cmc_spark.options.declarations import flag
from cmc_spark.options.plan import Operation


def check_usable(job: JobOptions, has_audit: bool) -> None:
    if job.min_audit_coverage is not None and not has_audit:
        raise InputError("--min-audit-coverage needs an --audit-sample. Give one, or leave it out.")


def _verdicts(
    job: JobOptions, values: dict[str, float | None], best: float | None = None
) -> list[dict]:
    """Check each value against its gate. A sampled one passes if the `best` that it may be does."""
    verdicts = []
    for name, value in values.items():
        if (limit := getattr(job, name)) is not None:
            is_floor = name.startswith("min_")
            passed = value is not None and (
                (best or value) >= limit if is_floor else value <= limit
            )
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
    verdicts = _verdicts(job, {"min_effective_size": size})
    if audit:
        best = audit["ordinary_coverage_interval"][1]
        verdicts += _verdicts(job, {"min_audit_coverage": audit["ordinary_coverage"]}, best)
    return verdicts + (coverage_gates(job, record[-1]) if (record := summary.get("record")) else [])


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


def coverage_gates(job: JobOptions, figures: dict) -> list[dict]:
    """Check an evaluation or a line of the record, which fails only beyond chance."""
    coverage, interval = figures.get("coverage"), figures.get("coverage_interval")
    if coverage is not None and "ratings" in figures:
        interval = binomial_interval(coverage * figures["ratings"], figures["ratings"])
    return _verdicts(job, {"min_coverage": coverage}, interval and interval[1])


def night_gates(job: JobOptions, summary: dict) -> list[dict]:
    """Check how the last model covered the ratings that this one is the first to see."""
    has_news = summary.get("parent") and (
        not summary["updates"] or summary["updates"][-1]["ratings"]
    )
    figures = summary.get("last_model") or (summary.get("record") or [{}])[-1]
    return coverage_gates(job, figures) if has_news and "coverage" in figures else []

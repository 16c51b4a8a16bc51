"""What a summary comes to, in plain words."""

from dataclasses import dataclass

from cmc_spark.report.text import level_name, percent


@dataclass(frozen=True)
class Verdict:
    tone: str  # good, caution or bad
    headline: str
    detail: str


def is_low(group: dict, confidence: float) -> bool:
    """Whether a group's estimated coverage falls short by more than chance."""
    margin = 2 * (confidence * (1 - confidence) / max(group["effective_size"], 1)) ** 0.5
    return group["coverage"] is not None and group["coverage"] < confidence - max(margin, 0.02)


def verdict(summary: dict) -> Verdict:
    confidence, audit = summary["settings"]["confidence"][0], summary["audit"]
    level = level_name(confidence)
    codes = {one["code"] for one in summary["warnings"]}
    if summary.get("status") == "failed":
        failed = ", ".join(one["gate"] for one in summary["gates"] if not one["passed"])
        return Verdict("bad", "Nothing was published.", f"The run failed its gate {failed}.")
    if summary["guarantee"] == "none":
        detail = "They are model-based and uncalibrated. Use them only as a baseline."
        return Verdict("bad", "These intervals have no coverage guarantee.", detail)
    if audit:
        detail = (
            f"They are calibrated on a random sample of {audit['cells']:,} missing cells, so about "
            f"{level} of all missing ratings should lie inside them, whatever people chose to "
            f"rate. The ordinary intervals cover {percent(audit['ordinary_coverage'])} of it."
        )
        if "ordinary-undercovers" in codes:
            headline = "The ordinary intervals cover too little. Use only these audited ones."
            return Verdict("caution", headline, detail)
        tone, ending = ("caution", ", with warnings.") if codes else ("good", ".")
        return Verdict(tone, f"These intervals rest on an audit sample{ending}", detail)
    worst = percent(summary["diagnostics"]["worst_case_coverage"]["2"])
    detail = (
        f"About {level} of the missing ratings should lie inside them, on average, if the model of "
        "who rates what is right. Observed ratings cannot show whether people rate what they like: "
        f"if that makes the odds wrong by a factor of 2, coverage can fall to {worst}. An audit "
        "sample settles it."
    )
    if "not-uniform" in codes:
        headline = "Do not rely on these intervals: they assume uniform sampling, and it is not."
        return Verdict("bad", headline, detail)
    if codes:
        return Verdict("caution", "Usable with care: read the warnings below.", detail)
    if any(is_low(one, confidence) for way in summary["estimate"]["by"].values() for one in way):
        headline = "No check found a problem overall, but groups marked ▼ are covered less."
        return Verdict("good", headline, detail)
    return Verdict("good", "No check found a problem with these intervals.", detail)

"""What a summary comes to, in plain words."""

from dataclasses import dataclass

from cmc_spark.diagnostics.record import pooled
from cmc_spark.diagnostics.summary import plan_in
from cmc_spark.errors import counted
from cmc_spark.figures import level_name, percent
from cmc_spark.report.text import recall_figures

# A shortfall in coverage that is not worth a reader's attention.
NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class Verdict:
    tone: str  # good, caution or bad
    headline: str
    detail: str


def is_low(group: dict, confidence: float) -> bool:
    """Tell whether a group's estimated coverage falls short by more than chance."""
    margin = 2 * (confidence * (1 - confidence) / max(group["effective_size"], 1)) ** 0.5
    least = confidence - max(margin, NEGLIGIBLE)
    return group["coverage"] is not None and group["coverage"] < least


def _realised(summary: dict, confidence: float) -> Verdict:
    found = summary["evaluation"]
    low, high = found["coverage_interval"]
    is_short = high < confidence and found["coverage"] < confidence - NEGLIGIBLE
    detail = (
        f"They cover {percent(found['coverage'])} of {found['cells']:,} ratings that the fit did "
        f"not see (95% interval {percent(low)} to {percent(high)}), for a target of "
        f"{level_name(confidence)}."
    )
    if is_short or not all(gate["passed"] for gate in summary.get("gates", [])):
        remedy = "Fit with --horizon, and add each night's ratings with update --append."
        return Verdict("bad", "These intervals covered too little.", f"{detail} {remedy}")
    if summary["warnings"]:
        return Verdict("caution", "These intervals held, with warnings.", detail)
    return Verdict("good", "These intervals held.", detail)


def _tracked(summary: dict, confidence: float) -> Verdict:
    record, tense = summary["record"], "would have " * (summary.get("command") == "backtest")
    whole, latest = pooled(record), record[-1]
    detail = (
        f"They covered {percent(whole['coverage'])} of {whole['ratings']:,} ratings in "
        f"{counted(len(record), 'period')}, and {percent(latest['coverage'])} in the latest, for a "
        f"target of {level_name(confidence)}. Each period was evaluated before the model learned "
        "from it. The long-run share is guaranteed; one period's is not."
    )

    def is_short(line: dict) -> bool:
        return is_low(line | {"effective_size": line["ratings"]}, line["confidence"])

    if is_short(whole) or not all(gate["passed"] for gate in summary.get("gates", [])):
        remedy = "They widen with each update until they hold again."
        return Verdict("bad", f"These intervals {tense}covered too little.", f"{detail} {remedy}")
    if is_short(latest):
        headline = f"These intervals {tense}held overall, but not in the latest period."
        return Verdict("caution", headline, detail)
    tone, ending = ("caution", ", with warnings.") if summary["warnings"] else ("good", ".")
    return Verdict(tone, f"These intervals {tense}held{ending}", detail)


def _of_lists(summary: dict) -> Verdict:
    """Set the lists of implicit feedback beside popular items, since it has no intervals."""
    detail = "Implicit feedback has no ratings, so there are no intervals."
    tone = "caution" if summary["warnings"] else "good"
    if summary.get("record") and (whole := pooled(summary["record"]))["users"]:
        own, other, baseline = whole["ndcg"], whole["chart_ndcg"], "what is popular of late"
    elif found := recall_figures(summary):
        own = found["caught"]
        other = found["caught_by_most_popular"]
        baseline = "the most popular items"
    else:
        return Verdict("caution", "These lists could not be evaluated yet.", detail)
    if own <= other:
        return Verdict("caution", f"These lists did no better than {baseline}.", detail)
    return Verdict(tone, f"These lists did better than {baseline}.", detail)


def verdict(summary: dict) -> Verdict:
    confidence, audit = summary["settings"]["confidence"][0], summary["audit"]
    level = level_name(confidence)
    codes = {warning["code"] for warning in summary["warnings"]}
    if summary.get("status") == "failed":
        failed = ", ".join(gate["gate"] for gate in summary["gates"] if not gate["passed"])
        return Verdict("bad", "Nothing was published.", f"The run failed its gate {failed}.")
    if not plan_in(summary).has_ratings:
        return _of_lists(summary)
    if summary["guarantee"] == "none":
        detail = "They are model-based and uncalibrated. Use them only as a baseline."
        return Verdict("bad", "These intervals have no coverage guarantee.", detail)
    if "evaluation" in summary:
        return _realised(summary, confidence)
    if summary["guarantee"] == "tracked" and summary["record"]:
        return _tracked(summary, confidence)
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
    worst = percent(summary["diagnostics"]["worst_case_coverage"]["3"])
    cause = (
        "a value goes missing for being high or low"
        if summary["data"]["calendar"]
        else "people rate what they like"
    )
    detail = (
        f"About {level} of the missing values should lie inside the intervals, on average, if the "
        f"model of what goes missing is right. Observed values cannot prove whether {cause}. If "
        f"that makes the odds wrong by a factor of 3, coverage can fall to {worst}. An audit "
        "sample settles it."
    )
    if "not-uniform" in codes:
        headline = "Do not rely on these intervals: they assume uniform sampling, and it is not."
        return Verdict("bad", headline, detail)
    if codes:
        return Verdict("caution", "Usable with care: read the warnings below.", detail)
    if any(is_low(row, confidence) for way in summary["estimate"]["by"].values() for row in way):
        headline = "No check found a problem overall, but groups marked ▼ are covered less."
        return Verdict("good", headline, detail)
    return Verdict("good", "No check found a problem with these intervals.", detail)

"""Whether the model is any good, in plain words."""

import math

from cmc_spark.diagnostics.warnings import chooses_much
from cmc_spark.figures import figure
from cmc_spark.report.record import record_findings
from cmc_spark.report.text import list_quality, recall_figures

# Errors within this share of each other are as good.
ALIKE = 0.005


def _predictions(errors: dict) -> str:
    own, biases = errors["model"], errors["biases"]
    gain = 1 - own / biases if biases else 0.0
    verdict = (
        "about as good as"
        if abs(gain) < ALIKE
        else f"{abs(gain):.1%} {'better' if gain > 0 else 'worse'} than"
    )
    return (
        f"On held-out ratings, the predictions are {verdict} plain user and item averages "
        f"(biases). Their typical error (RMSE) is {figure(own)}, beside {figure(biases)} for the "
        f"biases and {figure(errors['mean'])} for the overall mean."
    )


def _lead(top: dict) -> list[float] | None:
    """Return a 95% interval of the lists' lead over the most popular items, if there is one."""
    if "ndcg" in top:
        return top["ndcg_lead_interval"]
    return [end - top["caught_by_most_popular"] for end in top["caught_interval"]]


def _lists(summary: dict) -> str | None:
    if not (quality := list_quality(summary)):
        return None
    evaluated = summary.get("evaluation", {}).get("top_k")
    top = evaluated if evaluated and evaluated["users"] else recall_figures(summary) or {}
    if (lead := _lead(top)) is None:
        return f"Of the lists, {quality}."
    low, high = lead
    if low > 0:
        return f"The lists beat the most popular items: {quality}."
    is_liked = top.get("rank_by", "liked") == "liked" or top["at_least"] is None
    verdict = "lose to" if high < 0 else "are within chance of"
    advice = "" if is_liked else " Try --rank-by liked."
    return f"The lists {verdict} the most popular items: {quality}.{advice}"


def _realised_error(summary: dict) -> str | None:
    found, held_out = summary["evaluation"], summary.get("held_out_rmse")
    if found.get("rmse") is None:
        return None
    beside = (
        f" On the fit's own held-out ratings it was {figure(held_out['model'])}."
        if held_out
        else ""
    )
    return (
        f"On these {found['cells']:,} ratings, the predictions' typical error (RMSE) is "
        f"{figure(found['rmse'])}.{beside}"
    )


def _choosing(summary: dict) -> str | None:
    if (pull := summary["pull"]) and pull["moved"]:
        return f"A rating's value affects whether it is given: {pull['message']}."
    if not chooses_much(summary) or summary["audit"] or summary["data"]["calendar"]:
        return None
    gain = summary["fit"]["interest"]["gain"]
    return (
        "People here choose what they rate: who a user is makes the item they pick about "
        f"{math.exp(gain):.1f} times as predictable. The model allows for what it can see of that, "
        "but coverage may still fall short. --sensitivity 3 allows for some more; only ratings of "
        "random cells, as an --audit-sample, settle it."
    )


def findings(summary: dict) -> list[str]:
    if summary.get("record") and "evaluation" not in summary:
        return record_findings(summary["record"])
    errors = summary.get("held_out_rmse")
    of_errors = (
        _realised_error(summary) if "evaluation" in summary else errors and _predictions(errors)
    )
    return [finding for finding in (of_errors, _lists(summary), _choosing(summary)) if finding]

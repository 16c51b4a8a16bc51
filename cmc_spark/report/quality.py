"""Whether the model is any good, in plain words."""

import math

from cmc_spark.report.text import caught_figures, figure, list_quality

# Errors within this share of each other are as good.
ALIKE = 0.005
# From so many nats a rating, who rates what may hide more than the model has found.
MUCH_INTEREST = 0.1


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
        "(biases). "
        f"Their typical error (RMSE) is {figure(own)}, beside {figure(biases)} for the biases and "
        f"{figure(errors['mean'])} for the overall mean."
    )


def _lists(summary: dict) -> str | None:
    if not (quality := list_quality(summary)):
        return None
    top = summary.get("evaluation", {}).get("top_k") or caught_figures(summary) or {}
    own, popular = (
        (top["ndcg"], top["most_popular"]["ndcg"])
        if "ndcg" in top
        else (top["caught"], top["caught_by_most_popular"])
    )
    advice = (
        " Try --rank-by liked."
        if own < popular and top.get("rank_by", "liked") != "liked" and top["at_least"] is not None
        else ""
    )
    verdict = "beat" if own > popular else "do not beat"
    return f"The lists {verdict} the most popular items: {quality}.{advice}"


def _choosing(summary: dict) -> str | None:
    interest = summary["fit"].get("interest") or {}
    if not interest.get("kept") or interest["gain"] < MUCH_INTEREST or summary["audit"]:
        return None
    return (
        f"People here choose what they rate: who a user is makes the item they pick about "
        f"{math.exp(interest['gain']):.1f} times as predictable. The model allows for what it can "
        "see "
        "of that, but coverage may still fall short. To be sure, collect ratings of random cells "
        "as "
        "an --audit-sample; to be safe, use --sensitivity 3."
    )


def findings(summary: dict) -> list[str]:
    errors = summary.get("held_out_rmse")
    return [
        one for one in (errors and _predictions(errors), _lists(summary), _choosing(summary)) if one
    ]

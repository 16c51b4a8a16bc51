"""A model's record by period, in plain words."""

from cmc_spark.diagnostics.record import pooled
from cmc_spark.errors import counted
from cmc_spark.figures import figure, percent


def period_text(line: dict) -> str:
    parts = [counted(line["ratings"], "rating")]
    if "coverage" in line:
        parts.append(f"{percent(line['coverage'])} covered, RMSE {figure(line['rmse'])}")
    if line["users"]:
        parts.append(f"NDCG@10 {line['ndcg']:.3f}, popular of late {line['chart_ndcg']:.3f}")
    return "; ".join(parts)


def _change(own: float, other: float) -> str:
    if not other:
        return "beside"
    return f"{abs(own / other - 1):.0%} {'above' if own > other else 'below'}"


def record_findings(record: list[dict]) -> list[str]:
    whole, found = pooled(record), []
    over = f"Over {counted(len(record), 'period')}"
    if means := whole.get("item_means_rmse"):
        found.append(
            f"{over}, the predictions' typical error (RMSE) was {figure(whole['rmse'])}. That is "
            f"{_change(whole['rmse'], means)} the {figure(means)} of each item's earlier mean."
        )
    elif "rmse" in whole:
        found.append(f"{over}, the predictions' typical error (RMSE) was {figure(whole['rmse'])}.")
    if whole["users"]:
        own, trending = whole["ndcg"], whole["chart_ndcg"]
        found.append(
            f"{over}, the lists' NDCG@10 was {own:.3f}; higher is better. That is "
            f"{_change(own, trending)} the {trending:.3f} of a list of what is popular of late."
        )
    return found

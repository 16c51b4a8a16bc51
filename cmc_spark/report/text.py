"""The few lines with which a command ends."""

import numpy as np

from cmc_spark.diagnostics.summary import plan_in
from cmc_spark.errors import counted
from cmc_spark.figures import figure, level_name, percent
from cmc_spark.local.lists.figures import guarantee
from cmc_spark.report.record import period_text


def recipe(summary: dict) -> str:
    if (chosen := summary["fit"]["chosen"]) is None:
        return "predictions of another model"
    if chosen["model"] == "implicit":
        return f"implicit feedback, rank {chosen['rank']}, alpha {chosen['alpha']:.3g}"
    is_bayesian = chosen["model"] == "bayes"
    parts = ["Bayesian" if is_bayesian else summary["settings"]["solver"], f"rank {chosen['rank']}"]
    if not is_bayesian:
        parts.append(f"regularisation {chosen['reg_param']:.3g}")
    parts += [f"{chosen['loss']} loss", f"{'with' if chosen['biases'] else 'no'} biases"]
    # A fit of labels has no units.
    parts += [f"{chosen['units']} units"] if chosen.get("units", "shared") != "shared" else []
    return ", ".join(parts + ["logarithms"] * chosen.get("log_values", False))


def _widths(level: dict, noun: str) -> str:
    share = level["unbounded_share"]
    unbounded = f", {share:.2%} unbounded" if share else ""
    return f"mean {noun} {figure(level['mean_length'], 'infinite' if share else 'n/a')}{unbounded}"


def recall_figures(summary: dict) -> dict | None:
    return top if "caught" in (top := summary.get("top_k") or {}) else summary.get("lists")


def list_quality(summary: dict) -> str | None:
    if (evaluated := summary.get("evaluation", {}).get("top_k")) and evaluated["users"]:
        beside = evaluated["most_popular"]["ndcg"]
        return (
            f"over {counted(evaluated['users'], 'user')}, NDCG@{evaluated['k']} is "
            f"{evaluated['ndcg']:.3f}, and {beside:.3f} for popular items"
        )
    if top := recall_figures(summary):
        low, high = top["caught_interval"]
        good = (
            "interactions" if top["at_least"] is None else f"ratings of {top['at_least']:g} or more"
        )
        return (
            f"the top {top['k']} would have held {percent(top['caught'])} of the held-out {good} "
            f"(95% interval {percent(low)} to {percent(high)}), and the most popular items "
            f"{percent(top['caught_by_most_popular'])}"
        )
    return None


def _update_text(update: dict) -> str:
    users = counted(update["users_added"], "user")
    if "users_replaced" in update:
        return f"{users} added, {update['users_replaced']:,} replaced"
    if "users_removed" in update:
        ratings = counted(update["ratings_removed"], "rating")
        return f"{counted(update['users_removed'], 'user')} removed, with {ratings}"
    ratings, items = counted(update["ratings"], "rating"), counted(update["items_added"], "item")
    news = [f"{ratings}, {users} and {items} added"] * bool(update["ratings"])
    news += (
        [f"{counted(changed, 'rating')} changed"] if (changed := update["ratings_changed"]) else []
    )
    return (
        f"{'; '.join(news) or 'no rating has arrived'}; {update['seen_ratings']:,} were seen before"
    )


def describe(summary: dict, place: str) -> str:
    data, settings, audit = summary["data"], summary["settings"], summary["audit"]
    noun = "size" if plan_in(summary).has_labels else "length"
    notes = [
        f"; {data[key]:,} {what}"
        for key, what in (
            ("empty_ratings", "empty"),
            ("duplicates_merged", "duplicates merged"),
            ("skipped_without_id", "rows without an id skipped"),
        )
        if data[key]
    ]
    is_implicit = not plan_in(summary).has_ratings
    lines = [
        (
            "Data",
            f"{counted(data['ratings'], 'rating')}, {counted(data['users'], 'user')}, "
            f"{counted(data['items'], 'item')}{''.join(notes)}",
        ),
        ("Model", recipe(summary)),
    ]
    if (errors := summary.get("held_out_rmse")) and "record" not in summary:
        beside = f"biases alone {figure(errors['biases'])}, the mean {figure(errors['mean'])}"
        lines.append(("RMSE", f"{figure(errors['model'])} on held-out ratings; {beside}"))
    if (interest := summary["fit"]["interest"]) and interest["kept"] and not data["calendar"]:
        lines.append(
            (
                "Interest",
                f"people choose what they rate; that tells {interest['gain']:.2f} nats a rating",
            )
        )
    if interest and interest["neighbours"] and not data["calendar"]:
        lines.append(("Neighbours", "a user's items lift those that often go with them"))
    if is_implicit:
        lines.append(("Calibration", "none: implicit feedback has no ratings, and so no bounds"))
    elif summary["guarantee"] == "none":
        lines.append(("Calibration", "none: these intervals have NO coverage guarantee"))
    elif summary["guarantee"] == "tracked":
        text = (
            f"{data['calibration']:,} recent ratings, read at {percent(summary['working_level'])}"
        )
        lines.append(("Calibration", text))
    elif audit:
        covered = percent(audit["ordinary_coverage"])
        text = f"{audit['cells']:,} audit cells, of which ordinary intervals cover {covered}"
        if with_pull := audit["coverage_with_pull"]:
            text += f", or {percent(with_pull)} with the pull"
        lines.append(("Calibration", text))
    else:
        size = summary["diagnostics"]["effective_sample_size"]
        lines.append(
            (
                "Calibration",
                f"{data['calibration']:,} ratings, with an effective sample size of {size:,.0f}",
            )
        )
    if (pull := summary["pull"]) and pull["moved"]:
        lines.append(("Pull", pull["message"]))
    if (dates := data["calendar"]) and (dates["holes"] or dates["closed_cells"]):
        holes = counted(dates["holes"], "hole")
        closed = counted(dates["closed_cells"], "closed cell")
        lines.append(("Calendar", f"{holes} and {closed} along {dates['along']}"))
    if runs := data["runs"]:
        length = f"typically {np.median(runs['lengths']):.0f} dates long"
        lines.append(("Split", f"in runs along {runs['along']}, as the gaps are; {length}"))
    if audit and audit["correction"]:
        lines.append(
            ("Correction", f"fitted on {audit['cells'] - audit['calibration_cells']:,} of them")
        )
    lines += [("Update", _update_text(update)) for update in summary["updates"][-1:]]
    lines += [("Last period", period_text(line)) for line in summary.get("record", [])[-1:]]
    if days := summary.get("half_life_days"):
        lines.append(("Trend", f"a rating's weight in it halves in {figure(days)} days"))
    if (top := summary.get("top_k")) and not is_implicit:
        lines.append((f"Top {top['k']}", guarantee(top)))
    if quality := list_quality(summary):
        lines.append(("Lists", quality))
    if output := summary.get("output"):
        lines.append(("Scored" if is_implicit else "Intervals", counted(output["rows"], "cell")))
    for level in (output or summary.get("estimate", {})).get("levels", []):
        if level["confidence"] in settings["confidence"]:
            text = _widths(level, noun) + ("" if output else " (estimated)")
            lines.append((f"At {level_name(level['confidence'])}", text))
    for level in summary.get("evaluation", {}).get("levels", []):
        cells, target = summary["evaluation"]["cells"], level_name(level["confidence"])
        text = f"{percent(level['coverage'])} of {cells:,} hidden entries (target {target})"
        lines.append(("Coverage", text))
    if summary["warnings"]:
        lines.append(("Warnings", ", ".join(warning["code"] for warning in summary["warnings"])))
    if place:
        lines.append(("Written to", place))
    return "\n".join(f"{label:<12} {text}" for label, text in lines)

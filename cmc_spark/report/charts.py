"""The report's charts, as SVG images inside the page. No text of the user's is drawn."""

import base64
import io
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateFormatter, AutoDateLocator
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

BLUE, ORANGE, GREY = "#1f5fa8", "#c4570a", "#8a8f98"
# Each chart of the record, and the labels of the figures that it draws.
_RECORD_CHARTS = {
    "Coverage": {"coverage": "realised", "working_level": "working level", "confidence": "target"},
    "Mean length": {"mean_length": "intervals"},
    "RMSE": {"rmse": "this model", "item_means_rmse": "item means"},
    "NDCG@10": {"ndcg": "these lists", "chart_ndcg": "popular of late"},
}


def _axes(x_label: str, y_label: str, are_shares: bool = True) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.4, 3.1), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e8eb", linewidth=0.6)
    for axis in (axes.xaxis, axes.yaxis) if are_shares else ():
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure, axes


def _address(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def coverage_chart(summary: dict) -> str | None:
    """Draw the coverage of true ratings only: an estimate hugs the target regardless."""
    levels, audit = summary.get("evaluation", {}).get("curve", []), summary["audit"]
    if not levels and not audit:
        return None
    figure, axes = _axes("Confidence", "Realised coverage")
    axes.plot([0.5, 1], [0.5, 1], "--", color=GREY, linewidth=1, label="target")
    series = [(levels, "coverage", BLUE, "on unseen ratings")]
    if audit:
        series.append((audit["levels"], "ordinary_coverage", ORANGE, "ordinary, on the audit"))
    for found, key, colour, label in series:
        if points := [
            (level["confidence"], level[key]) for level in found if level[key] is not None
        ]:
            axes.plot(*zip(*points, strict=True), "o-", color=colour, markersize=4, label=label)
    if band := [(level["confidence"], *level["coverage_interval"]) for level in levels]:
        level, low, high = zip(*band, strict=True)
        axes.fill_between(level, low, high, color=BLUE, alpha=0.15, linewidth=0)
    axes.legend(frameon=False, fontsize=9, loc="upper left")
    return _address(figure)


def weight_chart(summary: dict) -> str:
    figure, axes = _axes("Calibration ratings, heaviest first", "Share of the weight")
    curve = summary["diagnostics"]["weight_concentration"]
    axes.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1, label="equal weights")
    axes.plot(curve["share_of_entries"], curve["share_of_weight"], color=BLUE, label="this fit")
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    return _address(figure)


def chance_chart(summary: dict) -> str | None:
    if not (found := summary.get("chance")):
        return None
    figure, axes = _axes("Stated chance", f"Share rated {found['at_least']:g} or more")
    axes.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1, label="ideal")
    points = [(tenth["chance"], tenth["good"]) for tenth in found["tenths"]]
    axes.plot(
        *zip(*points, strict=True), "o-", color=BLUE, markersize=4, label="tenths of the cells"
    )
    axes.legend(frameon=False, fontsize=9, loc="upper left")
    return _address(figure)


def _record_chart(record: list[dict], title: str) -> str:
    is_dated = all(line["end"] for line in record)
    figure, axes = _axes("End of the period" if is_dated else "Period", title, are_shares=False)
    ends: Any = range(1, len(record) + 1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if is_dated:
        ends = [datetime.fromisoformat(line["end"]) for line in record]
        days = AutoDateLocator(maxticks=7, minticks=3)
        axes.xaxis.set(major_locator=days, major_formatter=AutoDateFormatter(days))
        axes.tick_params("x", labelrotation=30, labelsize=8)
    styles = zip(
        _RECORD_CHARTS[title].items(), (BLUE, ORANGE, GREY), (".-", ".-", "--"), strict=False
    )
    for (key, label), colour, style in styles:
        if any(values := [line.get(key) for line in record]) or key == "coverage":
            axes.plot(ends, np.array(values, float), style, color=colour, label=label)
    if title == "Coverage":
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=1))
    axes.legend(
        frameon=False, fontsize=9, ncols=3, loc="lower left", bbox_to_anchor=(0, 1), columnspacing=1
    )
    return _address(figure)


def record_charts(record: list[dict]) -> dict[str, str]:
    """Draw each figure that at least two periods have."""
    return {
        title: _record_chart(record, title)
        for title, (first, *_) in _RECORD_CHARTS.items()
        if sum(line.get(first) is not None for line in record) > 1
    }

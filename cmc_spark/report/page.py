"""report.html: one self-contained page, built from a summary alone."""

from importlib.resources import files
from importlib.util import find_spec

from cmc_spark.errors import InputError
from cmc_spark.figures import figure, level_name, percent
from cmc_spark.local.lists.figures import guarantee
from cmc_spark.report import text
from cmc_spark.report.quality import findings
from cmc_spark.report.verdict import is_low, verdict

SIGNATURE = '<meta name="generator" content="cmc-spark">'
MAX_SLICES, MAX_PERIODS = 40, 14
_SLICINGS = {
    "group": "Calibration group",
    "user_activity": "User activity",
    "item_popularity": "Item popularity",
    "predicted_rating": "Predicted rating",
}
_EVALUATED = {"user": "Users", "period": "Period"}


def can_render() -> bool:
    return all(find_spec(name) for name in ("jinja2", "matplotlib"))


def require_extra(command: str) -> None:
    if not can_render():
        raise InputError(f"`{command}` needs Jinja2 and Matplotlib. Install cmc-spark[report].")


def _slices(slices: list[dict], level: float) -> list[dict]:
    """Mark the slices whose coverage is low by more than chance. Of many, keep the worst."""
    if len(slices) > MAX_SLICES:
        slices = sorted(slices, key=lambda row: row["coverage"] or 0)[:MAX_SLICES]
    return [row | {"is_low": is_low(row, level)} for row in slices]


def _examples(rows: list[dict]) -> list[dict]:
    """Return each interval's place on a common axis, in percent."""
    if not rows or "lower" not in rows[0]:
        return rows
    values = [row[key] for row in rows for key in ("lower", "prediction", "upper")]
    low, high = (pick(value for value in values if value is not None) for pick in (min, max))

    def place(value: float | None, unbounded: float) -> float:
        return unbounded if value is None else round(100 * (value - low) / (high - low or 1), 1)

    return [
        row
        | {
            "start": place(row["lower"], 0),
            "point": place(row["prediction"], 50),
            "end": place(row["upper"], 100),
        }
        for row in rows
    ]


def _effective_size(summary: dict) -> float:
    """Return the effective sample size of whichever ratings set the widths."""
    if audit := summary["audit"]:
        return audit["calibration_cells"]
    if (
        (top := summary.get("top_k"))
        and top["intervals"] == "selected"
        and summary.get("output", {}).get("cells") == "top-k"
    ):
        return top["effective_size"]
    return summary["diagnostics"]["effective_sample_size"]


def render(summary: dict) -> str:
    # Imported here, because the extra is optional.
    import jinja2

    from cmc_spark.report import charts

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(percent=percent, figure=figure, level=level_name)
    template = files("cmc_spark.report").joinpath("page.html.jinja").read_text(encoding="utf-8")
    shown = summary.get("output") or summary.get("shown", {})
    top = summary.get("evaluation", {}).get("top_k") or summary.get("top_k")
    opening = {
        "shown": shown,
        "examples": _examples(shown.get("examples", [])),
        "top_k": top or summary.get("lists"),
        "summary": summary,
        "verdict": verdict(summary),
        "recipe": text.recipe(summary),
        "findings": findings(summary),
        "record": summary.get("record", [])[-MAX_PERIODS:],
        "record_charts": charts.record_charts(summary.get("record", [])),
    }
    if "estimate" not in summary:
        return environment.from_string(template).render(**opening, has_intervals=False)
    level, by = summary["settings"]["confidence"][0], summary["estimate"]["by"]
    evaluated = summary.get("evaluation", {}).get("by", {})
    return environment.from_string(template).render(
        **opening,
        has_intervals=True,
        top_k_guarantee=top and guarantee(top),
        chance_chart=charts.chance_chart(summary),
        level=level,
        widths=summary.get("output") or summary.get("evaluation") or summary["estimate"],
        effective_size=_effective_size(summary),
        realised=[
            (title, evaluated[way]) for way, title in _EVALUATED.items() if evaluated.get(way)
        ],
        slicings=[
            (title, _slices(by[way], level), len(by[way]))
            for way, title in _SLICINGS.items()
            if by.get(way)
        ],
        coverage_chart=charts.coverage_chart(summary),
        weight_chart=charts.weight_chart(summary),
    )

"""How far the intervals of a top-k can be trusted."""

import numpy as np

from cmc_spark.conformal.curve import effective_size
from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.errors import in_callers_words
from cmc_spark.local.lists.selection import MIN_SELECTED_SIZE
from cmc_spark.options.settings import Settings

_WHY_ORDINARY = {
    "audit": "An audit sample holds too few such cells. To check them, collect the ratings of "
    "recommended cells and `evaluate` on those. Keep them out of the audit sample, which must stay "
    "a random one.",
    "too-few": "No list holds calibration ratings that are worth 100 equally weighted ones. Give "
    "more ratings or candidates, or lower --train-fraction.",
    "older-model": "The model was saved without its calibration ratings. Fit it again.",
}


def ordinary_figures(reason: str) -> dict:
    opening = "These top-k intervals are the ordinary ones, which may cover the best cells less."
    remedy = _WHY_ORDINARY.get(reason)
    warnings = (
        [{"code": "top-k-ordinary", "message": in_callers_words(f"{opening} {remedy}")}]
        if remedy
        else []
    )
    sizes = dict.fromkeys(("calibrated_for", "calibration", "effective_size"))
    return {
        "intervals": "tracked" if reason == "tracked" else "ordinary",
        **sizes,
        "warnings": warnings,
    }


def selected_figures(
    predictor: Predictor, entries: RatedForecast, length: int, settings: Settings
) -> dict:
    size, level, warnings = effective_size(entries.odds), settings.confidence[0], []
    if round(size) < MIN_SELECTED_SIZE:
        is_open = np.isinf(predictor.threshold(entries, max(settings.confidence), settings))
        points = min(200 * (level * (1 - level) / max(size, 1)) ** 0.5, 100)
        also = ", and some intervals are unbounded" if is_open.any() or not size else ""
        message = (
            f"The {len(entries.odds):,} calibration ratings that the top k would have held count "
            f"as only {size:.0f} equally weighted ones, so its coverage may be off by "
            f"{points:.0f} points{also}. Lower --train-fraction, raise k, or use "
            "--top-k-intervals auto."
        )
        warnings.append({"code": "top-k-few-effective", "message": in_callers_words(message)})
    sizes = {"calibrated_for": length, "calibration": len(entries.odds), "effective_size": size}
    return {"intervals": "selected", **sizes, "warnings": warnings}


def guarantee(figures: dict) -> str:
    """Say in words which cells a top-k's coverage is promised for, on average."""
    if figures["intervals"] == "tracked":
        return "calibrated for all of the next ratings, not for the listed ones alone"
    if figures["intervals"] != "selected":
        return "calibrated for all missing cells, not for the best ones alone"
    length, query = figures["calibrated_for"], figures["for"].removesuffix("s")
    longer = ", the shortest list with enough ratings" if length > figures["k"] else ""
    return (
        f"calibrated for each {query}'s best {length:,}{longer}: {figures['calibration']:,} "
        f"ratings, with an effective sample size of {figures['effective_size']:,.0f}"
    )

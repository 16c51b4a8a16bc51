"""How far the intervals of a top-k can be trusted."""

from dataclasses import replace

import numpy as np

from cmc_spark.core.conformal.forecast import RatedForecast
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.diagnostics import metrics
from cmc_spark.core.diagnostics.warnings import MIN_EFFECTIVE_SIZE
from cmc_spark.core.settings import Settings

_WHY_ORDINARY = {
    "audit": "An audit sample holds too few such cells. Collect ratings of recommended ones, and "
    "give those as the sample.",
    "older-model": "The model was saved without its calibration ratings. Fit it again.",
}


def top_k_figures(
    predictor: Predictor | None,
    entries: RatedForecast | None,
    settings: Settings,
    why_ordinary: str | None,
) -> dict:
    if predictor is None or entries is None:
        opening = (
            "These top-k intervals are the ordinary ones, which may cover the best cells less."
        )
        remedy = _WHY_ORDINARY.get(why_ordinary or "")
        warnings = [{"code": "top-k-ordinary", "message": f"{opening} {remedy}"}] if remedy else []
        sizes: dict = {"calibration": None, "effective_size": None}
        return {"intervals": "ordinary"} | sizes | {"warnings": warnings}
    size, level, warnings = metrics.effective_size(entries.odds), settings.confidence[0], []
    if size < MIN_EFFECTIVE_SIZE:
        exact = replace(settings, quantile="exact")
        is_open = np.isinf(predictor.threshold(entries, max(settings.confidence), exact))
        points = min(200 * (level * (1 - level) / max(size, 1)) ** 0.5, 100)
        also = ", and some intervals span the whole range" if is_open.any() or not size else ""
        message = (
            f"The {len(entries.odds):,} calibration ratings that the top k would have held "
            f"count as only {size:.0f} equally weighted ones, so its coverage may be off by "
            f"{points:.0f} points{also}. Lower --train-fraction, raise k, or use "
            "--top-k-intervals ordinary."
        )
        warnings.append({"code": "top-k-few-effective", "message": message})
    sizes = {"calibration": len(entries.odds), "effective_size": size}
    return {"intervals": "selected"} | sizes | {"warnings": warnings}

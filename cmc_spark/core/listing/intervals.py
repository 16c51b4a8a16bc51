"""What gives a top-k's cells their intervals, and how the lists fare beside popular items."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from cmc_spark.core.conformal.curve import guarded_level
from cmc_spark.core.conformal.forecast import Forecast
from cmc_spark.core.conformal.outputs import output_arrays
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.listing.bands import Bands
from cmc_spark.core.listing.figures import guarantee, ordinary_figures, selected_figures
from cmc_spark.core.listing.request import POPULARITY, TopKRequest
from cmc_spark.core.listing.selection import Search, contenders, selected_entries
from cmc_spark.core.plan import Kind
from cmc_spark.core.saving import FittedParts
from cmc_spark.core.settings import Settings

logger = logging.getLogger("cmc_spark")

JUDGED_LENGTH = 10
Searcher = Callable[[TopKRequest], Search]


@dataclass(frozen=True)
class ListIntervals:
    """What the chosen cells' intervals come from, which need not be what chose them."""

    predictor: Predictor
    settings: Settings
    bands: dict[float, Bands] = field(default_factory=dict)  # by confidence level

    def arrays(self, forecast: Forecast) -> list[pa.Array]:
        outputs = self.predictor.outputs(forecast, self.settings)
        for n, level in enumerate(self.settings.level_suffixes):
            if level in self.bands:
                outputs.regions[n] = self.bands[level].region(forecast, level, self.settings)
        return output_arrays(outputs, [])


def _why_ordinary(parts: FittedParts, settings: Settings) -> str | None:
    reasons = {
        "asked": settings.top_k_intervals == "ordinary" or not settings.plan.is_calibrated,
        "tracked": parts.timeline is not None,
        "older-model": Kind.FORMAT_1 in parts.age,
        "audit": parts.evidence.audit is not None,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def _calibrated(parts: FittedParts, search: Search) -> tuple[ListIntervals, dict]:
    settings = search.criterion.settings
    ordinary = ListIntervals(parts.predictor, settings)
    if not settings.plan.has_ratings:
        return ordinary, {"intervals": None, "warnings": []}
    if reason := _why_ordinary(parts, settings):
        return ordinary, ordinary_figures(reason)
    found, length = selected_entries(parts, search)
    if length is None:
        return ordinary, ordinary_figures("too-few")
    entries = found.within(length).entries
    # The rarest of all cells, which one-shot allows for, would outweigh these few entries.
    predictor, exact = parts.predictor.calibrated_on(entries), replace(settings, quantile="exact")
    bands = {}
    for level in () if settings.plan.is_any(Kind.GROUPED) else settings.confidence:
        guarded = guarded_level(level, settings.sensitivity)
        if len(entries.odds) and (one := Bands.of(predictor, entries, guarded, found.rare_odds)):
            bands[level] = one
    figures = selected_figures(predictor, entries, length, exact)
    return ListIntervals(predictor, exact, bands), figures


def list_intervals(parts: FittedParts, search: Search) -> tuple[ListIntervals, dict]:
    """Return what gives the lists their intervals, and the summary's figures of that."""
    request, (intervals, figures) = search.request, _calibrated(parts, search)
    asked = {"k": int(request.k), "rank_by": request.rank_by, "for": f"{request.side}s"}
    if figures["intervals"]:
        logger.info("top %d: %s", request.k, guarantee(asked | figures))
    return intervals, asked | figures


def good_rating(parts: FittedParts, settings: Settings) -> float:
    if not settings.plan.has_ratings:
        return float(np.finfo(float).tiny)  # any positive value
    if settings.at_least is not None:
        return settings.at_least
    scale = parts.predictor.rating_scale
    return scale.median if scale else float(np.median(parts.evidence.sample.value))


def caught_shares(
    parts: FittedParts, searcher: Searcher, request: TopKRequest, settings: Settings
) -> dict | None:
    """Return the share of good calibration ratings that the lists and popular items hold."""
    good, k = good_rating(parts, settings), int(request.k)
    # The stored forecasts lack an older model's counts, an audit's correction, and later periods.
    is_stale = parts.age or parts.predictor.correction or parts.timeline
    if is_stale or not (parts.evidence.sample.value >= good).any():
        return None
    share, interval = selected_entries(parts, searcher(request))[0].caught(k, good)
    popular = contenders(parts, searcher(replace(request, rank_by=POPULARITY)), k)
    return {
        "k": k,
        "at_least": good if settings.plan.has_ratings else None,
        "caught": share,
        "caught_interval": interval,
        "caught_by_most_popular": popular.caught(k, good)[0],
    }

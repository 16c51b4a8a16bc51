"""What gives a top-k's cells their intervals, and how the lists fare beside popular items."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from cmc_spark.conformal.curve import guarded_level
from cmc_spark.conformal.forecast import Forecast
from cmc_spark.conformal.outputs import output_arrays
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.local.fit import Fit
from cmc_spark.local.lists.bands import Bands
from cmc_spark.local.lists.figures import guarantee, ordinary_figures, selected_figures
from cmc_spark.local.lists.request import POPULARITY, TopKRequest
from cmc_spark.local.lists.selection import Search, contenders, selected_entries
from cmc_spark.options.plan import Kind
from cmc_spark.options.settings import Settings

logger = logging.getLogger("cmc_spark")

EVALUATED_LENGTH = 10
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


def _why_ordinary(fit: Fit, settings: Settings) -> str | None:
    reasons = {
        "asked": settings.top_k_intervals == "ordinary" or not settings.plan.is_calibrated,
        "tracked": bool(fit.predictor.trackers),
        "older-model": Kind.WITHOUT_HELD in fit.kinds,
        "audit": fit.evidence.audit is not None,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def _calibrated(fit: Fit, search: Search) -> tuple[ListIntervals, dict]:
    settings = search.criterion.settings
    ordinary = ListIntervals(fit.predictor, settings)
    if not settings.plan.has_ratings:
        return ordinary, {"intervals": None, "warnings": []}
    if reason := _why_ordinary(fit, settings):
        return ordinary, ordinary_figures(reason)
    found, length = selected_entries(fit, search)
    if length is None:
        return ordinary, ordinary_figures("too-few")
    entries = found.within(length).entries
    # The rarest of all cells, which one-shot allows for, would outweigh these few entries.
    predictor, exact = fit.predictor.calibrated_on(entries), replace(settings, quantile="exact")
    bands = {}
    for level in () if settings.plan.is_any(Kind.GROUPED) else settings.confidence:
        guarded = guarded_level(level, settings.odds_factor)
        if len(entries.odds) and (banded := Bands.of(predictor, entries, guarded, found.rare_odds)):
            bands[level] = banded
    figures = selected_figures(predictor, entries, length, exact)
    return ListIntervals(predictor, exact, bands), figures


def list_intervals(fit: Fit, search: Search) -> tuple[ListIntervals, dict]:
    """Return what gives the lists their intervals, and the summary's figures of that."""
    request, (intervals, figures) = search.request, _calibrated(fit, search)
    asked = {"k": int(request.k), "rank_by": request.rank_by, "for": f"{request.side}s"}
    if figures["intervals"]:
        logger.info("top %d: %s", request.k, guarantee(asked | figures))
    return intervals, asked | figures


def ordering_bound(figures: dict, settings: Settings) -> str | None:
    """Return the column that orders the lists, where ordinary bounds only chose their cells."""
    if figures["intervals"] != "selected" or figures["rank_by"] not in ("lower", "upper"):
        return None
    return figures["rank_by"] + settings.level_suffixes[settings.confidence[0]]


def good_rating(fit: Fit, settings: Settings) -> float:
    if not settings.plan.has_ratings:
        return float(np.finfo(float).tiny)  # any positive value
    if settings.at_least is not None:
        return settings.at_least
    scale = fit.predictor.rating_scale
    return scale.median if scale else float(np.median(fit.evidence.sample.value))


def recall_figures(
    fit: Fit, searcher: Searcher, request: TopKRequest, settings: Settings
) -> dict | None:
    """Return the share of good calibration ratings that the lists and popular items hold."""
    good, k = good_rating(fit, settings), int(request.k)
    # The stored forecasts lack an older model's counts, an audit's correction, and later periods.
    is_stale = Kind.WITHOUT_INTEREST in fit.kinds or fit.predictor.correction or fit.timeline
    if is_stale or not (fit.evidence.sample.value >= good).any():
        return None
    share, interval = selected_entries(fit, searcher(request))[0].recall(k, good)
    popular = contenders(fit, searcher(replace(request, rank_by=POPULARITY)), k)
    return {
        "k": k,
        "at_least": good if settings.plan.has_ratings else None,
        "caught": share,
        "caught_interval": interval,
        "caught_by_most_popular": popular.recall(k, good)[0],
    }

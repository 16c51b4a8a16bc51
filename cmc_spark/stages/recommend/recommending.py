"""Top-k lists as callers get them: with intervals that hold among the cells so chosen."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.diagnostics.top_k import top_k_figures
from cmc_spark.core.settings import Settings
from cmc_spark.engine.columns import named
from cmc_spark.stages.recommend.selection import selected_entries
from cmc_spark.stages.recommend.top_k import (
    RELEVANCE,
    ListIntervals,
    TopKRequest,
    check_top_k,
    numbered,
    top_k,
)
from cmc_spark.stages.score.grid import Ids
from cmc_spark.stages.score.missing import checked_grid
from cmc_spark.stages.state import State


def _why_ordinary(state: State, settings: Settings) -> str | None:
    reasons = {
        "asked": settings.top_k_intervals == "ordinary" or settings.is_model_based,
        "older-model": "held" not in state.tables.rows.columns,
        "audit": state.evidence.audit is not None,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def recommend(
    state: State, settings: Settings, request: TopKRequest, ids: Ids
) -> tuple[DataFrame, dict]:
    """Return the lists, and what the summary says of them."""
    check_top_k(request.k, request.rank_by, settings)
    if state.sources.names:
        checked_grid(state, settings, *request.wanted(ids))
    intervals, entries = ListIntervals(state.predictor, settings), None
    if (reason := _why_ordinary(state, settings)) is None:
        key = request, None if request.rank_by == "prediction" else settings
        if key not in state.found:
            state.found[key] = selected_entries(state, settings, request)
        entries = state.found[key]
        intervals = replace(intervals, selected=state.predictor.calibrated_on(entries))
    best = top_k(state, settings, request, intervals, ids).drop(RELEVANCE)
    if entries is not None and request.rank_by != "prediction":
        # The ordinary bounds chose the cells; the ones that are shown put them in order.
        bound = F.col(request.rank_by + settings.level_suffixes[settings.confidence[0]])
        best = numbered(best, request.id_names(settings)[0], bound.desc(), F.col("position"))
    asked = {"k": int(request.k), "rank_by": request.rank_by, "for": f"{request.side}s"}
    return best, asked | top_k_figures(intervals.selected, entries, settings, reason)


def nested(best: DataFrame, request: TopKRequest, settings: Settings) -> DataFrame:
    """Nest lists as ALS does: a row per query, with structs that call the prediction `rating`."""
    query, candidate = request.id_names(settings)
    rest = [name for name in best.columns[3:] if name != "position"]
    rating = named(settings.prediction_col).alias("rating")
    cell = F.struct(named(candidate), rating, *map(named, rest)).alias("cell")
    ordered = F.array_sort(F.collect_list(F.struct("position", cell)))
    return best.groupBy(named(query)).agg(ordered.getField("cell").alias("recommendations"))

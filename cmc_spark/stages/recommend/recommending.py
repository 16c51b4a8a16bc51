"""Top-k lists as callers get them: with intervals that hold among the cells so chosen."""

import logging
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.diagnostics.top_k import guarantee, ordinary_figures, selected_figures
from cmc_spark.core.settings import Settings
from cmc_spark.engine.columns import named
from cmc_spark.stages.recommend.request import TopKRequest
from cmc_spark.stages.recommend.selection import Contenders, selected_entries
from cmc_spark.stages.recommend.top_k import POSITION, RELEVANCE, ListIntervals, numbered, top_k
from cmc_spark.stages.score.grid import Ids
from cmc_spark.stages.state import State

logger = logging.getLogger("cmc_spark")


def _why_ordinary(state: State, settings: Settings) -> str | None:
    reasons = {
        "asked": settings.top_k_intervals == "ordinary" or not settings.plan.is_calibrated,
        "older-model": "held" not in state.tables.rows.columns,
        "audit": state.evidence.audit is not None,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def calibration_of(
    state: State, settings: Settings, request: TopKRequest
) -> tuple[Contenders, int | None]:
    """Return `selected_entries`, worked out once where the candidates are all ids."""
    if request.candidates is not None:
        return selected_entries(state, settings, request)
    is_by_bounds = request.rank_by in ("lower", "upper")
    key = request, settings if is_by_bounds else settings.top_k_intervals
    if key not in state.found:
        state.found[key] = selected_entries(state, settings, request)
    return state.found[key]


def _intervals(
    state: State, settings: Settings, request: TopKRequest
) -> tuple[ListIntervals, dict]:
    """Return what gives the lists their intervals, and the summary's figures of that."""
    if not settings.plan.has_ratings:
        return ListIntervals(state.predictor, settings), {"intervals": None, "warnings": []}
    if reason := _why_ordinary(state, settings):
        return ListIntervals(state.predictor, settings), ordinary_figures(reason)
    found, length = calibration_of(state, settings, request)
    if length is None:
        return ListIntervals(state.predictor, settings), ordinary_figures("too-few")
    entries = found.within(length).entries
    # The rarest of all cells, which one-shot allows for, would outweigh these few entries.
    predictor, exact = state.predictor.calibrated_on(entries), replace(settings, quantile="exact")
    return ListIntervals(predictor, exact), selected_figures(predictor, entries, length, exact)


def recommend(
    state: State, settings: Settings, request: TopKRequest, ids: Ids, is_nested: bool
) -> tuple[DataFrame, dict]:
    """Return the lists, and what the summary says of them."""
    request = request.resolved(state, settings)
    grid, names = request.grid(state, settings, ids), request.id_names(settings)
    intervals, figures = _intervals(state, settings, request)
    figures = {"k": int(request.k), "rank_by": request.rank_by, "for": f"{request.side}s"} | figures
    if figures["intervals"]:
        logger.info("top %d: %s", request.k, guarantee(figures))
    lists = top_k(state, settings, request, intervals, grid).drop(RELEVANCE)
    if figures["intervals"] == "selected" and request.rank_by in ("lower", "upper"):
        # The ordinary bounds chose the cells; the ones that are shown put them in order.
        bound = F.col(request.rank_by + settings.level_suffixes[settings.confidence[0]])
        lists = numbered(lists, names[0], bound.desc(), F.col(POSITION))
    if is_nested:
        return _nested(lists, *names, settings), figures
    is_taken = "position" in map(str.lower, lists.columns)
    return lists.withColumnRenamed(POSITION, "list_position" if is_taken else "position"), figures


def _nested(lists: DataFrame, query: str, candidate: str, settings: Settings) -> DataFrame:
    """Nest lists as ALS does: a row per query, with structs that call the prediction `rating`."""
    rest = [name for name in lists.columns[3:] if name != POSITION]
    rating = named(settings.prediction_col).alias("rating")
    cell = F.struct(named(candidate), rating, *map(named, rest)).alias("cell")
    ordered = F.array_sort(F.collect_list(F.struct(POSITION, cell)))
    return lists.groupBy(named(query)).agg(ordered.getField("cell").alias("recommendations"))

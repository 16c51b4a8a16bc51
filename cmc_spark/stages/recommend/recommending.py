"""Top-k lists as callers get them: with intervals that hold among the cells so chosen."""

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.conformal.outputs import check_id_names
from cmc_spark.core.listing.intervals import ListIntervals, list_intervals
from cmc_spark.core.listing.reasons import BECAUSE
from cmc_spark.core.listing.request import Rules, TopKRequest
from cmc_spark.core.matrix.arrow import whole
from cmc_spark.core.memory.lists import MemorySearch
from cmc_spark.core.ranking.relevance import Criterion
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import to_frame, to_table
from cmc_spark.engine.columns import named
from cmc_spark.stages.recommend.rules import read_rules
from cmc_spark.stages.recommend.search import SparkSearch
from cmc_spark.stages.recommend.top_k import LENDER, POSITION, RELEVANCE, ListOutputs, numbered
from cmc_spark.stages.score.grid import CELLS_PER_TASK, Ids, wanted_ids
from cmc_spark.stages.state import State

# The most cells of lists, or of rules, that the driver holds.
MAX_LOCAL_CELLS = 5_000_000


def _on_driver(state: State, settings: Settings, criterion: Criterion) -> bool:
    """Tell whether the model is small, so that jobs would cost more than its lists do."""
    sizes = state.sizes
    is_brief = criterion.has_ceiling or sizes["users"] * sizes["items"] <= CELLS_PER_TASK
    return state.is_small(settings) and is_brief and not state.sources.names


def search_for(
    state: State, settings: Settings, request: TopKRequest
) -> MemorySearch | SparkSearch:
    rules, criterion = read_rules(state, settings, request), request.criterion(state, settings)
    n_queries = state.sizes[f"{request.side}s"]
    if n_queries * int(request.k) <= MAX_LOCAL_CELLS and _on_driver(state, settings, criterion):
        given = {name: one for name, one in vars(rules).items() if one is not None}
        tables = {name: to_table(one.limit(MAX_LOCAL_CELLS + 1)) for name, one in given.items()}
        if all(one.num_rows <= MAX_LOCAL_CELLS for one in tables.values()):
            return MemorySearch(
                state, state.tables.in_memory(), request, Rules(**tables), criterion
            )
    return SparkSearch(state, request, rules, criterion)


def _from_memory(
    state: State, search: MemorySearch, ids: Ids, intervals: ListIntervals
) -> DataFrame:
    spark = state.tables.rows.sparkSession
    wanted = wanted_ids(spark, ids, search.request.side, intervals.settings)
    lists, positions = search.lists(
        None if wanted is None else whole(to_table(wanted)["id"]), intervals
    )
    return to_frame(spark, lists.append_column(POSITION, pa.array(positions, pa.int32())))


def _from_cluster(
    state: State, search: SparkSearch, ids: Ids, intervals: ListIntervals
) -> DataFrame:
    explains = search.request.explains
    lists = search.lists(ids, ListOutputs(intervals, explains)).drop(RELEVANCE)
    if not explains:
        return lists
    items = state.tables.side_frame("item")
    place = F.col("place") if "place" in items.columns else F.lit(0)
    lenders = items.select(place.cast("int"), "id").toDF(LENDER, BECAUSE).where(F.col(LENDER) > 0)
    names = [BECAUSE if name == LENDER else name for name in lists.columns]
    return lists.join(F.broadcast(lenders), LENDER, "left").select(*map(named, names))


def recommend(
    state: State, settings: Settings, request: TopKRequest, ids: Ids, is_nested: bool
) -> tuple[DataFrame, dict]:
    """Return the lists, and what the summary says of them."""
    check_id_names(settings, [], *[BECAUSE] * request.explains)
    search, names = search_for(state, settings, request), request.id_names(settings)
    intervals, figures = list_intervals(state, search)
    figures |= {"warnings": figures["warnings"] + search.warnings()}
    if isinstance(search, MemorySearch):
        lists = _from_memory(state, search, ids, intervals)
    else:
        lists = _from_cluster(state, search, ids, intervals)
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

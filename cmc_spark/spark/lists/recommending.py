"""Top-k lists as callers get them: with intervals that hold among the cells so chosen."""

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cmc_spark.conformal.outputs import position_name
from cmc_spark.local.lists.intervals import ListIntervals, list_intervals, ordering_bound
from cmc_spark.local.lists.relevance import Criterion
from cmc_spark.local.lists.request import Rules, TopKRequest
from cmc_spark.local.lists.search import LocalSearch
from cmc_spark.matrix.arrow import whole
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.lists.reasons import with_reasons
from cmc_spark.spark.lists.rules import read_rules
from cmc_spark.spark.lists.search import SparkSearch
from cmc_spark.spark.lists.top_k import POSITION, RELEVANCE, ListOutputs, numbered
from cmc_spark.spark.score.grid import CELLS_PER_TASK, Ids
from cmc_spark.spark.state import State

# The most cells of lists, or of rules, that the driver holds.
MAX_LOCAL_CELLS = 5_000_000


def _on_driver(state: State, settings: Settings, criterion: Criterion) -> bool:
    """Tell whether the model is small, so that jobs would cost more than its lists do."""
    sizes = state.fit.sizes
    is_brief = criterion.has_ceiling or sizes["users"] * sizes["items"] <= CELLS_PER_TASK
    return state.is_small(settings) and is_brief and not state.sources.names


def search_for(state: State, settings: Settings, request: TopKRequest) -> LocalSearch | SparkSearch:
    rules, criterion = read_rules(state, settings, request), request.criterion(state.fit, settings)
    n_cells = state.fit.n_ids(request.side) * int(request.k)
    if n_cells <= MAX_LOCAL_CELLS and _on_driver(state, settings, criterion):
        given = {name: rule for name, rule in vars(rules).items() if rule is not None}
        tables = {name: to_table(rule.limit(MAX_LOCAL_CELLS + 1)) for name, rule in given.items()}
        if all(table.num_rows <= MAX_LOCAL_CELLS for table in tables.values()):
            return LocalSearch(
                state.fit, state.tables.in_memory(), request, Rules(**tables), criterion
            )
    return SparkSearch(state, request, rules, criterion)


def _from_memory(
    state: State, search: LocalSearch, wanted: DataFrame | None, intervals: ListIntervals
) -> DataFrame:
    ids = None if wanted is None else whole(to_table(wanted)["id"])
    lists, positions = search.lists(search.tables.among(search.request.side, ids), intervals)
    return to_frame(state.spark, lists.append_column(POSITION, pa.array(positions, pa.int32())))


def recommend(
    state: State, settings: Settings, request: TopKRequest, ids: Ids
) -> tuple[DataFrame, dict]:
    """Return the lists of a checked request, and what the summary says of them."""
    wanted, n_queries = state.wanted(ids, request.side, settings), state.fit.n_ids(request.side)
    if wanted is not None and n_queries * int(request.k) > settings.max_cells:
        n_queries = wanted.count()
    request.refuse_too_many(n_queries, state.fit, settings)
    search = search_for(state, settings, request)
    intervals, figures = list_intervals(state.fit, search)
    figures |= {"warnings": figures["warnings"] + search.warnings()}
    if isinstance(search, LocalSearch):
        lists = _from_memory(state, search, wanted, intervals)
    else:
        lists = search.lists(wanted, ListOutputs(intervals)).drop(RELEVANCE)
        lists = with_reasons(state, lists, settings) if request.explains else lists
    if bound := ordering_bound(figures, settings):
        lists = numbered(lists, settings.id_name(request.side), F.desc(bound), F.col(POSITION))
    return lists.withColumnRenamed(POSITION, position_name(lists.columns)), figures

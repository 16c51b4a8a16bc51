"""Which cells a top-k may list: the candidates and the exclusions, as DataFrames."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.conformal.audit import audited_pairs
from cmc_spark.local.frames import are_pairs, as_listed, listed_pairs, refuse_unnamed_pairs
from cmc_spark.local.lists.request import Rules, TopKRequest, nothing_left, unknown_ids_warning
from cmc_spark.local.lists.search import INSPECTED_ROWS
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.records import SIDES, Array
from cmc_spark.options.settings import Settings
from cmc_spark.spark.engine.arrow import to_frame, to_table
from cmc_spark.spark.engine.columns import hidden, is_table, named
from cmc_spark.spark.prepare.catalogues import with_common_id_type
from cmc_spark.spark.prepare.ids import checked_pairs
from cmc_spark.spark.state import State

logger = logging.getLogger("cmc_spark")


def _refuse_unnamed_pairs(state: State, settings: Settings, listed: Any, side: str) -> None:
    if is_table(listed) and len(listed.columns) > 1:
        texts = listed.select(*(named(name).cast("string").alias(name) for name in listed.columns))
        listed = to_table(texts.limit(INSPECTED_ROWS)).to_pandas()

    def is_query(ids: pa.Array) -> Array:
        known = state.tables.known_ids(other_side(side)).where(F.col("id").isin(ids.to_pylist()))
        return to_numpy(pc.is_in(ids, whole(to_table(known)["id"])))

    if isinstance(listed, pd.DataFrame):
        refuse_unnamed_pairs(listed.head(INSPECTED_ROWS), side, settings, is_query)


def _ids_or_pairs(
    state: State, settings: Settings, listed: Any, side: str
) -> tuple[DataFrame | None, DataFrame | None]:
    spellings = state.fit.spellings
    if listed is None:
        return None, None
    if not is_table(listed):
        if (pairs := listed_pairs(listed := as_listed(listed), settings, spellings)) is not None:
            return None, to_frame(state.spark, pairs).distinct()
    elif are_pairs(listed.columns, settings):
        return None, checked_pairs(listed, settings, spellings, "The list of pairs").distinct()
    _refuse_unnamed_pairs(state, settings, listed, side)
    return state.wanted(listed, side, settings), None


def read_rules(state: State, settings: Settings, request: TopKRequest) -> Rules[DataFrame]:
    side = request.candidate_side
    return Rules(
        *_ids_or_pairs(state, settings, request.candidates, side),
        *_ids_or_pairs(state, settings, request.exclude, side),
    ).checked(request)


def _as_text(pairs: DataFrame) -> DataFrame:
    return pairs.select(*(F.col(side).cast("string") for side in SIDES))


def _is_same(first: str, second: str) -> Column:
    return F.col(first).cast("string") == F.col(second).cast("string")


@dataclass(frozen=True)
class OpenCells:
    """The unrated cells that a request's rules leave."""

    candidates: DataFrame | None  # the ids that some query may be shown; None for all
    pairs: DataFrame | None  # each query's own candidates, as text, like the next
    excluded: DataFrame | None

    @classmethod
    def of(cls, state: State, request: TopKRequest, rules: Rules[DataFrame]) -> "OpenCells":
        side, listed, pairs = request.candidate_side, rules.candidates, rules.candidate_pairs
        listed = listed if pairs is None else pairs.select(F.col(side).alias("id")).distinct()
        if request.min_ratings or (listed is None and rules.excluded is not None):
            # All ratings would not do: a calibration rating could then decide whether it is listed.
            known = state.tables.side_frame(side)
            rated = known.where(F.col("count") >= request.min_ratings).select("id")
            if listed is not None:
                rated, listed = with_common_id_type(rated, "id", listed)
            listed = rated if listed is None else rated.join(listed, "id", "left_semi")
        if listed is not None and rules.excluded is not None:
            listed = listed.join(rules.excluded.toDF("gone"), _is_same("id", "gone"), "left_anti")
        if listed is not None and listed.isEmpty():
            raise nothing_left(side)
        excluded = None if rules.excluded_pairs is None else _as_text(rules.excluded_pairs)
        if (audited := audited_pairs(state.fit.evidence.audit)) is not None:
            answered = to_frame(state.spark, audited)
            excluded = answered if excluded is None else excluded.union(answered)
        return cls(listed, None if pairs is None else _as_text(pairs).distinct(), excluded)

    @classmethod
    def without(cls, state: State, settings: Settings, exclude: Any) -> "OpenCells":
        """Return all cells but those of some items, or but some pairs."""
        items, pairs = _ids_or_pairs(state, settings, exclude, "item")
        for warning in unknown_id_warnings(
            state, TopKRequest(1, None), Rules(excluded=items, excluded_pairs=pairs)
        ):
            logger.warning(warning["message"])
        known = state.tables.known_ids("item")
        kept = (
            None
            if items is None
            else known.join(items.toDF("gone"), _is_same("id", "gone"), "left_anti")
        )
        return cls(kept, None, None if pairs is None else _as_text(pairs))

    def among(self, cells: DataFrame, user: Column, item: Column, side: str) -> DataFrame:
        """Return the cells that may be listed, given their ids and the candidates' side."""
        ids = {"user": user.cast("string"), "item": item.cast("string")}
        if self.candidates is not None:
            listed = self.candidates.select(F.col("id").cast("string").alias(hidden("listed")))
            cells = cells.join(listed, ids[side] == F.col(hidden("listed")), "left_semi")
        for table, how in ((self.pairs, "left_semi"), (self.excluded, "left_anti")):
            if table is not None:
                is_same = [ids[own] == F.col(hidden(own)) for own in SIDES]
                cells = cells.join(table.toDF(*map(hidden, SIDES)), is_same, how)
        return cells


def unknown_id_warnings(state: State, request: TopKRequest, rules: Rules[DataFrame]) -> list[dict]:
    found = []
    for option, side, column, table in rules.listed(request):
        known = state.tables.known_ids(side).toDF("known")
        asked = table.select(F.col(column).cast("string").alias("asked")).distinct()
        is_unknown = F.col("known").isNull()
        joined = asked.join(known, F.col("asked") == F.col("known"), "left")
        figures = F.avg(is_unknown.cast("double")), F.min(F.when(is_unknown, F.col("asked")))
        share, example = joined.agg(*figures).head(1)[0]
        if example is not None:
            found += unknown_ids_warning(option, side, share, example, known.head(1)[0][0])
    return found


def not_excluded(
    state: State, settings: Settings, exclude: Any
) -> Callable[[DataFrame], DataFrame]:
    """Return what takes the excluded cells out of a table of scored ones."""
    open_cells = OpenCells.without(state, settings, exclude)
    user, item = named(settings.user_col), named(settings.item_col)
    return lambda cells: open_cells.among(cells, user, item, "item")

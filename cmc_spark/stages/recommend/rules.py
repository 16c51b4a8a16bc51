"""Which cells a top-k may list: the candidates and the exclusions, as DataFrames."""

from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cmc_spark.core.conformal.audit import audited_pairs
from cmc_spark.core.listing.request import Rules, TopKRequest, nothing_left, unknown_ids_warning
from cmc_spark.core.memory.listed_ids import as_listed, pair_table
from cmc_spark.core.settings import Settings
from cmc_spark.engine.arrow import to_frame
from cmc_spark.engine.checks import id_checks, run_checks
from cmc_spark.engine.columns import find, hidden, id_value, is_table
from cmc_spark.stages.prepare.catalogues import with_common_id_type
from cmc_spark.stages.score.grid import wanted_ids
from cmc_spark.stages.state import State

SIDES = ["user", "item"]


def _ids_or_pairs(
    state: State, settings: Settings, listed: Any, side: str
) -> tuple[DataFrame | None, DataFrame | None]:
    spark, names = state.tables.rows.sparkSession, (settings.user_col, settings.item_col)
    if not is_table(listed):
        listed = as_listed(listed)
        if (pairs := pair_table(listed, names)) is not None:
            listed = to_frame(spark, pairs)
    if not is_table(listed) or not {one.lower() for one in names} <= set(
        map(str.lower, listed.columns)
    ):
        return wanted_ids(spark, listed, side, settings), None
    found = [find(listed, name) for name in names]
    run_checks(listed, "The list of pairs", id_checks(listed, *found), found)
    return None, listed.select(*(id_value(listed, name) for name in found)).toDF(*SIDES).distinct()


def read_rules(state: State, settings: Settings, request: TopKRequest) -> Rules[DataFrame]:
    side = request.candidate_side
    return Rules(
        *_ids_or_pairs(state, settings, request.candidates, side),
        *_ids_or_pairs(state, settings, request.exclude, side),
    )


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
        if (audited := audited_pairs(state.evidence.audit)) is not None:
            answered = to_frame(state.tables.rows.sparkSession, audited)
            excluded = answered if excluded is None else excluded.union(answered)
        return cls(listed, None if pairs is None else _as_text(pairs).distinct(), excluded)

    def among(self, cells: DataFrame, user: Column, item: Column, side: str) -> DataFrame:
        """Return the cells that may be listed, given their ids and the candidates' side."""
        ids = {"user": user.cast("string"), "item": item.cast("string")}
        if self.candidates is not None:
            listed = self.candidates.select(F.col("id").cast("string").alias(hidden("listed")))
            cells = cells.join(listed, ids[side] == F.col(hidden("listed")), "left_semi")
        for table, how in ((self.pairs, "left_semi"), (self.excluded, "left_anti")):
            if table is not None:
                is_same = [ids[one] == F.col(hidden(one)) for one in SIDES]
                cells = cells.join(table.toDF(*map(hidden, SIDES)), is_same, how)
        return cells


def unknown_id_warnings(state: State, request: TopKRequest, rules: Rules[DataFrame]) -> list[dict]:
    found = []
    for option, side, column, table in rules.listed(request):
        known = state.tables.known_ids()[SIDES.index(side)].toDF("known")
        asked = table.select(F.col(column).cast("string").alias("asked")).distinct()
        is_unknown = F.col("known").isNull()
        joined = asked.join(known, F.col("asked") == F.col("known"), "left")
        figures = F.avg(is_unknown.cast("double")), F.min(F.when(is_unknown, F.col("asked")))
        share, example = joined.agg(*figures).head(1)[0]
        if example is not None:
            found += unknown_ids_warning(option, side, share, example, known.head(1)[0][0])
    return found

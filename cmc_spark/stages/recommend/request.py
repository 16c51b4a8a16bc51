"""What a caller asks of a top-k."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyspark.sql import functions as F

from cmc_spark.core.declarations import Option, no_less_than
from cmc_spark.core.interest.models import Interest
from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.plan import Operation
from cmc_spark.core.ranking.relevance import Criterion
from cmc_spark.core.settings import RANK_BY, Settings
from cmc_spark.errors import InputError
from cmc_spark.stages.prepare.catalogues import with_common_id_type
from cmc_spark.stages.score.grid import Ids, Subgrid, select_grid, wanted_ids
from cmc_spark.stages.score.missing import checked_grid
from cmc_spark.stages.state import State

# What the lists are judged beside: the same candidates, by their number of training ratings.
POPULARITY = "popularity"


@dataclass(frozen=True)
class TopKRequest:
    k: int
    rank_by: str
    side: str = "user"  # who gets the lists
    candidates: Any = None  # the ids that may be listed; None for all
    min_ratings: int = 0  # that a candidate needs in the training part

    def check(self, settings: Settings) -> None:
        k = self.k
        if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 1 <= k < 2**31:
            raise InputError(f"--top-k must be a whole number from 1; got {k!r}.")
        if self.rank_by not in RANK_BY:
            raise InputError(
                f"--rank-by must be one of {', '.join(RANK_BY)}; got {self.rank_by!r}."
            )
        Option(int, "", **no_less_than(0)).convert("min_ratings", self.min_ratings)
        if {self.rank_by, settings.bounds} == {"lower", "upper"}:
            raise InputError(
                f"--bounds {settings.bounds} leaves no {self.rank_by} bound for --rank-by. Rank "
                "by another."
            )
        if self.rank_by in ("lower", "upper"):
            settings.plan.require(Operation.INTERVALS)
        settings.plan.require(Operation.LISTS)

    @property
    def orientation(self) -> Orientation:
        """Return what turns (user, item) into (query, candidate), and back."""
        return Orientation(self.side == "user")

    def criterion(self, state: State, settings: Settings) -> Criterion:
        orientation = state.tables.orientation.with_first(self.side)
        rank_by = self.rank_by
        if rank_by == POPULARITY:
            interest = Interest(1.0, state.tables.orientation.is_rows("item"))
            return Criterion(
                replace(state.predictor, interest=interest), settings, "interest", orientation
            )
        if rank_by in ("liked", "interest"):
            state.plan(settings).require(Operation.LISTS_BY_INTEREST)
        # Implicit feedback's prediction is its interest, and all of that is liked.
        rank_by = rank_by if settings.plan.has_ratings else "prediction"
        return Criterion(state.predictor, settings, rank_by, orientation)

    def grid(self, state: State, settings: Settings, queries: Ids) -> Subgrid:
        """Return the given queries, or all, against the candidates."""
        users, items = self.orientation.from_matrix(queries, self.candidates)
        return (checked_grid if state.sources.names else select_grid)(state, settings, users, items)

    def id_names(self, settings: Settings) -> tuple[str, str]:
        """Return the names of the queries' and the candidates' id columns."""
        return self.orientation.to_matrix(settings.user_col, settings.item_col)

    def resolved(self, state: State, settings: Settings) -> "TopKRequest":
        """Return the request with its rule for candidates as one table of their ids, or none."""
        tables, side = state.tables, self.orientation.to_matrix("user", "item")[1]
        listed = wanted_ids(tables.rows.sparkSession, self.candidates, side, settings)
        if self.min_ratings:
            # All ratings would not do: a calibration rating could then decide whether its item is
            # listed.
            known = tables.rows if tables.orientation.is_rows(side) else tables.column_frame()
            rated = known.where(F.col("count") >= self.min_ratings).select("id")
            if listed is not None:
                rated, listed = with_common_id_type(rated, "id", listed)
            listed = rated if listed is None else rated.join(listed, "id", "left_semi")
        if listed is not None and listed.isEmpty():
            raise InputError(
                f"No {side} is left to recommend. Give more --candidates, or lower --min-ratings."
            )
        return replace(self, candidates=listed)

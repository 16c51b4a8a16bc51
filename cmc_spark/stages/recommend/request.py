"""What a caller asks of a top-k."""

from dataclasses import dataclass

import numpy as np

from cmc_spark.core.matrix.orientation import Orientation
from cmc_spark.core.ranking.relevance import RANK_BY, Criterion
from cmc_spark.core.settings import Settings
from cmc_spark.errors import InputError
from cmc_spark.stages.score.grid import Ids, Subgrid, select_grid
from cmc_spark.stages.score.missing import checked_grid
from cmc_spark.stages.state import State


@dataclass(frozen=True)
class TopKRequest:
    k: int
    rank_by: str
    side: str = "user"  # who gets the lists

    def check(self, settings: Settings) -> None:
        k = self.k
        if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 1 <= k < 2**31:
            raise InputError(f"--top-k must be a whole number from 1; got {k!r}.")
        if self.rank_by not in RANK_BY:
            raise InputError(
                f"--rank-by must be one of {', '.join(RANK_BY)}; got {self.rank_by!r}."
            )
        if settings.score == "categorical":
            raise InputError("Sets of labels have no order. Use --score absolute for a top-k.")

    @property
    def orientation(self) -> Orientation:
        """Return what turns (user, item) into (query, candidate), and back."""
        return Orientation(self.side == "user")

    def criterion(self, state: State, settings: Settings) -> Criterion:
        orientation = state.tables.orientation.with_first(self.side)
        return Criterion(state.predictor, settings, self.rank_by, orientation)

    def grid(self, state: State, settings: Settings, queries: Ids) -> Subgrid:
        """Return the given queries, or all, against the candidates."""
        users, items = self.orientation.from_matrix(queries, None)
        return (checked_grid if state.sources.names else select_grid)(state, settings, users, items)

    def id_names(self, settings: Settings) -> tuple[str, str]:
        """Return the names of the queries' and the candidates' id columns."""
        return self.orientation.to_matrix(settings.user_col, settings.item_col)

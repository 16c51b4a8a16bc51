"""What an update needs of a model's tables, whether one process holds them or a cluster."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

import pyarrow as pa

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.local.tables import Tables


class Store(Protocol):
    def checked_out(
        self,
        users: pa.Array,
        items: pa.Array,
        *,
        trending: Timeline | None = None,
        with_rated_items: bool = False,
    ) -> tuple[Tables, Callable[[Tables], Self]]:
        """Return a part that has at least these ids, and what puts it back once it is changed.

        On request it also has the items that lead a timeline, or all that the users have rated.
        """


AnyStore = TypeVar("AnyStore", bound=Store)


@dataclass(frozen=True)
class GivenRatings:
    parts: Iterable[pa.Table]  # each has all the ratings of its users
    n_ratings: int
    n_empty: int
    n_future: int = 0  # whose times lay far beyond the rest

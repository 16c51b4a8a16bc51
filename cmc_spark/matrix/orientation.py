"""Which of users and items are a solver's rows."""

from dataclasses import dataclass
from typing import TypeVar

from cmc_spark.matrix.records import Given, Located, Pairs

T = TypeVar("T")


@dataclass(frozen=True)
class Orientation:
    users_are_rows: bool = True

    def to_matrix(self, user: T, item: T) -> tuple[T, T]:
        """Return the pair as (row, column)."""
        return (user, item) if self.users_are_rows else (item, user)

    def from_matrix(self, row: T, column: T) -> tuple[T, T]:
        """Return the pair as (user, item)."""
        return self.to_matrix(row, column)

    def is_rows(self, side: str | None) -> bool:
        """Tell whether the side "user" or "item" is the rows."""
        return side == self.to_matrix("user", "item")[0]

    def located(self, cells: Pairs) -> Located:
        """Return a solver's cells by user and item, with their given values."""
        return Located(*self.from_matrix(cells.row, cells.column), **vars(Given.of(vars(cells))))


def first(side: str, own: T, other: T) -> tuple[T, T]:
    """Turn (user, item) into (this side's, the other's), or back."""
    return (own, other) if side == "user" else (other, own)


def other_side(side: str) -> str:
    return first(side, "user", "item")[1]

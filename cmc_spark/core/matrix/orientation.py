"""Which of users and items are the matrix's rows."""

from dataclasses import dataclass
from typing import TypeVar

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

    def with_first(self, side: str) -> "Orientation":
        """Return the orientation of pairs that name this side first, as a top-k's queries do."""
        return Orientation(self.is_rows(side))

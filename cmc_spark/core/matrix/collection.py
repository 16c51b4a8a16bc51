"""The few operations that the algorithms need of a collection of blocks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
R = TypeVar("R")
Sums = dict[str, Any]


class Blocks(Protocol[T_co]):
    def total(self, function: Callable[[T_co], Sums]) -> Sums:
        """Sum the function's results over the blocks, name by name. Lists are joined."""

    def gather(self, function: Callable[[T_co], R]) -> list[R]:
        """One small result per block, in the blocks' order."""

    def map(self, function: Callable[[T_co], R]) -> "Blocks[R]":
        """New blocks, which may be computed afresh at each use."""

    def kept(self) -> "Blocks[T_co]":
        """The same blocks, stored until they are released."""

    def release(self) -> None: ...


@dataclass(frozen=True)
class LocalBlocks(Blocks[T]):
    items: list[T]

    def total(self, function: Callable[[T], Sums]) -> Sums:
        return add_up(map(function, self.items))

    def gather(self, function: Callable[[T], R]) -> list[R]:
        return [function(item) for item in self.items]

    def map(self, function: Callable[[T], R]) -> Blocks[R]:
        return LocalBlocks(self.gather(function))

    def kept(self) -> Blocks[T]:
        return self

    def release(self) -> None:
        """Garbage collection frees local blocks."""


def add_up(parts: Iterable[Sums]) -> Sums:
    sums: Sums = {}
    for part in parts:
        for name, value in part.items():
            sums[name] = sums[name] + value if name in sums else value
    return sums

"""The few operations that the algorithms need of a collection of blocks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, TypeVar

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
R = TypeVar("R")


class Blocks(Protocol[T_co]):
    def total(self, function: Callable[[T_co], R]) -> R:
        """Return the function's results over the blocks, summed by `add_up`."""

    def gather(self, function: Callable[[T_co], R]) -> list[R]:
        """Return one small result per block, in the blocks' order."""

    def map(self, function: Callable[[T_co], R]) -> "Blocks[R]":
        """Return new blocks, which may be computed afresh at each use."""

    def kept(self) -> "Blocks[T_co]":
        """Return the same blocks, stored until they are released."""

    def release(self) -> None: ...


@dataclass(frozen=True)
class LocalBlocks(Blocks[T]):
    items: list[T]

    def total(self, function: Callable[[T], R]) -> R:
        return add_up(map(function, self.items))

    def gather(self, function: Callable[[T], R]) -> list[R]:
        return [function(item) for item in self.items]

    def map(self, function: Callable[[T], R]) -> Blocks[R]:
        return LocalBlocks(self.gather(function))

    def kept(self) -> Blocks[T]:
        return self

    def release(self) -> None:
        """Garbage collection frees local blocks."""


def _added(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(_added, first, second))
    return first + second


def add_up(parts: Iterable[R]) -> R:
    """Return the sum. Tuples add field by field, lists are joined, and None adds nothing."""
    return reduce(_added, parts)

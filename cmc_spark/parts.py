"""Fitted parts that write and read themselves as JSON values. docs/internals.md describes them."""

import math
from dataclasses import asdict
from typing import Any, ClassVar, Self

import numpy as np


class Part:
    """A dataclass of a few numbers that plays one role in a predictor, such as its scale.

    A direct subclass is a role. Each of its own subclasses names its `kind`. That name and the
    dataclass's fields are part of the saved format.
    """

    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, Any]]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if Part in cls.__bases__:
            cls._kinds = {}
        if kind:
            cls.kind, cls._kinds[kind] = kind, cls

    def saved(self: Any) -> dict:
        """Return the kind and the numbers. JSON has no infinity, so null stands for it."""
        numbers = {
            name: None if value == math.inf else value for name, value in asdict(self).items()
        }
        return {"kind": self.kind} | numbers

    @classmethod
    def restored(cls, saved: dict) -> Self:
        numbers = {name: math.inf if value is None else value for name, value in saved.items()}
        return cls._kinds[saved["kind"]](
            **{k: value for k, value in numbers.items() if k != "kind"}
        )


def as_lists(part: Any) -> dict:
    """Return a dataclass's fields, with each array as a list."""
    return {
        k: value.tolist() if isinstance(value, np.ndarray) else value
        for k, value in vars(part).items()
    }


def as_arrays(saved: dict) -> dict:
    return {k: np.array(value) if isinstance(value, list) else value for k, value in saved.items()}

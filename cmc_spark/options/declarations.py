"""Declaring an option once, so that it serves as an argument, a flag and a config key."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from numbers import Real
from typing import Any

from cmc_spark.errors import CHOICES, InputError


@dataclass(frozen=True)
class Option:
    kind: type
    doc: str
    choices: tuple[str, ...] = ()
    rule: str = ""
    holds: Callable[[Any], bool] = lambda _: True
    many: bool = False
    word: str | None = None  # may stand in place of the numbers

    def convert(self, name: str, value: Any) -> Any:
        """Return the value in its declared type, or an error that says what is allowed."""
        alone = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
        if isinstance(alone, str) and alone.lower() == self.word:
            return self.word
        try:
            if self.many:
                is_list = isinstance(value, Iterable) and not isinstance(value, str)
                converted = tuple(
                    self._scalar(element) for element in (value if is_list else [value])
                )
            else:
                converted = self._scalar(value)
        except TypeError:
            raise self._refusal(name, value) from None
        if (self.choices and converted not in self.choices) or not self.holds(converted):
            raise self._refusal(name, value)
        return converted

    def _scalar(self, value: Any) -> Any:
        if self.kind in (str, bool):
            valid = isinstance(value, self.kind)
        else:
            valid = isinstance(value, Real) and not isinstance(value, bool)
            valid = valid and math.isfinite(value) and self.kind(value) == value
        if not valid:
            raise TypeError
        return self.kind(value)

    def _refusal(self, name: str, value: Any) -> InputError:
        plain = {str: "text", bool: "true or false", int: "a whole number", float: "a number"}
        listed = f"one of {', '.join(self.choices)}" if self.choices else plain[self.kind]
        return InputError(f"{flag(name)} must be {self.rule or listed}; got {value!r}.")


def option(default: Any, kind: type, doc: str, **details: Any) -> Any:
    return field(default=default, metadata={"option": Option(kind, doc, **details)})


def choice(doc: str, *choices: str, is_unset: bool = False) -> Any:
    """Return an option with named values. The first is the default, unless it starts unset."""
    CHOICES.update(choices)
    return option(None if is_unset else choices[0], str, doc, choices=choices)


def between(low: float, high: float) -> Mapping[str, Any]:
    whole = isinstance(low, int) and isinstance(high, int)
    rule = f"a whole number from {low:,} to {high:,}" if whole else f"from {low:g} to {high:g}"
    return {"rule": rule, "holds": lambda value: low <= value <= high}


def no_less_than(low: float) -> Mapping[str, Any]:
    return {"rule": f"at least {low:g}", "holds": lambda value: value >= low}


POSITIVE: Mapping[str, Any] = {"rule": "above 0", "holds": lambda value: value > 0}


def option_of(declared: Field) -> Option:
    return declared.metadata["option"]


def convert_fields(instance: Any) -> None:
    """Check and normalise every option of a frozen dataclass."""
    for declared in fields(instance):
        value = getattr(instance, declared.name)
        if value is not None or declared.default is not None:
            converted = option_of(declared).convert(declared.name, value)
            object.__setattr__(instance, declared.name, converted)


def camel_case(name: str) -> str:
    first, *rest = name.split("_")
    return first + "".join(word.title() for word in rest)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")

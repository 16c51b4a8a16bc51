"""The errors that users can act on."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad data or settings. The message names the cause and the remedy.

    Examples
    --------
    >>> from cmc_spark import InputError, complete
    >>> try:
    ...     complete([1.0, 2.0])
    ... except InputError as error:
    ...     print(error)
    The matrix must have two dimensions; its shape is (2,).
    """


class GateError(Exception):
    """A quality gate failed, so no intervals were published."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to a mistyped one, or nothing."""
    by_lower_case = {option.lower(): option for option in known}
    nearest = get_close_matches(name.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def first_line(error: Exception) -> str:
    """Return the first line of what Spark said, without Py4J's preamble."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[1 if hasattr(error, "java_exception") and lines[1:] else 0].strip(": ")

"""The errors that users can act on."""

import re
from collections.abc import Iterable
from contextvars import ContextVar
from difflib import get_close_matches

# The command line sets this. Messages are written with its flags, and reworded for Python callers.
IS_COMMAND_LINE = ContextVar("is_command_line", default=False)
# The named values of all options, which `choice` enters here.
CHOICES: set[str] = set()
_PARAMETER_OF = {"top-k": "numItems", "probability-expr": "probabilities", "pairs": "transform"}
# Quoted text is the user's own, and stays as it is.
_FLAG = re.compile(
    r"""(?<!\w)'[^']*'|"[^"]*"|(?<![\w-])--([a-z][a-z-]*)"""
    r"(?: ([a-z][a-z-]*|-?\d+(?:\.\d+)?(?: -?\d+(?:\.\d+)?)*|LO HI(?: N)?))?"
)


def either(on_command_line: str, in_python: str) -> str:
    return on_command_line if IS_COMMAND_LINE.get() else in_python


def _as_parameter(found: re.Match) -> str:
    flag, value = found.groups()
    if flag is None:
        return found[0]
    name = _PARAMETER_OF.get(flag) or re.sub("-(.)", lambda letter: letter[1].upper(), flag)
    if value in CHOICES:
        return f"{name}={value!r}"
    if value is None or value[0].islower():
        return f"{name} {value or ''}".strip()
    return f"{name}=[{value.replace(' ', ', ')}]" if " " in value else f"{name}={value}"


def in_callers_words(message: str) -> str:
    """Reword flags such as `--solver native` as `solver='native'`, unless a command is running."""
    return either(message, _FLAG.sub(_as_parameter, message))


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

    def __init__(self, message: str = "") -> None:
        super().__init__(in_callers_words(message))


class EmptyInputError(InputError):
    """The input has no rating."""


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

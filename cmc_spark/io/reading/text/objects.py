"""JSON that Spark's reader does not take: arrays, other encodings, comments, Python's literals."""

import ast
import json
import re
from collections.abc import Iterator
from contextlib import suppress

COMMENT = r"^\s*(#|//)"
NOT_AN_OBJECT = "something other than one whole JSON object"
_BETWEEN = re.compile(r"\s*,?\s*")


def parse_object(line: str) -> dict:
    """Return the object on a line, or an empty one."""
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            if isinstance(found := parse(line.strip()), dict):
                return found
    return {}


def _as_text(value: object) -> str:
    if value is None or isinstance(value, str):
        return (value or "").strip()
    return json.dumps(value, default=str)


def object_fields(line: str, names: list[str]) -> list[str] | None:
    """Return the named values as text, or None for a line that has none and is no comment."""
    if not line.strip() or re.match(COMMENT, line):
        return []
    values = [*map(parse_object(line).get, names)]
    return None if all(value is None for value in values) else [*map(_as_text, values)]


def array_elements(text: str) -> Iterator[str]:
    """Return the text of each element.

    Whatever is left over comes last, for the parser to refuse.
    """
    decoder, position = json.JSONDecoder(), text.find("[") + 1
    while between := _BETWEEN.match(text, position):
        try:
            position = decoder.raw_decode(text, between.end())[1]
        except ValueError:
            if (rest := text[between.end() :].strip()) != "]":
                yield rest[:1_000] or "(the array is never closed)"
            return
        yield text[between.end() : position]

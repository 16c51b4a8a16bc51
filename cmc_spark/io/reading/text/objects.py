"""JSON that Spark's reader does not take: arrays, other encodings, comments, Python's literals."""

import ast
import json
import re
from collections.abc import Iterator

from cmc_spark.io.reading.text.fields import FieldError

COMMENT = r"^\s*(#|//)"
NOT_AN_OBJECT = "something other than one whole JSON object"
_BETWEEN = re.compile(r"\s*,?\s*")


def parse_object(line: str) -> dict:
    for parse in (json.loads, ast.literal_eval):
        try:
            if isinstance(found := parse(line.strip()), dict):
                return found
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            continue
    raise FieldError(NOT_AN_OBJECT)


def object_fields(line: str, names: list[str]) -> list[str]:
    """Return the named values as text."""
    if not line.strip() or re.match(COMMENT, line):
        return []
    values = [*map(parse_object(line).get, names)]
    if all(value is None for value in values):
        raise FieldError(NOT_AN_OBJECT)
    return [
        "" if value is None else value if isinstance(value, str) else json.dumps(value, default=str)
        for value in values
    ]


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

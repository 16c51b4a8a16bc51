"""How a text file is laid out: all that its parser needs to know."""

from dataclasses import dataclass

from cmc_spark.io.reading.names import SKIPPED
from cmc_spark.io.reading.text.fields import Splitter


@dataclass(frozen=True)
class Dialect:
    encoding: str
    splitter: Splitter
    names: list[str]  # of the fields on a line
    title_lines: int = 0  # that are not blank
    header: list[str] | None = None  # as written, which every file must repeat
    lines_below_header: int = 0
    # "long", "wide" or "matrix" as in --layout; "blocks" under "item:" lines; "json" objects.
    layout: str = "long"
    skipped_columns: int = 0
    numbers: tuple[int, ...] = ()  # positions of the columns that hold numbers
    ids: tuple[int, ...] = ()
    decimal: str = "auto"  # "auto" is a point without grouping
    # The quotings that the sample leaves possible, to try if a later line is malformed.
    other_quotes: tuple[str, ...] = ()
    is_quoting_guessed: bool = False
    is_array: bool = False  # of JSON objects

    @property
    def value_columns(self) -> list[int]:
        """Return the positions of a matrix's columns that hold its cells."""
        first = self.skipped_columns + (self.layout == "wide")
        return [n for n, name in enumerate(self.names) if n >= first and name != SKIPPED]

    @property
    def is_matrix(self) -> bool:
        return self.layout in ("wide", "matrix")

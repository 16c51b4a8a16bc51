"""The flags that settle what a file leaves ambiguous."""

import codecs
from dataclasses import dataclass

from cmc_spark.errors import InputError
from cmc_spark.options.declarations import between, choice, convert_fields, option

DELIMITER_NAMES = {
    "comma": ",",
    "tab": "\t",
    "\\t": "\t",
    "semicolon": ";",
    "pipe": "|",
    "ctrl-a": "\x01",
    "space": " ",
    "spaces": " ",
}


def _is_encoding(name: str) -> bool:
    try:
        return bool("a".encode(name)) and bool(codecs.lookup(name))
    except (LookupError, UnicodeError):
        return False


@dataclass(frozen=True)
class ReadOptions:
    input_format: str = choice(
        "format of the main file", "auto", "csv", "parquet", "orc", "json", "matrix-market"
    )
    layout: str = choice(
        "a line per rating, a matrix with row labels, or one without", "long", "wide", "matrix"
    )
    columns: tuple[str, ...] | None = option(
        None, str, "names of the columns in order, with - for one to skip", many=True, holds=all
    )
    skip_columns: int = option(0, int, "leading columns to drop", **between(0, 1_000))
    drop_columns: tuple[str, ...] = option((), str, "columns to leave out, by name", many=True)
    skip_rows: int = option(
        0, int, "rows under the header to pass over, such as units", **between(0, 1_000)
    )
    quotes: str = choice("how fields are quoted", "auto", "rfc4180", "backslash", "none")
    delimiter: str | None = option(
        None,
        str,
        "comma, tab, semicolon, pipe, spaces or the characters themselves; unset: detected",
        rule="one or more characters other than quotes and line breaks",
        holds=lambda text: bool(text) and not set(text) & set('"\r\n'),
    )
    header: str = choice("whether a line names the columns", "auto", "yes", "no")
    skip_lines: int | None = option(
        None, int, "title lines to pass over, blank ones aside", **between(0, 1_000)
    )
    encoding: str | None = option(
        None,
        str,
        "encoding of text files; unset: UTF-8 or UTF-16",
        rule="a text encoding such as utf-8 or windows-1252",
        holds=_is_encoding,
    )
    decimal: str = choice("decimal mark of text files", "auto", "point", "comma")

    def __post_init__(self) -> None:
        convert_fields(self)
        if self.columns and self.layout != "long":
            raise InputError(f"--columns is for a line per rating, not for --layout {self.layout}.")
        if self.columns and len(self.columns) == 1:
            object.__setattr__(self, "columns", tuple(self.columns[0].replace(",", " ").split()))

    def for_other_files(self) -> "ReadOptions":
        """Return what carries over from the main file: skipping lines elsewhere would lose rows."""
        return ReadOptions(encoding=self.encoding, decimal=self.decimal)

"""Finding the wanted columns under the names that people give them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cmc_spark.errors import InputError
from cmc_spark.local.checks import find_column
from cmc_spark.options.declarations import flag

SKIPPED = "-"
MATRIX_HINT = (
    "For a matrix, use --layout wide if its rows have labels and --layout matrix if not. "
    "--skip-columns drops leading columns, and --missing-values names a value that means unrated."
)
_ID_STEMS = {
    "user_col": "user u customer cust reviewer member visitor client profile account",
    "item_col": "item i movie film product book song track article game anime business recipe",
}
_OTHER_NAMES = {
    "user_col": "username",
    "item_col": "asin isbn sku",
    "rating_col": "rating ratings score stars value overall bookrating starrating userrating",
    "timestamp_col": "timestamp time date datetime ts createdat ratedat unixreviewtime",
}
USUAL = {
    role: {stem + end for stem in _ID_STEMS.get(role, "").split() for end in ("", "id")}
    | set(names.split())
    for role, names in _OTHER_NAMES.items()
}


def plain(name: str) -> str:
    """Return a name without its case, spaces and punctuation, or the type that RecBole appends."""
    return "".join(filter(str.isalnum, re.sub(r":(token|float)(_seq)?$", "", name.casefold())))


def without_dropped(names: Sequence[str], dropped: Sequence[str], what: str) -> list[str]:
    """Return a table's names, with SKIPPED for those of --drop-columns."""
    gone = {find_column(list(names), name, what=what) for name in dropped}
    return [SKIPPED if name in gone else name for name in names]


@dataclass(frozen=True)
class Wanted:
    """The columns that a table must have, by role, in the order of a file without a header."""

    names: dict[str, str]
    exact: frozenset[str] = frozenset()  # roles for which no usual name may stand in
    numbers: tuple[str, ...] = ()  # roles, or names of optional columns, that hold numbers
    is_for_fitting: bool = False
    optional: tuple[str, ...] = ()  # roles that a table may lack

    def besides(self, keys: Sequence[str]) -> "Wanted":
        """Return what the files must hold, where they lie in folders such as key=value."""
        filled = [
            role for role in self.names if role != "timestamp_col" and self.candidates(role, keys)
        ]
        names = {role: name for role, name in self.names.items() if role not in filled}
        return replace(self, names=names) if names and filled else self

    def candidates(self, role: str, columns: Sequence[str]) -> list[str]:
        name = self.names[role]
        usual = set() if role in self.exact else USUAL.get(role, set())
        return (
            [column for column in columns if column == name]
            or [column for column in columns if plain(name) and plain(column) == plain(name)]
            or [column for column in columns if plain(column) in usual]
        )

    def count_in(self, columns: Sequence[str]) -> int:
        return sum(bool(self.candidates(role, columns)) for role in self.names)

    def find(self, columns: Sequence[str], what: str) -> dict[str, str]:
        """Return the table's own name for each role that it has."""
        found = {}
        for role in self.names:
            matches = self.candidates(role, columns)
            if len(matches) > 1:
                remedy = f"Choose with {flag(role)}." if role.endswith("_col") else "Rename one."
                raise InputError(
                    f"{what} has several columns that could hold the {role.removesuffix('_col')}: "
                    f"{', '.join(map(repr, matches[:5]))}. {remedy}"
                )
            if matches:
                found[role] = matches[0]
        return found

    def number_columns(self, columns: Sequence[str], what: str) -> list[str]:
        found = self.find(columns, what)
        listed = [found[role] for role in self.numbers if role in found]
        return listed + [
            column for column in columns if column.lower() in self.numbers and column not in listed
        ]

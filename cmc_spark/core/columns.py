"""Finding a caller's column by its name, in any kind of table."""

from cmc_spark.core.declarations import flag
from cmc_spark.errors import InputError, either, suggestion

BAD_ID = "null, empty, a fraction, or a float too large to be exact"
BAD_ID_REMEDY = "Fill in or remove those rows. Keep long ids as text or integers."


def find_column(
    columns: list[str], name: str, option: str | None = None, what: str = "The input"
) -> str:
    matches = [column for column in columns if column.lower() == name.lower()]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{what} has {len(matches)} columns named {name!r}. Rename all but one.")
    listed = ", ".join(f"{column!r:.60}" for column in columns[:20])
    remedy = f" Name the right one with {flag(option)}." if option else ""
    raise InputError(
        f"{what} has no column {name!r}; its columns are {listed}."
        f"{suggestion(name, columns)}{remedy}"
    )


def id_type_error(name: str, kind: str) -> InputError:
    return InputError(
        f"Column {name!r} has type {kind}, but ids must be integers, text or times. "
        + either("Choose another column, or save it as one of these.", "Cast it to one of these.")
    )

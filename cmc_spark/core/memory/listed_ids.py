"""Ids that a Python caller lists, in whatever container and type."""

from collections.abc import Iterable
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa

from cmc_spark.errors import InputError


def _field(names: list, name: str, side: str) -> int:
    """Return the position of the ids among a table's or a Row's fields."""
    found = [
        n for n, one in enumerate(names) if len(names) == 1 or str(one).lower() == name.lower()
    ]
    if len(found) != 1:
        raise InputError(
            f"The list of {side}s has the fields {names[:20]}, and not one named {name!r}. Give "
            "the ids alone."
        )
    return found[0]


def _plain(one: Any, name: str, side: str) -> Any:
    if isinstance(one, dict):
        one = list(one.values())[_field(list(one), name, side)]
    elif isinstance(one, tuple | list | np.ndarray):
        names = getattr(one, "__fields__", None) or getattr(one, "_fields", range(len(one)))
        one = one[_field(list(names), name, side)]
    if isinstance(one, np.datetime64):
        one = pd.Timestamp(one)
    if pd.isna(one):
        return None
    return one.item() if isinstance(one, np.generic) else str(one) if isinstance(one, UUID) else one


def id_table(ids: Any, name: str, side: str) -> pa.Table:
    """Return the ids in a type of their own, so that they are read as a DataFrame's would be."""
    if isinstance(ids, pd.DataFrame):
        ids = ids.iloc[:, _field(list(ids.columns), name, side)]
    is_one = isinstance(ids, str | bytes) or not isinstance(ids, Iterable)
    listed = [_plain(one, name, side) for one in ([ids] if is_one else ids)]
    if len({type(one) for one in listed}) != 1 or listed[0] is None:
        # Of mixed types, each is its own text, and a whole float an integer's.
        whole = (int(one) if isinstance(one, float) and one.is_integer() else one for one in listed)
        return pa.table(
            {"id": pa.array([one if one is None else str(one) for one in whole], pa.string())}
        )
    try:
        return pa.table({"id": listed})
    except (OverflowError, pa.ArrowInvalid):
        return pa.table({"id": list(map(str, listed))})


def pair_table(listed: Any, names: tuple[str, str]) -> pa.Table | None:
    """Return pairs of a user and an item under these names, or None where single ids are listed."""
    wanted = [name.lower() for name in names]
    if isinstance(listed, pd.DataFrame):
        is_pairs = set(wanted) <= {str(name).lower() for name in listed.columns}
        columns = [listed, listed]
    else:
        first = listed[0] if isinstance(listed, list) and listed else None
        fields = (
            list(first)
            if isinstance(first, dict)
            else getattr(first, "__fields__", None) or getattr(first, "_fields", None)
        )
        if fields:
            is_pairs, columns = (
                set(wanted) <= {str(one).lower() for one in fields},
                [listed, listed],
            )
        else:
            is_pairs = isinstance(first, tuple | list | np.ndarray) and all(
                np.size(one) == 2 for one in listed
            )
            columns = [[one[n] for one in listed] for n in range(2 * is_pairs)]
    if not is_pairs:
        return None
    sides = zip(columns, names, ("user", "item"), strict=True)
    return pa.table([id_table(*one)["id"] for one in sides], names)


def as_listed(ids: Any) -> Any:
    """Return a container of ids that can be read twice."""
    is_container = isinstance(ids, Iterable) and not isinstance(ids, str | bytes | pd.DataFrame)
    return list(ids) if is_container else ids

"""Ids and numbers from pandas, read by the rules by which Spark's columns are."""

from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.core.columns import BAD_ID, BAD_ID_REMEDY, find_column, id_type_error
from cmc_spark.core.listing.request import Rules, TopKRequest
from cmc_spark.core.matrix.arrow import whole
from cmc_spark.core.matrix.census import MAX_MAGNITUDE
from cmc_spark.core.matrix.records import Array
from cmc_spark.core.memory.listed_ids import as_listed, id_table, pair_table
from cmc_spark.core.plan import Kind
from cmc_spark.core.settings import Settings
from cmc_spark.errors import InputError, counted


def _binary_id(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return str(UUID(bytes=value)) if len(value) == 16 else value.hex()


def _id_values(ids: pa.Array, name: str) -> pa.Array:
    """Return the ids in the type that a model keeps; null where there is none."""
    kind, types = ids.type, pa.types
    if types.is_dictionary(kind):
        return _id_values(ids.dictionary_decode(), name)
    if types.is_integer(kind) or types.is_date(kind) or (types.is_decimal(kind) and not kind.scale):
        return ids
    if types.is_floating(kind) or types.is_decimal(kind):
        numbers = ids.cast(pa.float64()).to_numpy(zero_copy_only=False)
        is_exact = (np.trunc(numbers) == numbers) & (np.abs(numbers) <= 2**53)
        return pa.array(np.where(is_exact, numbers, 0).astype(np.int64), mask=~is_exact)
    if types.is_timestamp(kind):
        # A time at midnight is the same id as its date.
        ids = pc.local_timestamp(ids) if kind.tz else ids
        text = ids.cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return pc.replace_substring_regex(text, r"( 00:00:00)?\.0+$|(\.\d*[1-9])0+$", r"\2")
    if types.is_binary(kind):
        ids = pa.array([(one and _binary_id(one)) or None for one in ids.to_pylist()], pa.string())
    elif not (types.is_string(kind) or types.is_large_string(kind) or types.is_null(kind)):
        raise id_type_error(name, str(kind))
    ids = ids.cast(pa.string())
    return pc.if_else(pc.equal(ids, ""), None, ids)


def _complete(ids: pa.Array, name: str, what: str) -> pa.Array:
    if ids.null_count:
        rows = counted(ids.null_count, "row")
        raise InputError(
            f"{what} has {rows} with an id in {name!r} that is {BAD_ID}. {BAD_ID_REMEDY}"
        )
    return ids


def names_of(frame: Any) -> list[str]:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The input must be a pandas DataFrame, not {type(frame).__name__}.")
    return [str(name) for name in frame.columns]


def column(frame: pd.DataFrame, name: str, option: str | None = None) -> pd.Series:
    names = names_of(frame)
    return frame[frame.columns[names.index(find_column(names, name, option))]]


def id_column(frame: pd.DataFrame, side: str, settings: Settings) -> pa.Array:
    name = getattr(settings, f"{side}_col")
    values = column(frame, name, f"{side}_col")
    try:
        ids = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        ids = id_table(values, name, side)["id"]
    is_uuid = isinstance(ids.type, pa.BaseExtensionType)
    return _id_values(whole(id_table(values, name, side)["id"] if is_uuid else ids), name)


def numbers(frame: pd.DataFrame, name: str, option: str | None = None) -> Array:
    values = column(frame, name, option)
    try:
        return values.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Column {name!r} must hold numbers: {error}. Correct or remove those rows."
        ) from None


def refuse_rows(is_bad: Array, problem: str, remedy: str) -> None:
    if is_bad.any():
        rows = counted(int(is_bad.sum()), "row")
        raise InputError(
            f"The input has {rows} with {problem}, such as row {is_bad.argmax()}. {remedy}"
        )


def listed_ids(listed: Any, side: str, settings: Settings) -> pa.Array | None:
    if listed is None:
        return None
    name = getattr(settings, f"{side}_col")
    ids = _id_values(whole(id_table(listed, name, side)["id"]), name)
    return _complete(ids, name, f"The list of {side}s").unique()


def rules_of(request: TopKRequest, settings: Settings) -> Rules[pa.Table]:
    def ids_or_pairs(listed: Any) -> tuple[pa.Table | None, pa.Table | None]:
        listed, names = as_listed(listed), (settings.user_col, settings.item_col)
        if (pairs := pair_table(listed, names)) is None:
            ids = listed_ids(listed, request.candidate_side, settings)
            return None if ids is None else pa.table({"id": ids}), None
        sides = [
            _complete(_id_values(whole(pairs[one]), one), one, "The list of pairs") for one in names
        ]
        return None, pa.table(sides, ["user", "item"])

    return Rules(*ids_or_pairs(request.candidates), *ids_or_pairs(request.exclude))


def _times(frame: pd.DataFrame, settings: Settings) -> Array:
    values = column(frame, settings.timestamp_col, "timestamp_col")
    if values.dtype.kind == "M":
        return values.rank(method="dense").fillna(0).to_numpy()
    return np.nan_to_num(numbers(frame, settings.timestamp_col))


def rating_table(frame: pd.DataFrame, settings: Settings) -> tuple[pa.Table, int]:
    """Return the checked ratings as the core takes them, and the number of empty ones."""
    has_value = settings.rating_col.lower() in map(str.lower, names_of(frame))
    value = np.ones(len(frame))
    if has_value or settings.plan.has_ratings:
        value = numbers(frame, settings.rating_col, "rating_col")
    is_rated = ~np.isnan(value) & ~np.isin(value, settings.unrated_values)
    low, high = settings.declared_range or (-MAX_MAGNITUDE, MAX_MAGNITUDE)
    remedy = "Correct or remove those rows."
    refuse_rows(
        is_rated & ((value < low) | (value > high)), f"a rating outside {low:g} to {high:g}", remedy
    )
    if settings.plan.is_any(Kind.COUNTS):
        refuse_rows(
            is_rated & ((value < 0) | (value % 1 != 0)), "a rating that is no count", remedy
        )
    if not is_rated.any():
        raise InputError("The input is empty: it has no rating. Give at least one.")
    columns: dict[str, Any] = {"value": value}
    for side in ("user", "item"):
        columns[side] = _complete(
            id_column(frame, side, settings), getattr(settings, f"{side}_col"), "The input"
        )
    if settings.weight_col:
        columns["weight"] = weight = numbers(frame, settings.weight_col, "weight_col")
        refuse_rows(
            is_rated & ~(np.isfinite(weight) & (weight > 0)),
            "a weight that is not positive",
            remedy,
        )
    if settings.duplicates == "latest":
        columns["time"] = _times(frame, settings)
    return pa.table(columns).filter(is_rated), int((~is_rated).sum())

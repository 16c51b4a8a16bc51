"""The one form in which a model keeps ids, whatever their type. Two ids match by their text."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.errors import InputError, either
from cmc_spark.matrix.arrow import to_numpy, whole

BAD_ID = "null, empty, a fraction, or a float too large to be exact"
BAD_ID_REMEDY = "Fill in or remove those rows. Keep long ids as text or integers."
DATE = r"\d{4}-\d\d-\d\d"
# A text id at midnight. Its group is how the time of day is written, and empty for a bare date.
MIDNIGHT = rf"^{DATE}((?:[ T]00:00(?::00)?)?)$"


@dataclass(frozen=True)
class Spelling:
    """How a model writes the ids of one side that are times."""

    zone: str | None = None  # on whose clock instants are read; None: each one's own
    midnight: str | None = None  # what follows the date, such as " 00:00:00"; None: text is literal

    @property
    def rewrites(self) -> list[tuple[str, str]]:
        """Return the patterns and replacements that bring a time's text into this spelling."""
        if not self.midnight:
            return [
                (rf"^({DATE})[ T]00:00(:00)?$", r"\1"),
                (rf"^({DATE})[ T](\d\d:\d\d)$", r"\1 \2:00"),
                (rf"^({DATE})T(\d\d:\d\d:\d\d)$", r"\1 \2"),
            ]
        separator, seconds = self.midnight[0], self.midnight[6:]
        return [
            (rf"^({DATE})$", r"\1" + self.midnight),
            (rf"^({DATE})[ T](\d\d:\d\d)(:00)?$", rf"\1{separator}\2{seconds}"),
            (rf"^({DATE})[ T](\d\d:\d\d:\d\d)$", rf"\1{separator}\2"),
        ]

    def shows(self, seconds: np.ndarray) -> np.ndarray:
        """Tell which times its clock shows, as it does not the hour that spring skips."""
        clock = pd.to_datetime(seconds, unit="s")
        if (seconds % 86_400 == 0).all() or self.zone is None:
            return np.ones(len(seconds), bool)
        return ~clock.tz_localize(_pandas_zone(self.zone), np.ones(len(clock), bool), "NaT").isna()

    def of(self, texts: pa.Array) -> pa.Array:
        for pattern, replacement in self.rewrites:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
        return texts


Spellings = dict[str, Spelling]  # by side


def id_type_error(name: str, kind: str) -> InputError:
    return InputError(
        f"Column {name!r} has type {kind}, but ids must be integers, text or times. "
        + either("Choose another column, or save it as one of these.", "Cast it to one of these.")
    )


def _bytes_text(value: bytes) -> str:
    """Return the printable text that the bytes spell, or else their UUID or hexadecimal form."""
    with suppress(UnicodeDecodeError):
        if not re.search(r"[\x00-\x1f]", text := value.decode()):
            return text
    return str(UUID(bytes=value)) if len(value) == 16 else value.hex()


def _pandas_zone(zone: str) -> str:
    """Java writes a fixed offset as GMT+08:00, which pandas reads with the sign reversed."""
    return re.sub("^Z$|^GMT(?=[+-]|$)", "UTC", zone)


def _on_clock(instants: pd.DatetimeIndex, zone: str | None) -> tuple[pd.DatetimeIndex, pa.Array]:
    """Return what a zone's clock shows, and the offset of each time that it shows a second time."""
    try:
        zoned = instants.tz_convert(_pandas_zone(zone) if zone else instants.tz)
    except (KeyError, ValueError):
        raise InputError(
            f"The time zone {zone!r} is unknown here. Set spark.sql.session.timeZone to a name "
            "such as America/New_York."
        ) from None
    clock = zoned.tz_localize(None)
    is_repeat = clock.tz_localize(zoned.tz, ambiguous=np.ones(len(clock), bool)) != zoned
    offsets = np.full(len(clock), "", object)
    offsets[is_repeat] = zoned[is_repeat].strftime("%z")
    return clock, pa.array(offsets, pa.string())


def _time_text(times: pa.Array, spelling: Spelling) -> pa.Array:
    encoded = times.dictionary_encode()
    clock, offsets = pd.DatetimeIndex(encoded.dictionary.to_pandas()), ""
    if clock.tz is not None:
        clock, offsets = _on_clock(clock, spelling.zone)
    text = pa.array(clock).cast(pa.timestamp("us"), safe=False).cast(pa.string())
    text = pc.replace_substring_regex(text, r"\.0+$|(\.\d*[1-9])0+$", r"\1")
    return spelling.of(pc.binary_join_element_wise(text, offsets, "")).take(encoded.indices)


def canonical_ids(ids: pa.Array, name: str, spelling: Spelling) -> pa.Array:
    """Return the ids as a model keeps them: integers, dates or text, and null for no id."""
    kind, types = ids.type, pa.types
    if types.is_dictionary(kind):
        return canonical_ids(ids.dictionary_decode(), name, spelling)
    if types.is_integer(kind) or (types.is_decimal(kind) and not kind.scale):
        return ids
    if types.is_floating(kind) or types.is_decimal(kind):
        # pandas turns integers into floats, which are exact up to 2^53.
        numbers = to_numpy(ids.cast(pa.float64()))
        is_exact = (np.trunc(numbers) == numbers) & (np.abs(numbers) <= 2**53)
        return pa.array(np.where(is_exact, numbers, 0).astype(np.int64), mask=~is_exact)
    if types.is_timestamp(kind):
        return _time_text(ids, spelling)
    if types.is_date(kind) and not spelling.midnight:
        return ids
    if types.is_binary(kind) or types.is_large_binary(kind):
        ids = pa.array(
            [_bytes_text(value) if value else None for value in ids.to_pylist()], pa.string()
        )
    elif not any(
        test(kind)
        for test in (types.is_string, types.is_large_string, types.is_null, types.is_date)
    ):
        raise id_type_error(name, str(kind))
    text = ids.cast(pa.string())
    text = text if spelling.midnight is None else spelling.of(text)
    return pc.if_else(pc.equal(text, ""), None, text)


def in_type(ids: pa.Array, kind: pa.DataType) -> pa.Array:
    """Return the ids in this type if that changes none, and otherwise as text."""
    if ids.type == kind:
        return ids
    text = ids.cast(pa.string())
    with suppress(pa.ArrowException):
        if (converted := text.cast(kind)).cast(pa.string()).equals(text):
            return converted
    return text


def _of_one_type(values: list, name: str, spelling: Spelling) -> pa.Array:
    try:
        ids = pa.array(values)
    except (OverflowError, pa.ArrowInvalid):
        ids = pa.array(list(map(str, values)))
    return canonical_ids(ids, name, spelling)


def _python_value(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if pd.isna(value):
        return None
    if isinstance(value, UUID):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def ids_of_values(values: Iterable, name: str, spelling: Spelling) -> pa.Array:
    """Return the canonical ids of a pandas column, or of Python values whose types may differ."""
    if isinstance(values, pd.Series) and values.dtype != object:
        return canonical_ids(whole(pa.array(values, from_pandas=True)), name, spelling)
    if isinstance(values, pd.Series) and pd.api.types.infer_dtype(values) == "string":
        return canonical_ids(whole(pa.array(values, pa.string(), from_pandas=True)), name, spelling)
    listed, by_type = [*map(_python_value, values)], dict[tuple, list[int]]()
    for position, value in enumerate(listed):
        by_type.setdefault((type(value), getattr(value, "tzinfo", None)), []).append(position)
    parts = [
        _of_one_type([listed[at] for at in group], name, spelling) for group in by_type.values()
    ]
    if len(parts) == 1:
        return parts[0]
    texts = pa.chunked_array([part.cast(pa.string()) for part in parts], pa.string())
    return whole(texts).take(np.argsort([at for group in by_type.values() for at in group]))

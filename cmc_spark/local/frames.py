"""A Python caller's ids and ratings, from pandas or any container, as checked Arrow tables."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cmc_spark.conformal.timeline import Timeline
from cmc_spark.errors import InputError, counted
from cmc_spark.local import checks, times
from cmc_spark.local.checks import MISSING_WORDS, Check, find_column
from cmc_spark.local.ids import Spellings, ids_of_values
from cmc_spark.local.updating.store import GivenRatings
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.records import SIDES, Array, Given
from cmc_spark.options.settings import Settings

logger = logging.getLogger("cmc_spark")


def as_frame(table: pa.Table) -> pd.DataFrame:
    columns = dict(zip(table.column_names, map(to_numpy, table.columns), strict=True))
    return pd.DataFrame(columns, copy=False)


def names_of(frame: Any) -> list[str]:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The input must be a pandas DataFrame, not {type(frame).__name__}.")
    return [str(name) for name in frame.columns]


def column(frame: pd.DataFrame, name: str, option: str | None = None) -> pd.Series:
    names = names_of(frame)
    return frame[frame.columns[names.index(find_column(names, name, option))]]


def is_missing(values: pd.Series) -> Array:
    if values.dtype.kind != "O":
        return values.isna().to_numpy()
    is_word = values.astype(str).str.strip().str.lower().isin(MISSING_WORDS)
    return (values.isna() | is_word).to_numpy()


def numbers(values: pd.Series) -> Array:
    """Return doubles, and NaN where a value is missing or is no number."""
    if values.dtype.kind in "mMc":
        raise InputError(f"Column {values.name!r} has type {values.dtype}, but must hold numbers.")
    numeric = values if values.dtype.kind != "O" else pd.to_numeric(values, errors="coerce")
    return numeric.to_numpy(float, na_value=np.nan)


def run_checks(frame: pd.DataFrame, what: str, rules: Sequence[Check]) -> None:
    for check in rules:
        if (fails := np.asarray(check.fails)).any():
            row = frame.iloc[[fails.argmax()], :4].astype(object).to_dict("records")[0]
            raise check.refusal(what, int(fails.sum()), row)


def ids_of(frame: pd.DataFrame, side: str, settings: Settings, spellings: Spellings) -> pa.Array:
    name = settings.id_name(side)
    return ids_of_values(column(frame, name, f"{side}_col"), name, spellings[side])


def given_values(cells: pd.DataFrame, names: Sequence[str], settings: Settings) -> Given:
    """Return the predictions, scales and probabilities that must come with the cells."""
    values = {
        name: numbers(column(cells, settings.prediction_col if name == "prediction" else name))
        for name in names
    }
    rules = {"scale": checks.scale_check, "probability": checks.probability_check}
    found = [
        rules[name](np.nan_to_num(values[name], posinf=np.inf)) for name in rules.keys() & values
    ]
    run_checks(cells, "The input", found)
    return Given.of(values)


@dataclass(frozen=True)
class CheckedRatings:
    frame: pd.DataFrame  # without the rows that --missing-ids skips
    table: pa.Table  # of the same rows: user, item, and a value that is NaN where there is none

    @property
    def is_rated(self) -> Array:
        return ~np.isnan(to_numpy(self.table["value"]))


def _label_positions(values: pd.Series, labels: list) -> Array:
    known = values.astype(str) if isinstance(labels[0], str) else numbers(values)
    return np.where(is_missing(values), np.nan, pd.Index(labels).get_indexer(known))


def checked_ratings(
    frame: pd.DataFrame, settings: Settings, spellings: Spellings, labels: list, what: str
) -> CheckedRatings:
    if settings.missing_ids == "skip":
        user, item = (column(frame, settings.id_name(side), f"{side}_col") for side in SIDES)
        if n_skipped := int((lacks_id := is_missing(user) | is_missing(item)).sum()):
            logger.info(
                "%s has %s without an id; they are skipped", what, counted(n_skipped, "row")
            )
            frame = frame[~lacks_id]
    if checks.counts_each_row_once(names_of(frame), settings, what):
        given = pd.Series(1.0, frame.index)
    else:
        given = column(frame, settings.rating_col, "rating_col")
    value, ids = numbers(given), {side: ids_of(frame, side, settings, spellings) for side in SIDES}
    is_text = np.isnan(value) & ~is_missing(given)
    is_unrated = is_unrated_value(value, given.dtype, settings)
    value = np.where(is_unrated, np.nan, _label_positions(given, labels) if labels else value)
    rules = [checks.id_check(ids[side].is_null(), settings.id_name(side), True) for side in SIDES]
    run_checks(frame, what, rules + checks.rating_checks(value, is_text, settings))
    return CheckedRatings(frame, pa.table(ids | {"value": value}))


def learned_ratings(
    frame: pd.DataFrame, settings: Settings, spellings: Spellings, timeline: Timeline | None = None
) -> GivenRatings:
    """Return the checked ratings that an update learns from, with the times that it needs."""
    checked = checked_ratings(frame, settings, spellings, [], "The input")
    frame, table = checked.frame[checked.is_rated], checked.table.filter(checked.is_rated)
    rules, n_future = checks.scale_checks(to_numpy(table["value"]), settings), 0
    if name := settings.weight_col:
        weight = numbers(column(frame, name, "weight_col"))
        rules.append(checks.weight_check(np.nan_to_num(weight, posinf=np.inf), True, name))
        table = table.append_column("weight", pa.array(weight))
    horizon = timeline and timeline.horizon
    if len(table) and (horizon or settings.duplicates == "latest"):
        name = (
            times.horizon_column(names_of(frame), settings) if horizon else settings.timestamp_col
        )
        time = times.read_times(column(frame, name, "timestamp_col"), name)
        run_checks(frame, "The input", [checks.time_check(np.isnan(time), name)])
        if timeline and horizon:
            last = times.last_plausible(time, np.ones(len(time)), horizon, timeline)
            time, n_future = time.clip(max=last), int(np.sum(time > last))
            times.refuse_day_numbers(time.min(), last, name)
            rules += [
                checks.time_check(time < 0, name),
                times.future_check(time, timeline.now or 0, name),
            ]
        table = table.append_column("time", pa.array(time))
    run_checks(frame, "The input", rules)
    return GivenRatings(
        [table] * bool(len(table)), len(table), len(checked.table) - len(table), n_future
    )


def is_unrated_value(value: Array, given_type: Any, settings: Settings) -> Array:
    """Mark the values of --missing-values, in the precision in which the caller had them."""
    return np.isin(value, np.array(settings.unrated_values, "f4" if given_type == "f4" else "f8"))


def _field(names: list, name: str, side: str) -> int:
    """Return the position of the ids among a table's or a Row's fields."""
    found = [
        n for n, own in enumerate(names) if len(names) == 1 or str(own).lower() == name.lower()
    ]
    if len(found) != 1:
        raise InputError(
            f"The list of {side}s has the fields {names[:20]}, and not one named {name!r}. Give "
            "the ids alone."
        )
    return found[0]


def _field_names(record: Any) -> list | None:
    if isinstance(record, dict | pd.DataFrame):
        return list(record)
    return getattr(record, "__fields__", None) or getattr(record, "_fields", None)


def _id_in(record: Any, name: str, side: str) -> Any:
    if not isinstance(record, dict | tuple | list | np.ndarray):
        return record
    position = _field(list(_field_names(record) or range(len(record))), name, side)
    return (list(record.values()) if isinstance(record, dict) else record)[position]


def as_listed(ids: Any) -> Any:
    """Return a container of ids that can be read twice."""
    if ids is None or isinstance(ids, pd.DataFrame):
        return ids
    return list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]


def _id_column(listed: Any, side: str, settings: Settings, spellings: Spellings) -> pa.Array:
    name = settings.id_name(side)
    if isinstance(listed, pd.DataFrame):
        values = listed.iloc[:, _field(list(listed.columns), name, side)]
    else:
        values = [_id_in(record, name, side) for record in listed]
    ids = ids_of_values(values, name, spellings[side])
    if ids.null_count:
        check = checks.id_check(ids.is_null(), name)
        run_checks(pd.DataFrame({name: values}), f"The list of {side}s", [check])
    return ids


def listed_ids(listed: Any, side: str, settings: Settings, spellings: Spellings) -> pa.Array | None:
    """Return the distinct ids in a container of ids, Rows or dicts, or None for None."""
    if listed is None:
        return None
    return _id_column(as_listed(listed), side, settings, spellings).unique()


def are_pairs(names: Sequence, settings: Settings) -> bool:
    found = [str(name).lower() for name in names]
    return all(settings.id_name(side).lower() in found for side in SIDES)


def listed_pairs(listed: Any, settings: Settings, spellings: Spellings) -> pa.Table | None:
    """Return the users and items of a container of pairs, or None where single ids are listed."""
    example = listed if isinstance(listed, pd.DataFrame) else next(iter(listed), None)
    if names := _field_names(example):
        if not are_pairs(names, settings):
            return None
        sides = [listed, listed]
    elif isinstance(example, tuple | list | np.ndarray) and all(
        np.size(pair) == 2 for pair in listed
    ):
        sides = [[pair[n] for pair in listed] for n in range(2)]
    else:
        return None
    return pa.table(
        {
            own: _id_column(ids, own, settings, spellings)
            for own, ids in zip(SIDES, sides, strict=True)
        }
    )


def refuse_unnamed_pairs(
    rows: pd.DataFrame, side: str, settings: Settings, is_query: Callable[[pa.Array], Array]
) -> None:
    """Refuse a table of a side's ids if another column holds the ids that get the lists.

    Its rules would otherwise hold for everyone.
    """
    query = other_side(side)
    for name in rows.columns if len(rows.columns) > 1 else ():
        texts = rows[name].dropna().astype(str).str.removesuffix(".0").unique()
        is_other = str(name).lower() != settings.id_name(side).lower()
        if is_other and len(texts) and is_query(pa.array(list(texts))).mean() >= 0.5:
            raise InputError(
                f"The column {name!r} beside the {side}s holds {query}s. For pairs, name it "
                f"{settings.id_name(query)!r}. For {side}s that concern every {query}, leave it "
                "out."
            )

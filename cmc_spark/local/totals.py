"""The total of each group's missing cells, with pandas grouping them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cmc_spark.conformal.decisions.totals import (
    PRODUCTS,
    UNIT_TERMS,
    Groups,
    OwnErrors,
    RatedGroups,
    Summands,
    Sums,
    TotalCalibration,
    bound_names,
)
from cmc_spark.conformal.evidence import Runs
from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.errors import InputError
from cmc_spark.local.frames import as_frame
from cmc_spark.local.model import LocalModel
from cmc_spark.local.scoring import from_forecasts
from cmc_spark.local.tables import as_given
from cmc_spark.matrix.arrow import to_numpy
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.records import SIDES, Located
from cmc_spark.options.settings import Settings

Key = str | Callable[[pd.DataFrame], pd.Series]
# A group has one user if its least and its greatest position of a user agree.
_ENDS = {f"{end}_{side}": end for side in SIDES for end in ("min", "max")}


def _key(key: Key, ids: pd.DataFrame) -> pd.Series:
    found = key(ids) if callable(key) else ids.get(key)
    if not isinstance(found, pd.Series):
        raise InputError(
            f"--by takes the columns {' and '.join(map(repr, ids))}, or functions that make a "
            f"named Series of a table of them; got {key!r:.80}."
        )
    return found


def _grouped(table: pd.DataFrame) -> Any:
    return table.groupby(level=list(range(table.index.nlevels)), dropna=False)


def _summed(terms: pd.DataFrame) -> pd.DataFrame:
    return _grouped(terms).agg({name: _ENDS.get(name, "sum") for name in terms})


def _arrays(table: pd.DataFrame) -> dict[str, np.ndarray]:
    arrays = {name: table[name].to_numpy() for name in table}
    sides = (side for side in SIDES if f"min_{side}" in arrays)
    return arrays | {
        f"is_one_{side}": arrays[f"min_{side}"] == arrays[f"max_{side}"] for side in sides
    }


def _own_errors(held: pd.DataFrame, runs: Runs | None) -> pd.DataFrame:
    """Return each group's `OwnErrors`. Where whole runs are held out, a series is one unit."""
    units = pd.DataFrame({name: held[term] for name, term in UNIT_TERMS.items()})
    if runs:
        series = held[f"min_{other_side(runs['side'])}"]
        units = _summed(units.set_index(series, append=True)).droplevel(-1)
    return _summed(
        units.assign(**{name: math.prod(units[term] for term in name) for name in PRODUCTS})
    )


def totals(model: LocalModel, settings: Settings, by: Key | Sequence[Key]) -> pd.DataFrame:
    fit, tables = model.fit.under(settings), model.tables
    keys = [by] if isinstance(by, str) or callable(by) else by
    summands = Summands.of(fit.predictor, fit.evidence.sample, settings)

    def keyed(user: pa.Array, item: pa.Array, sums: dict) -> pd.DataFrame:
        ids = as_frame(pa.table([user, item], [settings.user_col, settings.item_col]))
        at = {"user": tables.users.positions(user), "item": tables.items.positions(item)}
        terms = pd.DataFrame(sums | {name: at[name.split("_")[1]] for name in _ENDS})
        # The first level makes one group of all cells where there is no key.
        return terms.set_index([np.zeros(len(ids), int), *(_key(key, ids) for key in keys)])

    def ids_of(cells: Located) -> tuple[pa.Array, pa.Array]:
        return tables.users.ids.take(cells.user), tables.items.ids.take(cells.item)

    entries = tables.held[~model.is_excluded(*ids_of(tables.held))]
    held = keyed(*ids_of(entries), vars(summands.of_entries(RatedForecast.of(vars(entries)))))
    value = as_given(tables.rated.value)
    observed = _summed(keyed(*ids_of(tables.rated), {"sum": value, "unknown": np.isnan(value)}))
    bounds = bound_names([str(name) for name in held.index.names[1:]], settings)
    score = from_forecasts(
        fit.predictor, lambda cells: [*map(pa.array, vars(summands.of_cells(cells)).values())]
    )
    tiles = (
        _summed(
            keyed(user, item, dict(zip(Sums.__annotations__, map(to_numpy, sums), strict=True)))
        )
        for user, item, *sums in model.missing(settings, score)
    )
    groups = _summed(pd.concat(tiles))
    own = _own_errors(held, fit.sizes["runs"]).reindex(groups.index, fill_value=0.0)
    calibration = TotalCalibration.of(RatedGroups.of(_arrays(_summed(held))), settings.bounds)
    found = calibration.columns(Groups.of(_arrays(groups)), OwnErrors.of(_arrays(own)), summands)
    columns = {"cells": groups["cells"].astype(int), settings.prediction_col: groups["prediction"]}
    table = pd.DataFrame(columns | dict(zip(bounds, found, strict=True)))
    observed = observed.reindex(groups.index, fill_value=0)
    table["observed"] = observed["sum"].mask(observed["unknown"] > 0)
    return table.reset_index(allow_duplicates=True).iloc[:, 1:]

"""Scoring given pairs and missing cells from tables in memory."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cmc_spark.core.conformal.outputs import (
    added_names,
    check_id_names,
    output_arrays,
    output_fields,
    refuse_too_many,
)
from cmc_spark.core.conformal.predictor import forecast_pairs
from cmc_spark.core.matrix.arrow import to_numpy
from cmc_spark.core.matrix.records import Array, Given, Pairs
from cmc_spark.core.memory.tables import in_type
from cmc_spark.core.memory.visitors import LayeredTables
from cmc_spark.core.saving import FittedParts
from cmc_spark.core.settings import Settings
from cmc_spark.serving.frames import id_column, names_of, numbers, refuse_rows


def as_frame(table: pa.Table) -> pd.DataFrame:
    return pd.DataFrame(
        {name: to_numpy(one) for name, one in zip(table.column_names, table.columns, strict=True)},
        copy=False,
    )


def _outputs(
    parts: FittedParts,
    tables: LayeredTables,
    settings: Settings,
    ids: tuple[pa.Array, pa.Array],
    cells: Pairs,
) -> tuple[list[pa.Array], Array]:
    """Score cells among distinct users and items, and tell which have two known ids."""
    predictor, turn, items = parts.predictor, parts.orientation.to_matrix, tables.fitted.items
    (users, is_known), at = tables.users_at(ids[0]), items.positions(ids[1])
    row, column = turn(cells.row, cells.column)
    if predictor.interest and not predictor.interest.is_prediction:
        predictor = replace(predictor, interest=None)  # only lists are ranked by it
    forecast = forecast_pairs(
        predictor, *turn(users, items.at(at)), replace(cells, row=row, column=column)
    )
    arrays = output_arrays(parts.predictor.outputs(forecast, settings), parts.labels)
    return arrays, is_known[cells.row] & (at >= 0)[cells.column]


def _given(pairs: pd.DataFrame, names: tuple[str, ...], settings: Settings) -> Given:
    values = {
        name: numbers(pairs, settings.prediction_col if name == "prediction" else name)
        for name in names
    }
    if (scale := values.get("scale")) is not None:
        refuse_rows(
            ~(np.isfinite(scale) & (scale > 0)),
            "a scale that is missing or not positive",
            "Give each one.",
        )
    if (known := values.get("probability")) is not None:
        refuse_rows(
            ~((known > 0) & (known <= 1)),
            "a probability that is missing or outside (0, 1]",
            "Give each one.",
        )
    return Given.of(values)


def score_pairs(
    parts: FittedParts,
    tables: LayeredTables,
    settings: Settings,
    pairs: pd.DataFrame,
    given: tuple[str, ...],
) -> tuple[pd.DataFrame, Array]:
    """Return the pairs with their outputs, and which of them have two known ids."""
    user, item = (
        id_column(pairs, side, settings).dictionary_encode("encode") for side in ("user", "item")
    )
    cells = Pairs(
        to_numpy(user.indices), to_numpy(item.indices), **vars(_given(pairs, given, settings))
    )
    if "prediction" in given:
        pairs = pairs.loc[
            :, [name.lower() != settings.prediction_col.lower() for name in names_of(pairs)]
        ]
    added = added_names(output_fields(settings, parts.labels), names_of(pairs))
    # Taken user by user, the cells find their parameters in the processor's cache.
    order = np.argsort(cells.row)
    arrays, is_known = _outputs(
        parts, tables, settings, (user.dictionary, item.dictionary), cells[order]
    )
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    arrays, is_known = [one.take(place) for one in arrays], is_known[place]
    return pd.concat(
        [pairs, as_frame(pa.table(arrays, added)).set_axis(pairs.index)], axis=1
    ), is_known


def score_missing(
    parts: FittedParts,
    tables: LayeredTables,
    settings: Settings,
    users: pa.Array | None,
    items: pa.Array | None,
) -> pd.DataFrame:
    check_id_names(settings, parts.labels)
    fitted = tables.fitted
    users = tables.user_ids if users is None else in_type(users, fitted.users.ids.type)
    items = fitted.items.ids if items is None else in_type(items, fitted.items.ids.type)
    refuse_too_many(len(users) * len(items), settings)
    cells = Pairs(*np.nonzero(tables.missing_among(users, items)))
    arrays = _outputs(parts, tables, settings, (users, items), cells)[0]
    names = [
        settings.user_col,
        settings.item_col,
        *(one.name for one in output_fields(settings, parts.labels)),
    ]
    return as_frame(pa.table([users.take(cells.row), items.take(cells.column), *arrays], names))

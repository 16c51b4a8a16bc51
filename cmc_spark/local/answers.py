"""A local model's answers about the cells of pandas tables, and about its missing cells."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cmc_spark.conformal.forecast import Forecast
from cmc_spark.conformal.outputs import added_names, check_id_names, output_arrays, output_fields
from cmc_spark.local.calendar.new_dates import NewDates
from cmc_spark.local.decisions import (
    OUTLIER,
    P_VALUE,
    TRAINED,
    OutlierTest,
    Parts,
    Picker,
)
from cmc_spark.local.fit import Fit
from cmc_spark.local.frames import as_frame, checked_ratings, given_values, ids_of, names_of
from cmc_spark.local.model import LocalModel
from cmc_spark.local.scoring import PairForecast, PairScorer, from_forecasts, outputs_of_grid
from cmc_spark.local.tables import Tables
from cmc_spark.matrix.arrow import to_numpy, whole
from cmc_spark.matrix.cells import select
from cmc_spark.matrix.discoveries import discovery_limit
from cmc_spark.matrix.orientation import other_side
from cmc_spark.matrix.records import SIDES, Array
from cmc_spark.options.plan import Operation
from cmc_spark.options.settings import Settings


def score_pairs(
    model: LocalModel, pairs: pd.DataFrame, settings: Settings, drops_unknown: bool
) -> pd.DataFrame:
    fit = model.fit.under(settings)
    cells = pa.table({side: ids_of(pairs, side, settings, fit.spellings) for side in SIDES})
    given = given_values(pairs, model.given, settings)
    if "prediction" in model.given:
        pairs = pairs.loc[
            :, [name.lower() != settings.prediction_col.lower() for name in names_of(pairs)]
        ]
    added = added_names(output_fields(settings, fit.labels), names_of(pairs))
    tables = (
        model.with_at_least(pc.unique(cells["user"]).drop_null())
        if model.folded_in
        else model.tables
    )
    outputs, is_known = [], []
    for forecast in PairScorer(fit.predictor).in_slices(tables, cells, given):
        arrays = output_arrays(fit.predictor.outputs(forecast, settings), fit.labels)
        outputs.append(pa.table(arrays, added))
        is_known.append(forecast.known_user & forecast.known_item)
    scored = pd.concat([pairs, as_frame(pa.concat_tables(outputs)).set_axis(pairs.index)], axis=1)
    return scored[np.concatenate(is_known)] if drops_unknown else scored


def _listed(
    tiles: Iterable[list[pa.Array]], model: LocalModel, settings: Settings, *more: pa.Field
) -> pa.Table:
    check_id_names(settings, model.fit.labels)
    ids = [pa.field(settings.id_name(side), model.tables[side].ids.type) for side in SIDES]
    schema = pa.schema([*ids, *output_fields(settings, model.fit.labels), *more])
    batches = [pa.record_batch(tile, schema.names) for tile in tiles]
    return pa.Table.from_batches(batches) if batches else schema.empty_table()


def score_missing(
    model: LocalModel, settings: Settings, users: pa.Array | None, items: pa.Array | None
) -> pd.DataFrame:
    score = outputs_of_grid(model.fit.under(settings).predictor, settings, model.fit.labels)
    return as_frame(_listed(model.missing(settings, score, users, items), model, settings))


def select_cells(model: LocalModel, settings: Settings, false_share: float) -> pd.DataFrame:
    picker = Picker.of(model.fit.under(settings), settings)

    def outputs(cells: Forecast) -> list[pa.Array]:
        arrays = output_arrays(picker.predictor.outputs(cells, settings), [])
        return [*arrays, pa.array(picker.p_values(cells))]

    tiles = model.missing(settings, from_forecasts(picker.predictor, outputs))
    cells = _listed(tiles, model, settings, pa.field(P_VALUE, pa.float64()))
    p_values = to_numpy(cells.columns[-1])
    limit = picker.limit(*np.unique(p_values, return_counts=True), false_share)
    return as_frame(cells.remove_column(cells.num_columns - 1).filter(p_values <= limit))


def _new_date_scores(fit: Fit, tables: Tables, cells: pa.Table, forecast: PairForecast) -> Array:
    """Return the scores of known series' readings on dates without training ratings, or NaN."""
    scores = np.full(len(cells), np.nan)
    if (side := fit.predictor.dated_side) is None:
        return scores
    dates, series = tables[side].parameters, tables[other_side(side)]
    if new_dates := NewDates.of(fit, select(dates, dates["count"] > 0)):
        at = series.positions(whole(cells[other_side(side)]))
        is_new = (getattr(forecast, f"{side}_count") == 0) & (at >= 0) & ~np.isnan(forecast.value)
        new = whole(cells[side]).filter(is_new)
        scores[is_new] = new_dates.scores(new, series.at(at[is_new]), forecast.value[is_new])
    return scores


def p_values(
    model: LocalModel, ratings: pd.DataFrame, settings: Settings, false_share: float
) -> pd.DataFrame:
    fit, tables = model.fit.under(settings), model.tables
    test = OutlierTest.of(fit, settings, names_of(ratings))
    checked = checked_ratings(ratings, settings, fit.spellings, [], "The input")
    given = given_values(checked.frame, model.given, settings)
    part = Parts(tables).of(*(checked.table[side] for side in SIDES))
    if (checked.is_rated & (part == TRAINED)).any():
        fit.plan(settings).require(Operation.FITTED_P_VALUES)
    forecast = PairScorer(fit.predictor, with_leverage=True).of_table(tables, checked.table, given)
    found = test.p_values(forecast, part, _new_date_scores(fit, tables, checked.table, forecast))
    limit = discovery_limit(*np.unique(found[checked.is_rated], return_counts=True), false_share)
    is_outlier = pd.arrays.BooleanArray(found <= limit, ~checked.is_rated)
    return checked.frame.assign(**{P_VALUE: found, OUTLIER: is_outlier})

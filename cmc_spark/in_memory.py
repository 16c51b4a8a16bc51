"""`complete`: the same method for a matrix in memory, without Spark."""

import logging
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from cmc_spark.conformal.groups import COUNT_GROUPS
from cmc_spark.errors import InputError, counted, suggestion
from cmc_spark.io.reading.names import USUAL, plain
from cmc_spark.local.calendar.dates import LOOKS_LIKE_DATE
from cmc_spark.local.calendar.strays import refuse_running_counts, refuse_undated
from cmc_spark.local.checks import rating_checks, scale_checks
from cmc_spark.local.fitting import fit_local
from cmc_spark.local.frames import is_unrated_value, run_checks
from cmc_spark.matrix.records import SIDES, Array
from cmc_spark.options.plan import Kind, Operation
from cmc_spark.options.settings import LOCAL_MAX_CELLS, SETTING_OF, Settings

logger = logging.getLogger("cmc_spark")

# A wider table is a matrix, whatever its columns are called.
MAX_LIST_COLUMNS = 8


@dataclass(frozen=True)
class Completed:
    """What `complete` returns: matrices in the input's shape, with its labels.

    Attributes
    ----------
    filled
        The input, with predictions in its missing cells alone.
    prediction, lower, upper
        Each cell's prediction, and its bounds at the first confidence level. Implicit feedback has
        no bounds, so they are None.
    cold
        Whether the cell's row or column has no training value.
    intervals : dict
        The pair (lower, upper) of each confidence level.
    summary : dict
        Facts, diagnostics and warnings, as in summary.json.
    chance
        With `atLeast`, each cell's probability of a value that high or higher.
    """

    filled: Any
    prediction: Any
    lower: Any
    upper: Any
    cold: Any
    intervals: dict[float, tuple[Any, Any]] = field(repr=False)
    summary: dict = field(repr=False)
    chance: Any = None


def _settings(options: dict[str, Any]) -> Settings:
    if "base" in options:
        Settings().plan.also(Kind.BASE).require(Operation.IN_MEMORY)
    for name in options.keys() - SETTING_OF.keys():
        raise InputError(f"complete() has no setting {name!r}.{suggestion(name, SETTING_OF)}")
    given: dict[str, Any] = {"max_cells": LOCAL_MAX_CELLS}
    settings = Settings(**given | {SETTING_OF[name]: value for name, value in options.items()})
    settings.plan.require(Operation.IN_MEMORY)
    needs_spark = {
        "solver='mllib'": settings.solver == "mllib",
        "a catalogue's groupBy": settings.group_by not in (None, *COUNT_GROUPS),
    }
    for option, is_set in needs_spark.items():
        if is_set:
            raise InputError(f"{option} needs Spark. Use ConformalMatrixCompletion for it.")
    is_plain_als = settings.plan.is_any(Kind.PLAIN_ALS)
    return replace(
        settings, solver=settings.solver or ("native" if is_plain_als else None)
    ).for_fit()


def _lists_cells(table: pd.DataFrame) -> bool:
    """Tell whether a table has a row per rating, by its names or by two columns of repeated ids."""
    names = {plain(str(name)) for name in table.columns}
    if names & USUAL["user_col"] and names & USUAL["item_col"] and len(names) <= MAX_LIST_COLUMNS:
        return True
    if table.shape[1] not in (3, 4) or len(table) < 20 or table.isna().any(axis=None):
        return False
    ids = table.iloc[:, :2].apply(pd.to_numeric, errors="coerce")
    return bool(
        (ids % 1 == 0).all(axis=None)
        and ids.apply(pd.Series.duplicated).any().all()
        and not ids.duplicated().any()
    )


def _refuse_other_tables(matrix: Any) -> None:
    table = matrix if isinstance(matrix, pd.DataFrame) else pd.DataFrame(np.asarray(matrix))
    if _lists_cells(table):
        raise InputError(
            "This looks like a table with a row per rating, but complete() takes a row per user "
            "and a column per item. Pivot it, as by table.pivot(index='user', columns='item', "
            "values='rating'), or use ConformalMatrixCompletion."
        )
    for name, kind in table.dtypes.items():
        if kind.kind in "mMc":
            raise InputError(
                f"Column {name!r} holds {kind}, which is no rating. Drop it, or make it the index."
            )


def _dated(matrix: Any) -> tuple[str, pa.Array] | None:
    """Return the one side of a table whose labels look like dates, with those as text."""
    axes = zip(SIDES, matrix.axes, strict=True) if isinstance(matrix, pd.DataFrame) else ()
    dated = [
        (side, pa.array(labels.map(str), pa.string()))
        for side, labels in axes
        if re.match(LOOKS_LIKE_DATE, str(labels[-1]))
    ]
    return dated[0] if len(dated) == 1 else None


def _entries(matrix: Any) -> tuple[Array, Array, Array]:
    if sparse.issparse(matrix):
        stored = sparse.coo_array(matrix)
        if extra := stored.nnz - stored.tocsr().nnz:
            raise InputError(
                f"The matrix stores {counted(extra, 'duplicate entry')}. Keep one value per cell."
            )
        rated = ~np.isnan(stored.data.astype(float))
        return stored.row[rated], stored.col[rated], stored.data[rated].astype(float)
    _refuse_other_tables(matrix)
    try:
        values = np.ma.asarray(matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix)
        if values.dtype == object:
            values = np.ma.where(pd.isna(values.data), np.nan, values)
        dense: Array = np.ma.filled(values.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The matrix must hold numbers, and NaN where missing: {error}") from None
    if isinstance(matrix, pd.DataFrame):
        refuse_undated(labels := [str(name) for name in matrix.columns], "The matrix")
        refuse_running_counts(dict(zip(labels, np.asarray(dense).T, strict=True)), "The matrix")
    user, item = np.nonzero(~np.isnan(dense))
    return user, item, np.asarray(dense)[user, item]


def _check_values(user: Array, item: Array, value: Array, settings: Settings) -> None:
    if not len(value):
        raise InputError("The matrix has no observed value. Mark only the missing ones with NaN.")
    rules = rating_checks(value, False, settings) + scale_checks(value, settings)
    run_checks(pd.DataFrame({"row": user, "column": item, "value": value}), "The matrix", rules)


def _probabilities(given: Any, shape: tuple[int, int], settings: Settings) -> Array | None:
    if (given is None) == (settings.propensity == "known"):
        raise InputError("Give propensity='known' and probabilities together, or neither.")
    if given is None:
        return None
    probability = np.asarray(given, float)
    if probability.shape != shape or not ((probability > 0) & (probability <= 1)).all():
        raise InputError(f"probabilities must be a {shape} matrix of values in (0, 1].")
    return probability


def complete(matrix: Any, *, probabilities: Any = None, **options: Any) -> Completed:
    """Predict the missing entries of a matrix in memory, with intervals and without Spark.

    Every cell gets a result, but the guarantee is about the missing ones.

    Parameters
    ----------
    matrix : array, pandas DataFrame or SciPy sparse matrix
        Missing entries are NaN. A sparse matrix's stored entries, zeros included, are observed.
    probabilities : array, optional
        Each cell's probability of being observed, for `propensity="known"`.
    **options
        The parameters of `ConformalMatrixCompletion`. These are the usual ones:

        - `confidence`: the share of missing values that the intervals hold (0.9), or several.
        - `bounds`: "lower" or "upper" for one bound, in place of "both".
        - `atLeast`: a good value, whose `chance` is then given.
        - `missingValues`: numbers that mean missing too, such as [0].
        - `ratingRange`: the lowest and highest possible value.
        - `rank`: the number of factors, which is otherwise learned.
        - `method`: "paper" for the paper's Algorithm 1, without this package's additions.
        - `seed`: of the split and the fit (0).

    Returns
    -------
    Completed
        With `filled`, `prediction`, `lower`, `upper`, `cold`, `intervals`, `summary` and `chance`.

    Examples
    --------
    >>> import numpy as np
    >>> from cmc_spark import complete
    >>> rng = np.random.default_rng(0)
    >>> full = np.outer(rng.random(200), rng.random(50)) + rng.normal(0, 0.1, (200, 50))
    >>> is_missing = rng.random(full.shape) < 0.5
    >>> result = complete(np.where(is_missing, np.nan, full), confidence=0.9)
    >>> is_covered = (result.lower <= full) & (full <= result.upper)
    >>> print(is_covered[is_missing].mean().round(1))
    0.9
    """
    settings = _settings(options)
    shape = matrix.shape if hasattr(matrix, "shape") else np.shape(matrix)
    if len(shape) != 2:
        raise InputError(f"The matrix must have two dimensions; its shape is {shape}.")
    if shape[0] * shape[1] > settings.max_cells:
        raise InputError(
            f"The results would be dense, with {shape[0] * shape[1]:,} cells each, more than "
            f"maxCells={settings.max_cells:,}. Raise it, or use ConformalMatrixCompletion on Spark."
        )
    user, item, value = _entries(matrix)
    is_rated = ~is_unrated_value(value, getattr(matrix, "dtype", None), settings)
    user, item, value = user[is_rated], item[is_rated], value[is_rated]
    _check_values(user, item, value, settings)
    probability = _probabilities(probabilities, shape, settings)
    model = fit_local(user, item, value, shape, settings, probability, dated=_dated(matrix))
    forecast, settings = model.forecast_all(probability), model.settings
    fit = model.fit.under(settings)

    def labelled(values: Array) -> Any:
        if isinstance(matrix, pd.DataFrame):
            return pd.DataFrame(values, matrix.index, matrix.columns)
        return values

    outputs = fit.predictor.outputs(forecast, settings)
    regions = dict(zip(settings.level_suffixes, outputs.regions, strict=True))
    intervals = {k: tuple(map(labelled, vars(region).values())) for k, region in regions.items()}
    summary = fit.summary(settings)
    for warning in summary["warnings"]:
        logger.warning(warning["message"])
    lower, upper = intervals.get(settings.confidence[0], (None, None))
    filled = outputs.prediction.copy()
    filled[user, item] = value
    return Completed(
        labelled(filled),
        labelled(outputs.prediction),
        lower,
        upper,
        labelled(forecast.cold),
        intervals,
        summary,
        None if outputs.chance is None else labelled(outputs.chance),
    )

"""The complete matrix of the sales study."""

import io
import logging

import numpy as np
import pandas as pd

from cmc_spark.errors import InputError
from cmc_spark.experiments.worlds import SalesMatrix
from cmc_spark.io.files import Location
from cmc_spark.io.reading.text.first_lines import compression, encoding_of

logger = logging.getLogger("cmc_spark")

MAX_BYTES = 256 * 2**20
MIN_SIDE = 20
ROSSMANN_SHAPE = 1_115, 780


def _read_csv(file: Location, **options: object) -> pd.DataFrame:
    if (info := file.info()) is None or info.is_folder or info.size > MAX_BYTES:
        raise InputError(f"{file.shown} is not a CSV file of up to {MAX_BYTES:,} bytes. Check it.")
    data = file.read()
    packed = {".gz": "gzip", ".bz2": "bz2"}.get(compression(data) or "")
    encoding = "utf-8" if packed else encoding_of(data[:10_000], None)
    try:
        return pd.read_csv(io.BytesIO(data), compression=packed, encoding=encoding, **options)
    except ValueError as error:
        raise InputError(f"{file.shown} cannot be read as CSV: {error}") from error


def _as_matrix(table: pd.DataFrame, what: str) -> SalesMatrix:
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if min(values.shape) < MIN_SIDE or not np.isfinite(values).all():
        raise InputError(
            f"{what} is {values.shape[0]:,} x {values.shape[1]:,} with "
            f"{np.count_nonzero(~np.isfinite(values)):,} cells that are not numbers. The study "
            f"needs a complete, labelled CSV matrix of at least {MIN_SIDE} x {MIN_SIDE}."
        )
    dates = pd.to_datetime(table.columns.astype(str), format="%Y-%m-%d", errors="coerce")
    weekday = np.arange(len(dates)) % 7 if dates.hasnans else dates.day_of_week.to_numpy()
    return SalesMatrix(values, weekday >= 5)


def read_matrix(file: Location) -> SalesMatrix:
    """Read a labelled matrix. Columns without dates count as consecutive days from a Monday."""
    return _as_matrix(_read_csv(file, index_col=0), file.shown)


def read_rossmann(file: Location) -> SalesMatrix:
    """Read sales by store and workday, in thousands. On a workday, most stores sold something."""
    rows = _read_csv(file, usecols=["Store", "Date", "Sales"], dtype={"Sales": float})
    table = rows.pivot_table("Sales", "Store", "Date", aggfunc="sum", fill_value=0) / 1_000
    table = table.loc[:, (table > 0).mean() > 0.5]
    if table.shape != ROSSMANN_SHAPE:
        logger.warning(
            "The matrix is %d x %d; the paper's is %d x %d.", *table.shape, *ROSSMANN_SHAPE
        )
    return _as_matrix(table, file.shown)

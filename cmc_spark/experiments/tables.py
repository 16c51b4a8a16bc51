"""The trials' results as a table, beside the published ones."""

import io

import pandas as pd

from cmc_spark.errors import InputError
from cmc_spark.io.files import Location

_KEYS = ["setting", "method", "rank"]
_PUBLISHED = {"coverage": "published_coverage", "length_mean": "published_length"}


def read_published(file: Location) -> pd.DataFrame:
    try:
        published = pd.read_csv(io.BytesIO(file.read()), usecols=[*_KEYS, *_PUBLISHED])
    except (OSError, ValueError) as error:
        needed = ", ".join([*_KEYS, *_PUBLISHED])
        raise InputError(f"--published must be a CSV file with {needed}: {error}") from error
    return published.rename(columns=_PUBLISHED)


def results_table(rows: list[dict], published: pd.DataFrame | None) -> pd.DataFrame:
    compared = [row for row in rows if "method" in row]
    frame = pd.DataFrame(compared, columns=["study", *_KEYS, "coverage", "length", "gap"])
    table = frame.groupby(["study", *_KEYS], sort=False, as_index=False).agg(
        trials=("coverage", "size"),
        coverage=("coverage", "mean"),
        coverage_sd=("coverage", "std"),
        length_mean=("length", "mean"),
        length_median=("length", "median"),
        delta=("gap", "mean"),
    )
    if published is None:
        return table.round(4)
    # Tuned defaults have no rank, so they stand beside the paper's best one.
    estimated = published[published["method"] == "cmc-als"]
    best = estimated.sort_values("published_length").drop_duplicates("setting")
    beside = pd.concat([published, best.assign(method="defaults", rank=0)])
    return table.merge(beside, on=_KEYS, how="left").round(4)

"""The same ratings, written in the forms that people really have."""

from collections.abc import Callable
from datetime import time
from typing import NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

_rng = np.random.default_rng(0)
_user, _item = np.nonzero(_rng.random((30, 20)) < 0.5)
TABLE = pd.DataFrame(
    {"user": _user + 1, "item": _item + 1, "rating": _rng.integers(1, 6, len(_user))}
)
WIDE = TABLE.pivot(index="user", columns="item", values="rating")
UNRATED = (
    WIDE.stack(future_stack=True).rename("rating").reset_index().query("rating > 0 or item < 6")
)
MOSTLY_HIGH = UNRATED.assign(rating=UNRATED["rating"] + 5 * (UNRATED.index % 20 > 0))
PADDED = TABLE.assign(item=TABLE["item"].map("{:07}".format))
QUOTED = TABLE.assign(item=TABLE["item"].map('Salt, "Sand" {}'.format))


class Sample(NamedTuple):
    write: Callable
    flags: str = ""
    without_flags: str = ""  # "warn" or "refuse", naming the first flag
    expected: pd.DataFrame = TABLE


def csv(table, **options):
    return lambda path: table.to_csv(path, **{"index": False} | options)


def text(content):
    return lambda path: path.write_text(content, encoding="utf-8")


def lines(form, header="", table=TABLE):
    return text(header + "".join(form.format(*row) + "\n" for row in table.itertuples(name=None)))


def folder(parts):
    def write(path):
        for name, write_part in parts.items():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            write_part(path / name)

    return write


def by(column, table, name, writer):
    """A folder with a partition for each value of the column."""
    parts = table.groupby(column)
    return folder(
        {f"{column}={key}/{name}": writer(part.drop(columns=column)) for key, part in parts}
    )


def parquet(table):
    return lambda path: table.to_parquet(path, index=False)


def netflix(path):
    blocks = (
        f"{item}:\n" + "".join(f"{row.user},{row.rating},2004-04-25\n" for row in part.itertuples())
        for item, part in TABLE.groupby("item")
    )
    path.write_text("".join(blocks))


SAMPLES = {
    "quotes as text": Sample(
        lines('{1}\t{2}\t"Mug {0}\t{3}', "customer_id\tproduct_id\ttitle\tstar_rating\n")
    ),
    "-1 is unrated": Sample(csv(UNRATED.fillna(-1)), "--missing-values -1", "refuse"),
    "0 is unrated": Sample(
        csv(MOSTLY_HIGH.fillna(0), sep=";", quoting=1),
        "--missing-values 0",
        "refuse",
        MOSTLY_HIGH.dropna(),
    ),
    "99 is unrated": Sample(
        csv(WIDE.fillna(99), index=True), "--layout wide --missing-values 99", "refuse"
    ),
    "header 0,1,2": Sample(csv(TABLE.set_axis(range(3), axis=1))),
    "running index": Sample(
        csv(TABLE, index=True, header=False), "--columns - user item rating", "refuse"
    ),
    "item first": Sample(lines("{2},{1},{3},14000{0}"), "--columns item user rating timestamp"),
    "rating last": Sample(
        lines("{1}\t{2}\tband {2}\t{3}"), "--columns user item - rating", "refuse"
    ),
    "R table": Sample(lines('"{0}" {1} {2} {3}', '"user" "item" "rating"\n')),
    "R matrix": Sample(
        csv(WIDE.add_prefix("V"), na_rep="NA"),
        "--layout matrix",
        "refuse",
        TABLE.assign(item=TABLE["item"].map("V{}".format)),
    ),
    "pivot in Parquet": Sample(WIDE.rename(columns=str).to_parquet, "--layout wide", "refuse"),
    "pivot_table": Sample(
        csv(TABLE.pivot_table(["rating"], "user", "item"), index=True), "--layout wide", "refuse"
    ),
    "a count first": Sample(
        csv(WIDE.fillna(99).set_axis(WIDE.count(axis=1)), index=True, header=False),
        "--layout matrix --skip-columns 1 --missing-values 99",
        "refuse",
    ),
    "bare matrix": Sample(
        csv(WIDE.fillna(0).astype(int), sep=" ", header=False),
        "--layout matrix --missing-values 0",
        "refuse",
    ),
    "zeros in folder names": Sample(by("item", PADDED, "part.parquet", parquet), expected=PADDED),
    "partitioned CSV": Sample(by("rating", TABLE, "part.csv", csv)),
    "ids as floats": Sample(csv(TABLE.astype(float))),
    "ids as 1e+05": Sample(
        lines("{1}e+05,{2},{3}", "user,item,rating\n", TABLE[TABLE["user"] < 10]),
        expected=TABLE[TABLE["user"] < 10].assign(user=lambda part: part["user"] * 10**5),
    ),
    "backslash escapes": Sample(
        lines('{1},"Salt, \\"Sand\\" {2}",{3}', "user,item,rating\n"), expected=QUOTED
    ),
    "Netflix Prize": Sample(netflix),
    "subfolders": Sample(
        folder({"a.parquet": parquet(TABLE[:99]), "2025/b.parquet": parquet(TABLE[99:])})
    ),
}


def arrow(**columns):
    return lambda path: pq.write_table(pa.table(dict(TABLE.items()) | columns), path)


def json_lines(table):
    return lambda path: table.to_json(path, orient="records", lines=True)


def halves(writer, second):
    return folder({"a": writer(TABLE[:99]), "b": writer(second)})


DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(TABLE["item"], "D")
UUIDS = [UUID(int=one * 7**40) for one in TABLE["user"]]
STARS = TABLE[99:].rename(columns={"rating": "stars"})
SAMPLES |= {
    "True and False": Sample(
        csv(TABLE.assign(rating=TABLE["rating"] > 3)),
        expected=TABLE.assign(rating=1 * (TABLE["rating"] > 3)),
    ),
    "MongoDB": Sample(
        lines('{{"user": {{"$oid": "{1}"}}, "item": {2}, "rating": {{"$numberInt": "{3}"}}}}')
    ),
    "unused odd types": Sample(
        arrow(
            half=np.ones(len(TABLE), np.float16),
            at=[time(9)] * len(TABLE),
            count=np.ones(len(TABLE), np.uint32),
            tags=[["a"]] * len(TABLE),
        )
    ),
    "nanosecond ids": Sample(
        arrow(item=DAYS.astype("datetime64[ns]")), expected=TABLE.assign(item=DAYS.dt.date)
    ),
    "UUID ids": Sample(
        arrow(
            user=pa.array(
                [one.bytes for one in UUIDS], pa.uuid() if hasattr(pa, "uuid") else pa.binary(16)
            )
        ),
        expected=TABLE.assign(user=UUIDS),
    ),
    "text as bytes": Sample(
        arrow(item=[f"é{one}".encode() for one in TABLE["item"]]),
        expected=TABLE.assign(item=TABLE["item"].map("é{}".format)),
    ),
    "types that differ": Sample(
        halves(parquet, TABLE[99:].astype({"rating": float, "user": "int32", "item": str}))
    ),
    "a usual other name": Sample(halves(parquet, STARS)),
}
# Each with the words by which a refusal or a warning names its fault.
FAULTY = {
    "renamed in Parquet": (
        halves(parquet, STARS.rename(columns={"stars": "mark"})),
        "no column 'rating'",
    ),
    "renamed in JSON": (halves(json_lines, STARS), "but has 'stars'"),
    "to_json": (TABLE.to_json, "orient"),
    "NULL": (csv(TABLE.replace({"user": {3: "NULL"}})), "'NULL', which stands for a missing value"),
    "lost digits": (csv(TABLE.assign(user=TABLE["user"] * 7.0**21 / 9 + 1e18)), "lost digits"),
    "115.0 beside 115": (csv(TABLE.astype(str).replace({"item": {"1": "x", "2": "3.0"}})), "'3.0'"),
    "two Unicode forms": (csv(TABLE.replace({"item": {1: "\u00e9", 2: "e\u0301"}})), "NFC"),
    "a late NUL": (csv(TABLE.replace({"user": {30: "a\0"}})), "NUL"),
}

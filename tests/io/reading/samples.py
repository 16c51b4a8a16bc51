"""The same ratings, written in the forms that people really have."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

_rng = np.random.default_rng(0)
_user, _item = np.nonzero(_rng.random((30, 20)) < 0.5)
TABLE = pd.DataFrame(
    {"user": _user + 1, "item": _item + 1, "rating": _rng.integers(1, 6, len(_user))}
)
WIDE = TABLE.pivot(index="user", columns="item", values="rating")
UNRATED = WIDE.stack(future_stack=True).rename("rating").reset_index()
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
    "-1 is unrated": Sample(csv(UNRATED.fillna(-1)), "--missing-values -1", "warn"),
    "0 is unrated": Sample(
        csv(UNRATED.assign(rating=UNRATED["rating"] + 4).fillna(0), sep=";", quoting=1),
        "--missing-values 0",
        "warn",
        TABLE.assign(rating=TABLE["rating"] + 4),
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

"""Event logs and warehouse tables as people have them, and files that would exhaust a task."""

import gzip
import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from samples import TABLE

from cmc_spark import ConformalMatrixCompletion, InputError
from cmc_spark.io.catalog import read_table
from cmc_spark.io.files import locate
from cmc_spark.io.reading.names import Wanted
from cmc_spark.io.reading.text import first_lines
from cmc_spark.io.reading.text.positions import by_position
from cmc_spark.options.settings import Settings
from cmc_spark.spark.prepare.entries import profile, usable_ratings

ROLES = {"user_col": "user", "item_col": "item", "rating_col": "rating"}
RATED = Wanted(ROLES, numbers=("rating_col",), is_for_fitting=True)
IMPLICIT = replace(RATED, optional=("rating_col",))
LOG = TABLE.sample(frac=1, random_state=0).assign(
    epoch=1_680_000_000 + 977 * np.arange(len(TABLE)),
    written=lambda log: pd.to_datetime(log["epoch"], unit="s").dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    day=lambda log: "2023-01-" + log["item"].map("{:02}".format),
    category=lambda log: 5_000 + log["item"] % 7,
    event="pv",
)


def rows(names):
    return LOG[names.split()].astype(str).to_numpy().tolist()


@pytest.mark.parametrize(
    ("names", "wanted", "cause"),
    [
        ("user written item rating", IMPLICIT, "column 2 has times"),
        ("epoch user item", IMPLICIT, "column 1 has times|running index"),
        ("user item epoch", IMPLICIT, "column 3 has times"),
        ("user item epoch rating", RATED, "column 3 has times"),
        ("user item category event epoch", IMPLICIT, "column 3 has one number for each item"),
    ],
)
def test_times_and_categories_are_not_taken_for_ids_or_ratings(names, wanted, cause):
    with pytest.raises(InputError, match=f"({cause}).*--columns"):
        by_position(rows(names), wanted, "the log")


@pytest.mark.parametrize("names", ["user item rating epoch", "user day rating event"])
@pytest.mark.parametrize("wanted", [RATED, IMPLICIT])
def test_the_usual_order_and_a_sensors_days_are_read(names, wanted):
    assert by_position(rows(names), wanted, "the log") == ["user", "item", "rating", ""]


def test_rows_without_an_id_are_refused_or_skipped_and_counted(cli, tmp_path):
    LOG.assign(user=LOG["user"].mask(LOG["user"] < 3)).to_csv(tmp_path / "log.csv", index=False)
    fit = "fit", "--input", tmp_path / "log.csv", "--model", tmp_path / "model", "--rank", 0
    assert "--missing-ids skip" in cli(*fit)[2]
    status, shown, log = cli(*fit, "--missing-ids", "skip")
    assert status == 0 and f"{(LOG['user'] < 3).sum()} rows without an id skipped" in shown, log


def test_ids_that_a_spreadsheet_merged_are_named_before_their_duplicates(cli, tmp_path):
    merged = TABLE.assign(item=(TABLE["item"] // 2).map("9.78{:03}E+12".format))
    merged.to_csv(tmp_path / "in.csv", index=False)
    assert "spreadsheet" in cli("fit", "--input", tmp_path / "in.csv", "--model", tmp_path / "m")[2]


def test_a_no_break_space_and_a_header_among_the_ids_are_named(spark):
    frame = spark.createDataFrame([("a b", "item", 1), ("c\xa0", "x", 2)], list(ROLES.values()))
    spaced, header = profile(usable_ratings(frame, Settings())[0], Settings()).id_advice
    assert "1 row" in spaced and "no-break space" in spaced and "header" in header


def test_a_char_column_matches_plain_ids_and_a_skipped_header_is_named(spark, caplog):
    spark.sql(
        "CREATE TABLE padded (user CHAR(8), item INT, rating INT) USING parquet "
        "TBLPROPERTIES ('skip.header.line.count' = '1')"
    )
    plain = spark.createDataFrame(TABLE.assign(user=TABLE["user"].map("u{}".format)))
    plain.write.insertInto("padded")
    with caplog.at_level(logging.WARNING, "cmc_spark"):
        padded = read_table(spark, "table:padded")
    model = ConformalMatrixCompletion(rank=0).fit(padded)
    assert "skip.header.line.count=1" in caplog.text and not model.summary["data"]["suspected_ids"]
    assert model.transform(plain).where("cold").isEmpty()
    assert model.transform(padded).where("cold").isEmpty()


@pytest.mark.parametrize(
    "form", ["coordinate real general\n{0} {0} 1\n1 1", "array real general\n{0} {0}\n"]
)
def test_a_vast_declared_matrix_is_refused(cli, tmp_path, form):
    (tmp_path / "in.mtx").write_text(f"%%MatrixMarket matrix {form.format(3 * 10**9)} 4\n")
    status, _, log = cli("fit", "--input", tmp_path / "in.mtx", "--model", tmp_path / "m")
    assert status == 2 and "10,000,000 more ids" in log


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_late_huge_line_is_found_on_the_driver(spark, tmp_path, monkeypatch, pack):
    monkeypatch.setattr(first_lines, "PROBE_STRIDE", 50_000)
    monkeypatch.setattr(first_lines, "MAX_LINE_BYTES", 5_000)
    for name, line in (("sound", b"7" * 4_500), ("huge", b"7" * 60_000)):
        (tmp_path / name).write_bytes(pack(b"1,2,3\n" * 8_000 + line + b"\n1,2,3" * 9_000))
    first_lines.refuse_huge_lines([locate(spark, tmp_path / "sound").info()])
    with pytest.raises(InputError, match="line longer than"):
        first_lines.refuse_huge_lines([locate(spark, tmp_path / "huge").info()])

import csv
import gzip
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
import scipy.io
from matrices import assert_same, in_order
from scipy import sparse

from cmc_spark import InputError
from cmc_spark.io.files import LocalLocation
from cmc_spark.io.publishing.writers import write_table
from cmc_spark.io.reading.names import Wanted
from cmc_spark.io.reading.options import ReadOptions
from cmc_spark.io.reading.readers import read

NAMES = {"user_col": "user", "item_col": "item", "rating_col": "rating"}
WANTED = Wanted(NAMES, numbers=("rating_col",))


@pytest.fixture
def load(spark):
    def table(path, **options):
        with ExitStack() as cached:
            found = read(spark, str(path), WANTED, ReadOptions(**options), cached)
            return in_order(found.renamed(WANTED).select(*NAMES.values()))

    return table


def test_a_large_file_is_split_and_loses_only_its_header(spark, load, files, tables):
    spark.conf.set("spark.sql.files.maxPartitionBytes", 9_000)
    try:
        assert_same(load(files / "observed.csv"), tables[0])
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")


def test_folders_globs_and_gzip(load, tables, tmp_path):
    folder = tmp_path / "day [1]"
    folder.mkdir()
    for name, part in (("a", tables[0][:0]), ("b", tables[0][:100]), ("c", tables[0][100:])):
        text = "Export\r\n" + part.to_csv(index=False)
        (folder / f"{name}.csv.gz").write_bytes(gzip.compress(text.encode("utf-8-sig")))
    (folder / "_SUCCESS").touch()
    assert_same(load(folder), tables[0])
    assert_same(load(tmp_path / "*" / "b.*"), tables[0][:100])
    (folder / "d.csv").write_text("Export\nitem,user,rating\n1,2,3\n")
    with pytest.raises(InputError, match=r"another header.*d\.csv"):
        load(folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "windows-1252"])
def test_text_ids_stay_as_written(load, tmp_path, encoding):
    rows = [("007", 'é "x",\ny', 1.0), ("7", "b", np.nan)]
    table = pd.DataFrame(rows, columns=list(NAMES.values()))
    table.to_csv(tmp_path / "file.csv", index=False, encoding=encoding, na_rep="N/A")
    declared = encoding if "1252" in encoding else None
    assert_same(load(tmp_path / "file.csv", encoding=declared), table)


def test_typed_formats_and_tables(spark, load, ratings, tables, tmp_path):
    ratings.write.orc(str(tmp_path / "orc"))
    tables[0].rename(columns={"user": "user_id"}).to_json(
        tmp_path / "j", orient="records", lines=True
    )
    ratings.createOrReplaceTempView("some_ratings")
    for path in (tmp_path / "orc", tmp_path / "j", "table:some_ratings"):
        assert_same(load(path), tables[0])


def test_wide_files_and_matrix_market(load, tables, tmp_path):
    wide = tables[0].pivot(index="user", columns="item", values="rating")
    wide.to_csv(tmp_path / "wide.csv")
    assert_same(load(tmp_path / "wide.csv", layout="wide").dropna(), tables[0])
    scipy.io.mmwrite(tmp_path / "sparse.mtx", sparse.coo_array(wide.fillna(0)))
    scipy.io.mmwrite(tmp_path / "dense.mtx", wide.to_numpy())
    for name in ("sparse.mtx", "dense.mtx"):
        assert_same(load(tmp_path / name).dropna() - [1, 1, 0], tables[0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"user,item,rating\n1,2,3\n4,5\n6\n", r"2 malformed lines.*bad: '(4,5|6)'"),
        (b"user,item,rating\n\xe9,2,3\n", "--encoding windows-1252"),
        (b'{"user": 1, "item": 2, "rating": 3}\n{"user": \n', r"1 malformed line.*bad"),
        (b"who,what,rating\n1,2,3\n", "no column 'user'.*--user-col"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 5\n", "declares 2 entries"),
        (b"PK\x03\x04rest", "Excel"),
        (b"", "is empty"),
    ],
)
def test_faults_name_the_file_and_the_remedy(load, tmp_path, content, message):
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "bad")


@pytest.mark.parametrize(("kind", "guard"), [("csv", "'"), ("raw-csv", "")])
def test_formulas_stay_text_in_csv(spark, tmp_path, kind, guard):
    formulas, plain = ["=1+1", "@SUM(A1)", "-2+3", '+"a",b', "\t=x"], ["-5", " a ", "007"]
    frame = spark.createDataFrame([(one, -1.5) for one in formulas + plain], ["=id", "lower"])
    write_table(frame.coalesce(1), LocalLocation(tmp_path / "out"), kind)
    with next((tmp_path / "out").glob("*.csv")).open() as file:
        written = [row[0] for row in csv.reader(file)]
    assert written == [guard + one for one in ["=id", *formulas]] + plain


def test_public_files_read_without_flags(load, data):
    assert len(load(data / "movielens-small" / "ratings.csv")) == 100_004

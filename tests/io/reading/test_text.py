"""Detection and parsing, without Spark."""

import bz2
import csv
import gzip
import io

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmc_spark import InputError
from cmc_spark.io.files import LocalLocation
from cmc_spark.io.reading.names import Wanted
from cmc_spark.io.reading.options import ReadOptions
from cmc_spark.io.reading.text import fields, parser, tasks
from cmc_spark.io.reading.text.detection import detect
from cmc_spark.io.reading.text.first_lines import MAX_LINE_BYTES, read_first_lines

NAMES = {"user_col": "user", "item_col": "item", "rating_col": "rating"}
WANTED = Wanted(NAMES, numbers=("rating_col",))
CLEAN = "user,item,rating\n007,é,3.5\n9223372036854775808,b,4\n7,c,\n"
ROWS = [("007", "é", "3.5"), ("9223372036854775808", "b", "4"), ("7", "c", "")]
BODY = CLEAN.partition("\n")[2]


def parsed(tmp_path, content, wanted=WANTED, **options):
    data = content.encode() if isinstance(content, str) else content
    (tmp_path / "file").write_bytes(data)
    how = ReadOptions(**options)
    first_lines = read_first_lines(LocalLocation(tmp_path / "file").info(), how.encoding)
    dialect = detect(first_lines, wanted, how, "file")
    batch = pa.RecordBatch.from_pydict({"file": [0], "content": [data]})
    rows = [row for part in tasks.parse_files(dialect, [batch]) for row in part.to_pylist()]
    problems = [(row["problem"], row["line"]) for row in rows if row["problem"]]
    found = wanted.find(dialect.names, "file").values()
    positions = range(3) if dialect.is_matrix else [dialect.names.index(name) for name in found]
    return problems or [tuple(row[f"field_{n}"] for n in positions) for row in rows]


VARIANTS = {
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "double colons, no header": BODY.replace(",", "::"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "the same without a header": BODY.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("3.5", '"3,5"'),
    "spaces": CLEAN.replace("c,", 'c,""').replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("é", ' "é" '),
    "title and blank lines": "Ratings, 2026\n\nexported: today\n" + CLEAN.replace("\n", "\n\n"),
    "spreadsheet's empty cells": "Ratings,,,\n,,,\n" + CLEAN.replace("\n", ",\n") + ",,,\n",
    "usual names": "User ID,product.id,STARS\n" + BODY,
    "other order": "n,rating,movieId,userId\n" + "".join(f"1,{r},{i},{u}\n" for u, i, r in ROWS),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_like_the_clean_file(tmp_path, name):
    assert parsed(tmp_path, VARIANTS[name]) == ROWS


def test_a_legacy_encoding_needs_its_flag(tmp_path):
    assert parsed(tmp_path, CLEAN.encode("cp1252"))[0][0] == parser.UNDECODABLE
    assert parsed(tmp_path, CLEAN.encode("cp1252"), encoding="windows-1252") == ROWS


@pytest.mark.parametrize(("decimal", "expected"), [("comma", "1.234"), ("point", "1234")])
def test_an_ambiguous_number_needs_its_flag(tmp_path, decimal, expected):
    content = "user;item;rating\n1;2;1,234\n"
    with pytest.raises(InputError, match="--decimal"):
        parsed(tmp_path, content)
    assert parsed(tmp_path, content, decimal=decimal) == [("1", "2", expected)]


def test_spaces_between_thousands(tmp_path):
    assert parsed(tmp_path, "user;item;rating\n1;2;1\u00a0234,5\n") == [("1", "2", "1234.5")]


def test_an_ambiguous_first_line_needs_its_flag(tmp_path):
    pairs, content = Wanted({"user_col": "user", "item_col": "item"}), "ann,tea\nbo,jam\n"
    with pytest.raises(InputError, match="--header"):
        parsed(tmp_path, content, pairs)
    assert parsed(tmp_path, content, pairs, header="no") == [("ann", "tea"), ("bo", "jam")]


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("1,2", parser.WRONG_WIDTH),
        ("1,2,3,4", parser.WRONG_WIDTH),
        ("1,2,good", parser.NOT_A_NUMBER),
        ('1,2,"4,5"', parser.NOT_A_NUMBER),
        ('1,"2,3', fields.OPEN_QUOTE),
        ('1,"2"x,3', fields.STRAY_QUOTE),
    ],
)
def test_malformed_lines_are_reported(tmp_path, line, problem):
    assert parsed(tmp_path, f"{CLEAN}{line}\n", quotes="rfc4180") == [(problem, line)]


def test_a_short_first_line_is_not_taken_for_a_title(tmp_path):
    assert parsed(tmp_path, "1,2\n" + BODY) == [(parser.WRONG_WIDTH, "1,2")]


@pytest.mark.parametrize("header", ["day,a,b", ",a,b", "a,b", "Weather\nday,a,b"])
def test_wide_matrices(tmp_path, header):
    rows = parsed(tmp_path, f"{header}\nx,1,NA\ny,,4\nz,5,6\n", layout="wide")
    assert rows[:4] == [("x", "a", "1"), ("x", "b", "NA"), ("y", "a", ""), ("y", "b", "4")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("user,item,rating\n" + "9" * (MAX_LINE_BYTES + 1), "line longer than"),
        ("user,item,rating," + ",".join(f"c{n}" for n in range(2_000)), "2,003 columns"),
        ("user_id,customer_id,item,rating\n1,2,3,4", "several columns.*--user-col"),
        ("user,item,rating,Rating\n1,2,3,4", "2 columns named 'rating'"),
        ("1 " * 30 + "\n" + "2 " * 30, "--layout wide"),
        ("\n \n", "empty"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        parsed(tmp_path, content)


ids = st.text('ab,;"\n é', min_size=1, max_size=6).filter(lambda text: text == text.strip())


@given(st.lists(st.tuples(ids, ids), min_size=1, max_size=6), st.sampled_from(",;\t|"))
def test_whatever_rfc_4180_writes_is_read_back(tmp_path_factory, cells, delimiter):
    rows, text = [(*cell, "1.5") for cell in cells], io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([NAMES.values(), *rows])
    assert parsed(tmp_path_factory.mktemp("csv"), text.getvalue()) == rows


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0,1,2\n" + BODY, {}),
        (",0,1,2\n" + "".join(f"{n},{','.join(row)}\n" for n, row in enumerate(ROWS)), {}),
        ("user,item,rating\n" + "".join(f"r,{','.join(row)}\n" for row in ROWS), {}),
        ("".join(f"x,{i},{u},{r}\n" for u, i, r in ROWS), {"columns": "-,item,user,rating"}),
        ("".join(f"x,{','.join(row)}\n" for row in ROWS), {"skip_columns": 1}),
    ],
)
def test_columns_without_their_own_names(tmp_path, content, options):
    assert parsed(tmp_path, content, **options) == ROWS


@pytest.mark.parametrize(
    ("quotes", "written", "meant"),
    [
        ("rfc4180", '"a ""b"""', 'a "b"'),
        ("backslash", '"a \\"b\\""', 'a "b"'),
        ("none", '"a "b"', '"a "b"'),
    ],
)
@pytest.mark.parametrize("is_declared", [False, True])
def test_each_way_of_quoting(tmp_path, quotes, written, meant, is_declared):
    content, options = f"user\titem\trating\n1\t{written}\t3\n", {"quotes": quotes}
    assert parsed(tmp_path, content, **options if is_declared else {}) == [("1", meant, "3")]


@given(
    st.lists(st.lists(ids | st.sampled_from(["", "a\\b", "a::b", "\t"]), min_size=2, max_size=5)),
    st.sampled_from([",", "\t", "::", "§"]),
    st.sampled_from(["rfc4180", "backslash"]),
    st.sampled_from(["", " "]),
)
def test_rows_of_any_widths_are_split_in_order(rows, delimiter, quotes, padding):
    def written(field):
        if field.isalpha():
            return field
        if quotes == "backslash":
            return '"' + field.replace("\\", "\\\\").replace('"', '\\"') + '"'
        return '"' + field.replace('"', '""') + '"'

    text = "\n".join(delimiter.join(padding + written(f) + padding for f in row) for row in rows)
    splitter = fields.Splitter(delimiter, quotes)
    found = splitter.rows(splitter.records(text.split("\n") if rows else []))
    assert found == [[field.strip() for field in row] for row in rows]


def test_a_wrong_quote_costs_only_its_own_line():
    lines = ['1,"a",2', '1,"a"b,2', '1,"a,2', '5"" disk,"b",3']
    assert fields.Splitter(",").rows(lines) == [["1", "a", "2"], [], [], ['5"" disk', "b", "3"]]


def test_a_backslash_escapes_only_what_it_does_in_spark():
    line = r'C:\dir,a\,b,"c\"",d\\'
    assert fields.Splitter(",", "backslash").rows([line]) == [[r"C:\dir", "a,b", 'c"', "d\\"]]

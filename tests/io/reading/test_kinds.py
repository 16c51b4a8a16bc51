"""Files as people have them, read through the command line's own flags."""

import json
import shutil
import tarfile
from contextlib import ExitStack

import pandas as pd
import pytest
from matrices import assert_same, in_order
from samples import FAULTY, SAMPLES, TABLE, folder, parquet, text

from cmc_spark import InputError
from cmc_spark.cli.config import load_config
from cmc_spark.cli.context import Context
from cmc_spark.cli.inputs import read_ratings
from cmc_spark.spark.engine.columns import number
from cmc_spark.spark.prepare.entries import usable_ratings
from cmc_spark.spark.prepare.ids import id_text

ROWS = pd.DataFrame({"user": ["1", "é"], "item": ["007", "x"], "rating": [3.5, 4.0]})
LINES = ROWS.to_json(orient="records", lines=True, force_ascii=False)


@pytest.fixture
def entries(spark):
    def read(path, *flags):
        config = load_config(["fit", "--input", str(path), "--model", "unused", *flags])
        with ExitStack() as cached:
            context = Context(spark, config, None, None, cached)
            table, settings = read_ratings(context, str(path), config.settings)
            frame, _ = usable_ratings(table.frame, settings)
            ids = id_text("user"), id_text("item")
            cells = frame.select(*ids, number(frame, settings.rating_col))
            return in_order(cells.toDF("user", "item", "rating").dropna())

    return read


@pytest.mark.parametrize("name", SAMPLES)
def test_every_sample_reads_as_its_ratings(entries, name, tmp_path):
    sample = SAMPLES[name]
    sample.write(tmp_path / "input")
    expected = sample.expected.astype({"user": str, "item": str})
    assert_same(entries(tmp_path / "input", *sample.flags.split()), expected)


@pytest.mark.parametrize("name", [name for name, one in SAMPLES.items() if one.without_flags])
def test_without_its_flags_a_sample_warns_or_is_refused(cli, name, tmp_path):
    sample = SAMPLES[name]
    sample.write(tmp_path / "input")
    paths = "--input", tmp_path / "input", "--model", tmp_path / "model"
    status, _, log = cli("fit", *paths, "--duplicates", "mean")
    assert status == (2 if sample.without_flags == "refuse" else 0), log
    assert sample.flags.split()[0] in log


@pytest.mark.parametrize("name", FAULTY)
def test_a_faulty_export_is_named(cli, name, tmp_path):
    write, words = FAULTY[name]
    write(tmp_path / "input")
    assert words in cli("fit", "--input", tmp_path / "input", "--model", tmp_path / "model")[2]


def archive(path):
    with tarfile.open(path, "w:gz") as packed:
        packed.add(__file__, "ratings.csv")


DELTA = folder({"part.parquet": parquet(TABLE), "_delta_log/0.json": text("{}")})


@pytest.mark.parametrize(
    ("write", "pattern", "cause"),
    [
        (DELTA, "", "Delta format.*delta-spark"),
        (DELTA, "*.parquet", "Delta table"),
        (parquet(TABLE.astype({"rating": "float16"})), "", "float16"),
        (archive, "", "tar archive"),
    ],
)
def test_refusals_give_the_true_cause(entries, write, pattern, cause, tmp_path):
    write(tmp_path / "input")
    with pytest.raises(InputError, match=cause):
        entries(tmp_path / "input" / pattern)


def test_a_hudi_folder_is_not_read_as_parquet(entries, files, tmp_path):
    shutil.copy(files / "observed.parquet", tmp_path)
    (tmp_path / ".hoodie").mkdir()
    with pytest.raises(InputError, match="Hudi"):
        entries(tmp_path)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (LINES.encode("utf-16"), ()),
        (LINES.encode("cp1252"), ("--encoding", "cp1252")),
        (f"# exported today\n{LINES}".encode(), ()),
        ("\n".join(map(repr, ROWS.to_dict("records"))).encode(), ()),
        (json.dumps(ROWS.to_dict("records"), indent=2).encode(), ()),
    ],
    ids=["utf-16", "legacy", "comment", "python", "array"],
)
def test_kinds_of_json(entries, tmp_path, content, flags):
    (tmp_path / "file.json").write_bytes(content)
    assert_same(entries(tmp_path / "file.json", *flags), ROWS)


def test_netflix_blocks_across_splits_and_files(spark, entries, tables, tmp_path):
    table = tables[0].query("item < 6").astype({"user": str, "item": str})
    (tmp_path / "each").mkdir()
    for item, part in table.groupby("item"):
        lines = part[["user", "rating"]].assign(day="2005-09-06").to_csv(header=False, index=False)
        (tmp_path / "each" / f"mv_{item}.txt").write_text(f"{item}:\n{lines}")
    (tmp_path / "one").write_text("".join(one.read_text() for one in (tmp_path / "each").iterdir()))
    spark.conf.set("spark.sql.files.maxPartitionBytes", 900)
    try:
        assert_same(entries(tmp_path / "one"), table)
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")
    assert_same(entries(tmp_path / "each"), table)


def test_a_late_plain_quote_loses_no_row(entries, tmp_path):
    rows = [f"{n}\t{n % 7}\t3\tfine" for n in range(3_000)]
    rows[2_500] = '2500\t1\t3\t"so good'
    rows[2_600] = '2600\t3\t3\tsize 12"'
    (tmp_path / "file.tsv").write_text("\n".join(["user\titem\trating\ttext", *rows]))
    assert len(entries(tmp_path / "file.tsv")) == 3_000


def test_evaluate_says_when_most_ids_are_unknown(model, hidden):
    renamed = hidden.selectExpr("concat('u', user) AS user", "item", "rating")
    assert "user 'u0'" in model.evaluate(renamed)["warnings"][0]["message"]
    assert model.evaluate(hidden)["warnings"] == []

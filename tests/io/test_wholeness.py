"""Nothing partial passes for whole: saved tables, written results and the pointer LATEST."""

import re
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from cmc_spark import ALSModel, InputError, load
from cmc_spark.io.counting import write_whole
from cmc_spark.io.faults import storage_fault
from cmc_spark.io.files import locate
from cmc_spark.io.publishing.runs import follow

DAMAGE = {
    "deleted": Path.unlink,
    "cut": lambda part: part.write_bytes(part.read_bytes()[:-100]),
    "emptied": lambda part: part.write_bytes(b""),
    "shortened": lambda part: pq.write_table(pq.read_table(part)[1:], part),
    "doubled": lambda part: shutil.copy(part, part.with_name("copy.parquet")),
}


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    model.save(str(folder := tmp_path_factory.mktemp("whole") / "model"))
    return folder


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("version", "table"), [(4, "users"), (4, "items"), (4, "curve"), (1, "users"), (3, "items")]
)
def test_a_damaged_table_is_named(saved, tmp_path, version, table, damage):
    older = Path(__file__).parent.parent / "saved" / f"format-{version}/run/model"
    shutil.copytree(saved if version == 4 else older, folder := tmp_path / "model")
    DAMAGE[damage](max((folder / table).glob("part-*"), key=lambda one: one.stat().st_size))
    for open_model in (ALSModel.load, load):
        with pytest.raises(InputError, match=f"incomplete.* {table}/"):
            open_model(str(folder))


def test_rows_that_did_not_arrive_are_refused(spark, tmp_path):
    def write(frame):
        frame.write.parquet(str(tmp_path), "overwrite")

    def count():
        next(tmp_path.glob("part-*")).unlink()
        return spark.read.parquet(str(tmp_path)).count()

    with pytest.raises(InputError, match=r"wrote 10 rows .* but 5 arrived"):
        write_whole(spark.range(0, 10, 1, 2), write, count, "there")
    assert write_whole(spark.range(9).where("id < 0"), write, lambda: 0, "there") == 0


def test_a_reader_follows_the_pointer_that_is_about_to_take_a_deleted_ones_place(spark, tmp_path):
    (tmp_path / ".LATEST.17.partial").write_text("tonight\n")
    assert follow(locate(spark, tmp_path)).name == "tonight"
    (tmp_path / "LATEST").write_text("yesterday\n")
    assert follow(locate(spark, tmp_path)).name == "yesterday"


@pytest.mark.parametrize(
    ("said", "expected"),
    [
        (
            'Permission denied: user=etl, access=WRITE, inode="/a b":x:y:drwx',
            "'etl' has no WRITE.* /a b",
        ),
        (
            "The DiskSpace quota of /user/etl is exceeded: quota = 1 B",
            "/user/etl: its quota of space",
        ),
        ("java.nio.file.AccessDeniedException: s3a://b/k: getFileStatus", r"for s3a://b/k\."),
    ],
)
def test_a_storage_fault_names_its_path(said, expected):
    assert re.search(expected, str(storage_fault(RuntimeError(f"An error occurred\n: {said}"))))
    assert storage_fault(RuntimeError("something else")) is None

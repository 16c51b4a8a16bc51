import pytest

from cmc_spark.io.files import HadoopLocation, locate
from cmc_spark.spark.engine import runtime


@pytest.mark.classic
def test_a_listing_in_one_call_equals_asking_for_each_file(spark):
    folder = locate(spark, "viewfs://test/mounted/listed")
    for name in ("a b; c=1.csv", "é}.csv", "day=1/part"):
        (folder / name).write(name)
    listed = folder.children()
    assert [one.location.name for one in listed] == ["a b; c=1.csv", "day=1", "é}.csv"]
    for one in listed:
        asked = one.location.info()
        assert (one.is_folder, one.modified) == (asked.is_folder, asked.modified)
        assert one.is_folder or one.size == asked.size
        assert str(one.location.parent) == str(folder)
    assert str(folder.parent.parent.parent) == "viewfs://test/"


@pytest.mark.classic
def test_only_the_last_file_of_a_listing_is_asked_for_again(spark, tmp_path, monkeypatch):
    for name in "abc":
        (tmp_path / name).touch()
    system, path = runtime.hadoop_path(spark, str(tmp_path))
    asked, ask = [], HadoopLocation._info
    monkeypatch.setattr(HadoopLocation, "_info", lambda *one: asked.append(one) or ask(*one))
    assert len(HadoopLocation(spark, system, f"{path.toString()}/*").matches()) == 3
    assert len(asked) == 1

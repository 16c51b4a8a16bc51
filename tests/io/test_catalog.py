import pytest

from cmc_spark import InputError
from cmc_spark.io.catalog import TableOutput


def publish(spark, size):
    output = TableOutput(spark, "table:default.unrenamed")
    output.check(overwrite=True, inputs=[])
    output.stage(spark.range(size))
    output.publish()
    output.discard()


def test_a_catalog_that_cannot_rename_keeps_the_old_table_on_failure(spark, monkeypatch):
    monkeypatch.setattr(TableOutput, "_renamed", lambda *_: False)
    publish(spark, 3)
    write = TableOutput._write

    def failing(self, frame, stage):
        if not stage and frame.count() == 5:
            self._drop("")
            raise OSError("the cluster went away")
        write(self, frame, stage)

    monkeypatch.setattr(TableOutput, "_write", failing)
    with pytest.raises(OSError, match="went away"):
        publish(spark, 5)
    assert spark.table("unrenamed").count() == 3
    publish(spark, 7)
    assert spark.table("unrenamed").count() == 7


def test_a_copy_that_lacks_rows_does_not_take_the_old_tables_place(spark, monkeypatch):
    monkeypatch.setattr(TableOutput, "_renamed", lambda *_: False)
    publish(spark, 3)
    write_whole = TableOutput._write_whole

    def losing(self, frame, stage):
        if not stage and frame.count() == 5:
            self._write(frame.limit(1), stage)
            raise InputError("1 arrived")
        write_whole(self, frame, stage)

    monkeypatch.setattr(TableOutput, "_write_whole", losing)
    with pytest.raises(InputError, match="1 arrived"):
        publish(spark, 5)
    assert spark.table("unrenamed").count() == 3


def test_a_target_that_cannot_be_written_costs_no_fit(cli, files, stages):
    paths = "--input", files / "observed.parquet", "--output", "table:absent.scores"
    status, _, log = cli("run", *paths)
    assert status == 2 and "cannot write" in log and "validate" not in stages
    assert cli("run", *paths[:3], "table:default.written", "--top-k", 1)[0] == 0
    assert {"validate", "complete"} <= set(stages)

import pytest
from processes import wait_for

from cmc_spark.io.files import HadoopLocation, locate
from cmc_spark.io.publishing import locks


@pytest.mark.classic
def test_a_renewal_that_fails_after_truncating_is_made_up(spark, monkeypatch):
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.05)
    folder, create, renewals = (
        locate(spark, "viewfs://test/mounted/torn"),
        HadoopLocation.create,
        [],
    )

    def failing_once(self, content, overwrite):
        is_first = overwrite and not renewals
        create(self, "" if is_first else content, overwrite)
        renewals.extend([content] * overwrite)
        if is_first:
            raise OSError("the connection broke")

    monkeypatch.setattr(HadoopLocation, "create", failing_once)
    with locks.locked(folder) as confirm:
        wait_for(lambda: len(renewals) > 1, seconds=20)
        confirm()
    assert not (folder / locks.LOCK).exists()


@pytest.mark.classic
def test_a_failed_read_is_retried_and_is_not_taken_for_another_writer(spark, monkeypatch):
    monkeypatch.setattr(locks, "READ_PAUSES", (0, 0, 0))
    read, failures = HadoopLocation.read, [OSError()] * 2

    def failing(self):
        if failures:
            raise failures.pop()
        return read(self)

    monkeypatch.setattr(HadoopLocation, "read", failing)
    with locks.locked(locate(spark, "viewfs://test/mounted/flaky")) as confirm:
        confirm()
        failures += [OSError()] * 3
        with pytest.raises(OSError, match="Cannot read the lock"):
            confirm()

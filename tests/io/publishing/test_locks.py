import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from processes import wait_for

from cmc_spark.io.files import HadoopLocation, locate
from cmc_spark.io.publishing import locks


@pytest.mark.classic
def test_a_renewal_that_fails_after_truncating_is_made_up(spark, monkeypatch):
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.05)
    folder = locate(spark, "viewfs://test/mounted/torn")
    create = HadoopLocation.create
    renewals = []

    def failing_once(self, content):
        is_renewal = " " in content
        is_first = is_renewal and not renewals
        create(self, "" if is_first else content)
        renewals.extend([content] * is_renewal)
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


@pytest.mark.classic
def test_of_writers_that_both_found_no_lease_one_gets_it(spark, monkeypatch):
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.2)
    folder, create = locate(spark, "viewfs://test/mounted/raced"), HadoopLocation.create
    (folder / f"{locks.CLAIM}of-a-killed-writer").create("")

    def slow(self, content):
        time.sleep(0.5 * (self.name == locks.LOCK))
        create(self, content)

    monkeypatch.setattr(HadoopLocation, "create", slow)
    with ThreadPoolExecutor(2) as pool:
        attempts = [pool.submit(locks._take, folder, token) for token in "ab"]
    refused = [str(one.exception()) for one in attempts if one.exception()]
    assert len(refused) == 1 and "Another run is writing" in refused[0]
    assert [one.location.name for one in folder.children()] == [locks.LOCK]
